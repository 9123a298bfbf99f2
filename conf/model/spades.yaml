_target_: spades_torch.Spades
# The command fills in GaussianDictionary.multiscale of the data. In your own app, pass one to `instantiate`.
dictionary: null
penalty: auto
n_components: null
nonnegative: null
refit: true
solver: auto
delta: 0.05
folds: 10
random_state: 0
