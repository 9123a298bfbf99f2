_target_: experiments.classes.run
folder: null # labelled CSV files
suites: [wild, fresh] # its subfolders
rows: 3000 # at most; a third are held out
seed: 11
tiny: { rows: 120 }
