_target_: experiments.densities.aggregation
sizes: [100, 300, 1000]
members: 8
runs: 100
jobs: 2
tiny: { sizes: [100], members: 3, runs: 2, jobs: 1 }
