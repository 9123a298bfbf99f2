_target_: experiments.composition.run
kinds: [gaussian, heavy, skewed, lognormal, flat, curved, clutter, counts, shares, zeros, clipped, repeats]
dims: [2, 5, 12]
unseen: [0.0, 0.1, 0.2, 0.3]
rows: 1500 # in each new sample
seed: 21
folder: null # one that holds gvhd, hsct or dlbcl samples in a subfolder
timed_rows: 1000000
tiny: { kinds: [gaussian], dims: [2], unseen: [0.0, 0.2], rows: 300, timed_rows: 3000 }
