_target_: experiments.densities.wavelet_rate
sizes: [300, 1000, 3000, 10000, 30000, 100000]
runs: 100
most_for_cv: 1000 # beyond this, "cv" searches hundreds of sizes in each fold
jobs: 2
tiny: { sizes: [100, 300], runs: 1, jobs: 1 }
