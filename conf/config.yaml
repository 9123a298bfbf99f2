defaults:
  - data: file
  - model: mixture
  - trainer: null # fit directly; trainer=cpu, gpu or ddp fits under Lightning
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

out: results # the folder for mixture.json, labels.csv and report.html
mixture: null # a saved mixture.json: label the file with it, and fit nothing
update: false # with mixture=: take the file's rows into it, and write the updated mixture.json
keep_rows: null # true also writes mixture.rows.npz, a sample of the rows, from which updates go on
resume: null # a Lightning checkpoint to go on from; it needs a trainer
bootstrap: 0 # runs that tell how sure the fit is, such as 100

hydra:
  # A single run writes its own files and nothing else. Job N of a sweep writes to out/N.
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  help:
    app_name: spades-torch
    template: |
      Find the mixture components in a table.

        spades-torch                                     run the built-in example
        spades-torch FILE out=results                    fit CSV, TSV, text, .npy, Parquet, xlsx or FCS
        spades-torch FILE data.columns=[a,b]             choose columns
        spades-torch FILE model.n_components=3           set an argument of SpadesMixture
        spades-torch NEW mixture=results/mixture.json    label a file with a saved mixture
        spades-torch NEW mixture=old.json update=true    bring a saved mixture up to date
        spades-torch FILE data.groups=patient            the clusters' shares in each sample
        spades-torch FILE data.labels=species            learn classes; empty cells are unlabelled
        spades-torch FILE bootstrap=100                  how sure the fit is
        spades-torch FILE -m model.criterion=bic,icl     sweep
        spades-torch FILE --cfg job                      show the settings for a file

      Groups (group=option):

      $APP_CONFIG_GROUPS
      Settings (key=value):

      $CONFIG
      For Hydra's own flags, use --hydra-help.
