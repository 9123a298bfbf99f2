_target_: experiments.ring.bisection_against_grid
n: 2000
most_grid_points: 262144
tiny: { n: 30, most_grid_points: 512 }
