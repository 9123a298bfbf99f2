_target_: experiments.linkage.run
folder: null # labelled CSV files; each subfolder is a family
generated: # the number of seeds of each kind
  messy: 4
  hills: 16
  gaussians: 4
  lattices: 4
  embeddings: 4
  voices: 4
  curves: 4
  plateaus: 4
  crosses: 4
  populations: 4
  tags: 4
  amounts: 4
  threads: 4
rounds: 3
weights: # of each set. Generated sets are many, and real ones few.
  other_family: 12
  measured: 20
  shapes: 7
  labelled: 2
  messy: 0.8
  hills: 1.2
  gaussians: 1.5
  lattices: 2
  embeddings: 1
  voices: 8
  curves: 0.7
  threads: 0.8
  plateaus: 0.5
  crosses: 2
  populations: 1.5
  tags: 0.5
  amounts: 1.5
tiny: { generated: { crosses: 1 }, rounds: 1 }
