_target_: experiments.seeding.em
suite: hard
cases: [0, 5, 8, 10, 14] # one of each kind; null for all
seeds: [20, 21, 22, 23, 24, 25, 26, 27, 28, 29]
tiny: { suite: tiny, cases: null, seeds: [0] }
