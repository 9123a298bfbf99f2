_target_: experiments.zoo.run
seeds: [20, 21, 22]
widths: [4, 12, 30, 50, 100]
kinds: [turned, scaled, subspaces, whitened, sheared, nested, levels, lone]
methods: [ours, no_spades, sweep]
tiny: { seeds: [0], widths: [4], kinds: [turned, lone] }
