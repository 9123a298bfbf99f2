_target_: spades_torch.SpadesMixture
n_components: null
max_components: null
covariance_type: auto # or full, blended, tied, diag, spherical, tied_spherical, low_rank
criterion: bic # or aic, icl
device: null
random_state: 0
verbose: false # the command shows progress on a terminal in any case
sample_size: 32768
n_clusters: null # a number, or bounds such as [2,8] or [2,null]
missing: marginalize # or raise
warp: null # auto, or by column: 'model.warp={debt:log,share:[0,1],wind:degrees}'
min_cluster_size: null # in rows, or a share if below 1
censoring: auto # or false: values that pile up at a column's limit are then ordinary ones
