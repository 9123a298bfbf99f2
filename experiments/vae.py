"""A VAE of scikit-learn's digits, whose prior `SeedMixture` chooses from the latents halfway through training."""

import logging
import warnings
from typing import Any

import pandas as pd
import pytorch_lightning as pl
import torch
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn
from torch.distributions import Binomial, Normal
from torch.utils.data import DataLoader
from tqdm import tqdm

from spades_torch import SpadesMixture
from spades_torch.lightning import SeedMixture
from spades_torch.nn import GaussianMixture

from .result import Result, panels, text

_LEVELS, _DIGITS, _HELD_OUT = 16, 10, 400


class VAE(pl.LightningModule):
    def __init__(self, latent: int) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 128), nn.SiLU(), nn.Linear(128, 2 * latent))
        self.decoder = nn.Sequential(nn.Linear(latent, 128), nn.SiLU(), nn.Linear(128, 64))
        self.prior = GaussianMixture(latent)  # a standard normal until it is seeded

    def posterior(self, x: Tensor) -> Normal:
        mean, log_width = self.encoder(x / _LEVELS).chunk(2, -1)
        return Normal(mean, log_width.exp())

    def latents(self, x: Tensor) -> Tensor:
        """Draws, because the best prior is their density, and that of the means would be too narrow."""
        return self.posterior(x).sample()

    def bound(self, x: Tensor) -> Tensor:
        posterior = self.posterior(x)
        z = posterior.rsample()
        prior = self.prior.log_prob(z) if self.prior.seeded else Normal(0, 1).log_prob(z).sum(-1)
        return Binomial(_LEVELS, logits=self.decoder(z)).log_prob(x).sum(-1) + prior + posterior.entropy().sum(-1)

    def training_step(self, batch: Tensor) -> Tensor:
        return -self.bound(batch).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-3)


def run(seeds: list[int], latent: int, epochs: int, seed_at: int) -> Result:
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    runs = [(seed, seeded) for seed in seeds for seeded in (False, True)]
    with warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(
            [_trained(seed, latent, epochs, seed_at if seeded else None) for seed, seeded in tqdm(runs)]
        )
    figure, axes = panels(2)
    for ax, name in zip(axes, ("bound", "ari")):
        table.pivot(index="seed", columns="prior", values=name).plot(ax=ax, style="o", ylabel=f"held-out {name}")
    return Result(table, figure, text(table.drop(columns="seed").groupby("prior").mean()))


def _trained(seed: int, latent: int, epochs: int, seed_at: int | None) -> dict[str, Any]:
    torch.manual_seed(seed)
    X, digits = (torch.tensor(part) for part in load_digits(return_X_y=True))
    test, train = torch.randperm(len(X)).tensor_split([_HELD_OUT])
    X, model = X.float(), VAE(latent)
    callbacks: list[Any] = [] if seed_at is None else [SeedMixture("prior", encoder="latents", epoch=seed_at)]
    quiet: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    loader: DataLoader = DataLoader(X[train], 64, shuffle=True)  # type: ignore[arg-type]
    pl.Trainer(max_epochs=epochs, accelerator="cpu", callbacks=callbacks, **quiet).fit(model, loader)

    with torch.no_grad():
        bound, means = float(model.bound(X[test].repeat(20, 1)).mean()), model.posterior(X).mean.numpy()
    fit = SpadesMixture().fit(means[train])
    told = KMeans(_DIGITS, n_init=10, random_state=seed).fit(means[train])
    return {
        "seed": seed,
        "prior": "normal" if seed_at is None else "mixture",
        "components": model.prior.n_components,
        "bound": bound,
        "clusters": fit.n_clusters_,
        "ari": adjusted_rand_score(digits[test], fit.predict_cluster(means[test])),
        "ari_of_kmeans_told": adjusted_rand_score(digits[test], told.predict(means[test])),
    }
