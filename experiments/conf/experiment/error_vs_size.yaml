_target_: experiments.recovery.against_size
measure: error
designs:
  - { k: 2, spacing: 4, n: [50, 100, 200], atoms: [25, 50, 100, 200] }
  - { k: 5, spacing: 5, n: [300, 400, 600], atoms: [25, 200, 400, 600] }
runs: 100
jobs: 2
tiny: { designs: [{ k: 2, spacing: 4, n: [100], atoms: [5, 10] }], runs: 2, jobs: 1 }
