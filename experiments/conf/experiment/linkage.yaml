_target_: experiments.linkage.run
folder: null # labelled CSV files; each subfolder is a family
generated: # the number of seeds of each kind
  messy: 4
  hills: 16
  gaussians: 4
  handfuls: 6
  lattices: 4
  embeddings: 4
  windows: 8
  sheets: 4
  rods: 6
  curves: 4
  plateaus: 4
  crosses: 8
  populations: 4
  tags: 4
  amounts: 4
  threads: 4
  specks: 4
steps: 80
weights: # of each set. Generated sets are many, and real ones few.
  other_family: 22
  measured: 60
  shapes: 6
  labelled: 3
  messy: 1
  hills: 2
  gaussians: 2
  handfuls: 2
  lattices: 4
  embeddings: 2
  windows: 1.5
  sheets: 1
  rods: 1.5
  curves: 0.9
  threads: 1.2
  plateaus: 1
  crosses: 2.5
  populations: 1.2
  tags: 1.5
  amounts: 2
  specks: 1.5
tiny: { generated: { crosses: 1 }, steps: 1 }
