_target_: experiments.streaming.run
sizes: [1000000, 10000000]
d: 8
k: 20
rare: 0.0005
seed: 0
tiny: { sizes: [2000], d: 2, k: 3, rare: 0.05 }
