_target_: experiments.seeding.run
folder: null # labelled CSV files
sets: [olive, vowels_peterson_barney, sdss_colours, drybean, cattle_pcs, zheng_sorted, worm_neuron, mnist5k_pca50]
seeds: [0, 1, 2, 3, 4]
steps: 200 # of our models; the plain ones get our time
rates: [0.0003, 0.001, 0.003]
tiny: { seeds: [0], steps: 1, rates: [0.001] }
