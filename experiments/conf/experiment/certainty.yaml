_target_: experiments.certainty.run
shapes: # columns, components, rows, widths apart, kind
  - [1, 3, 1000, 4, tilted]
  - [2, 5, 1500, 4, tilted]
  - [5, 4, 1500, 5, uneven]
  - [10, 5, 5000, 4, round]
gaps: [1.8, 2.2, 2.6, 3.0, 3.4, 3.8]
samples: 20
runs: 60
seed: 21
tiny: { shapes: [[2, 2, 200, 6, round]], gaps: [2.5], samples: 1, runs: 4 }
