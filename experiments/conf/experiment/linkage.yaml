_target_: experiments.linkage.run
folder: null # labelled CSV files; each subfolder is a family
families: [messy, hills, gaussians, embeddings, voices] # generated
seeds: [0, 1, 2, 3]
rounds: 2
tiny: { families: [gaussians], seeds: [0], rounds: 0 }
