"""Hydra configs, installed as `spades_torch.conf`."""
