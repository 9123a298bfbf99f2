_target_: experiments.ring.loss
n: 2000
tiny: { n: 40 }
