_target_: experiments.graph_peers.run
folder: null # labelled CSV files; each subfolder is a family
peers: [leiden, leiden_coarse, umap_hdbscan] # they need the extra `benchmark`
standardised: [small, large, chem, physics, sensors, flavia_leaves, leaves_99] # families and sets
tiny: { peers: [] }
