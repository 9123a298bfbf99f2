_target_: experiments.seeding.network
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
k: 12
n: 5000
steps: 1000
drifts: [0, 4]
tiny: { seeds: [0], k: 2, n: 200, steps: 4, drifts: [0] }
