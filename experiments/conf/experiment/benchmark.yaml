_target_: experiments.benchmark.run
suites: [standard, hard, messy, stretched]
seeds: [11]
folder: null # labelled CSV files; each subfolder is a suite of its own
hold_out: 0.0 # the share of their rows kept back for the held-out log-likelihood
methods: [ours, no_spades, sweep, bayesian, yardstick, mclust, hdbscan, plscan, isosplit]
threads: 2
time_limit: 200 # seconds, for the sweep and mclust on one case
compilation: true
tiny: { suites: [tiny], compilation: false, methods: [ours, no_spades, sweep, bayesian, mclust] }
