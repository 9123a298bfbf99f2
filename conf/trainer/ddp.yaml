defaults:
  - cpu
  - _self_

# Two CPU processes. For GPUs, add trainer.accelerator=cuda.
strategy: ddp
devices: 2
