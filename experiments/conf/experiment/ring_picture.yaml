_target_: experiments.ring.picture
n: 2000
k: 80
points: 200
tiny: { n: 60, k: 10, points: 20 }
