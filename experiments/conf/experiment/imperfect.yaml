_target_: experiments.imperfect.run
suite: standard
sizes: [[2, 1, 3000], [2, 5, 4000], [5, 8, 8000], [10, 4, 3000]]
seeds: [21, 22, 23]
tiny: { suite: tiny, sizes: [[2, 2, 200]], seeds: [0] }
