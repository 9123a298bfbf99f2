_target_: experiments.updates.run
folder: null # labelled CSV files
suites: [measured, wild, fresh] # its subfolders that hold real tables
seeds: [62]
widths: [1, 2, 5, 10, 30] # of Gaussian mixtures
kinds: [heavy, skewed, lognormal, flat, curved, clutter, idle, counts, shares, zeros, clipped, repeats, factors, gaps]
long_run: 100 # batches of 1,000 rows
tiny: { seeds: [0], widths: [2], kinds: [], long_run: 2 }
