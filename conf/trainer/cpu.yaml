_target_: pytorch_lightning.Trainer
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
max_epochs: -1 # the fit stops the trainer when it is done
logger: false
enable_checkpointing: false
enable_progress_bar: true
enable_model_summary: false
default_root_dir: null
