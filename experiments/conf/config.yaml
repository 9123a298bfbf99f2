defaults:
  - experiment: ???
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

out: results
tiny: false # use the experiment's `tiny` settings, which take seconds

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: .
