_target_: experiments.linkage.run
folder: null # labelled CSV files; each subfolder is a family
generated: [messy, hills, gaussians, lattices, embeddings, voices, curves, plateaus, crosses, populations, tags, amounts, threads]
seeds: [0, 1, 2, 3]
rounds: 3
weights: # of each set. Generated sets are many, and real ones few.
  other_family: 7
  measured: 20
  shapes: 3.5
  labelled: 2
  messy: 0.8
  hills: 1.5
  gaussians: 1.5
  lattices: 2
  embeddings: 1
  voices: 2.5
  curves: 1
  threads: 0.8
  plateaus: 0.5
  crosses: 2
  populations: 1.5
  tags: 0.5
  amounts: 1.5
tiny: { generated: [crosses], seeds: [0], rounds: 1 }
