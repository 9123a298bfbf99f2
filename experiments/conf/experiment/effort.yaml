_target_: experiments.effort.run
folder: null # one that holds these sets, perhaps in a subfolder
sets: [gvhd_01, gvhd_11, hsct_01, dlbcl_13, hipc_tcell_1228, linear_stars, ami_speakers]
sizes: [20000, 200000] # of the lognormal data
image: true
file_rows: 3000000 # for the command; this needs Linux
widths: [4, 50, 384] # at which torch calls are counted
scale: 1.0
tiny: { sizes: [60], image: false, file_rows: 0, widths: [2], scale: 0.05 }
