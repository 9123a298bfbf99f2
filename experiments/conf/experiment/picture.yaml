_target_: experiments.picture.run
rows: 700 # in each group
seed: 0
tiny: { rows: 60 }
