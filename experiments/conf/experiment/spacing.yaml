_target_: experiments.recovery.against_spacing
spacings: [0.25, 0.5, 1, 1.5, 2, 3, 4]
k: 2
atoms: 25
n: 100
runs: 100
jobs: 2
tiny: { spacings: [2, 4], atoms: 6, runs: 2, jobs: 1 }
