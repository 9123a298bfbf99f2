_target_: spades_torch.app.example.generate
rows: 4000
components: 8
seed: 0
