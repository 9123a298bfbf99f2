_target_: experiments.linkage.run
folder: null # labelled CSV files; each subfolder is a family
generated: # the number of seeds of each kind
  messy: 4
  hills: 32
  gaussians: 4
  handfuls: 6
  lattices: 16
  embeddings: 4
  windows: 8
  sheets: 4
  rods: 6
  curves: 4
  plateaus: 4
  crosses: 8
  populations: 4
  tags: 12
  amounts: 4
  threads: 4
  specks: 4
start: # a rough rule, which also names the features of each reason
  valley: { constant: -4, valley: 2, dip: 2, gulf: 4, pieces: -1, thin: -0.5, wide: -2.5 }
  border: { constant: 5, overlap: -2, stretch: 2, scant: -2, components: -2, thin: -1, wide: -3 }
  community: { constant: -5, links: -1, copies: -1, mixing: -1, wide: 4 }
steps: 80
seed: 2
weights: # of each set. Generated sets are many, and real ones few.
  other_family: 22
  small: 30
  measured: 60
  shapes: 6
  labelled: 3
  messy: 1
  hills: 1.8
  gaussians: 2
  handfuls: 2
  lattices: 2
  embeddings: 2
  windows: 1.5
  sheets: 1
  rods: 1.5
  curves: 1.5
  threads: 1.2
  plateaus: 1
  crosses: 2.5
  populations: 1.2
  tags: 2
  amounts: 2
  specks: 1.5
tiny: { generated: { crosses: 1 }, steps: 1 }
