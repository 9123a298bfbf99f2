_target_: experiments.vae.run
seeds: [0, 1, 2, 3, 4]
latent: 8
epochs: 120
seed_at: 60 # the epoch before which the prior is chosen
tiny: { seeds: [0], latent: 2, epochs: 2, seed_at: 1 }
