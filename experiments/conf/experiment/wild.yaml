_target_: experiments.wild.run
folder: null # labelled CSV files; each subfolder is a family
threads: 1
embeddings: [100000, 384, 200] # rows, columns and groups of a generated set
tiny: { embeddings: [300, 60, 10] }
