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
  specks: 4
rounds: 3
weights: # of each set. Generated sets are many, and real ones few.
  other_family: 15
  measured: 27
  shapes: 7
  labelled: 2
  messy: 0.8
  hills: 1.9
  gaussians: 1.5
  lattices: 3
  embeddings: 1
  voices: 5
  curves: 0.7
  threads: 0.8
  plateaus: 0.5
  crosses: 2
  populations: 1.5
  tags: 0.5
  amounts: 1.5
  specks: 2.5
tiny: { generated: { crosses: 1 }, rounds: 1 }
