_target_: experiments.linkage.run
kinds: # the number of seeds of each generator, and the weight of each set
  messy: [3, 2]
  hills: [10, 2.5]
  gaussians: [3, 1]
  handfuls: [4, 1]
  lattices: [5, 4]
  embeddings: [2, 1]
  windows: [4, 1]
  sheets: [3, 1]
  rods: [4, 1]
  curves: [3, 1]
  crescents: [6, 2]
  plateaus: [3, 2]
  crosses: [5, 2]
  populations: [4, 1]
  tags: [10, 1]
  amounts: [6, 1]
  threads: [5, 2]
  specks: [3, 1]
  cluttered: [4, 1]
  coils: [6, 2]
  slabs: [5, 1]
  knots: [6, 4]
  rays: [3, 2]
  crowds: [8, 6]
  digits: [8, 6]
  swarms: [6, 3]
start: # a rough rule, which also names the features of each reason
  valley: { constant: -24, valley: 7, waist: 7, dip: 10, overlap: -3 }
  border: { constant: 4, overlap: -3, scant: -8, steep: 4, flow: -3, pieces: -12 }
  community: { constant: -4, flow: -2, neck: 3, planar: -10, overlap: -1, waist: 3, scant: -2, steep: 2 }
tiny: { kinds: { crosses: [1, 1] } }
