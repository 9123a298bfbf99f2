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
  tags: 24
  amounts: 12
  threads: 10
  specks: 4
  cluttered: 10
start: # a rough rule, which also names the features of each reason
  valley: { constant: -8, valley: 2, waist: 1, dip: 2.5, alone: 4, gulf: 3, pieces: -1, narrow: 3.5 }
  border: { constant: 0.5, overlap: -2, stretch: 1.5, contrast: 0.5, scant: -2, components: -2, thin: -1.5, narrow: 3.5 }
  community: { constant: -2.1, links: -0.85, neck: 1.6, copies: -2, mixing: -2.5, planar: -4 }
steps: 60
seed: 1
weights: # of each set. Generated sets are many, and real ones few.
  other_family: 22
  small: 30
  measured: 60
  shapes: 6
  labelled: 3
  messy: 1
  hills: 2.5
  gaussians: 2
  handfuls: 2
  lattices: 2
  embeddings: 2
  windows: 1.5
  sheets: 1
  rods: 1.5
  curves: 1.5
  threads: 1.5
  plateaus: 1
  crosses: 2.5
  populations: 1.2
  tags: 2
  amounts: 4
  specks: 1.5
  cluttered: 3
tiny: { generated: { crosses: 1 }, steps: 1 }
