_target_: experiments.speed.run
rows: 1000000
atoms: 1000
ring_rows: 2000
wide: [128, 512]
folder: null # one that holds birch1.csv
repeats: 2
tiny: { rows: 2000, atoms: 20, ring_rows: 40, wide: [50], repeats: 1 }
