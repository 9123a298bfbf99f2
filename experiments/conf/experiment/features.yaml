_target_: experiments.features.run
seeds: [10, 11, 12]
units: [16, 32, 64, 128, 256]
epochs: 100
tiny: { seeds: [0], units: [4], epochs: 2 }
