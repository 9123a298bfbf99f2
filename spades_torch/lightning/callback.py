"""Seed a neural model's mixture from its training data."""

import gc
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import move_data_to_device
from sklearn.base import clone
from torch import Tensor

from ..data.arrays import check_count
from ..data.batches import unpack
from ..estimators.mixture import SpadesMixture
from ..nn import _Seedable


class SeedMixture(pl.Callback):
    """Runs the selection once and seeds a `spades_torch.nn` module of the model with it.

    A module that is already seeded, for instance from a checkpoint, is left alone. With several processes the first
    one selects, on the training loader as the model defines it, and sends the result to the others.

    Args:
        target: the attribute of the model that holds the module, such as `"prior"` or `"net.head"`.
        key: the index or key of the rows in a batch, such as 1 for a head's targets. By default the first item.
        encoder: a function, or the attribute of the model that holds one, whose outputs are selected on.
        estimator: the `SpadesMixture` to fit a copy of. Its result is this callback's `mixture_`.
        epoch: seed before this epoch, so that an encoder can learn something first.
    """

    def __init__(
        self,
        target: str,
        *,
        key: int | str | None = None,
        encoder: str | Callable[[Tensor], Tensor] | None = None,
        estimator: SpadesMixture | None = None,
        epoch: int = 0,
    ) -> None:
        self.target, self.key, self.encoder, self.estimator = target, key, encoder, estimator
        self.epoch = check_count("epoch", epoch, least=0)

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Before the optimisers and DDP's wrapper are built. A checkpoint loaded after this replaces the seed."""
        if stage == "fit" and self.epoch == 0 and hasattr(pl_module, self.target.partition(".")[0]):
            self._seed(trainer, pl_module)

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.current_epoch < self.epoch or self._module(pl_module).seeded:
            return
        strategy = trainer.strategy
        if isinstance(strategy, DDPStrategy):  # its buckets have the old shapes, so it is built again
            strategy.model = pl_module
            gc.collect()
        self._seed(trainer, pl_module)
        for optimizer in trainer.optimizers:
            for parameter in self._module(pl_module).parameters():
                optimizer.state.pop(parameter, None)
        if isinstance(strategy, DDPStrategy):
            strategy.configure_ddp()

    def _module(self, model: pl.LightningModule) -> _Seedable:
        module = attrgetter(self.target)(model)
        if not isinstance(module, _Seedable):
            raise TypeError(f"{self.target!r} must be a module of spades_torch.nn, not a {type(module).__name__}.")
        return module

    def _seed(self, trainer: pl.Trainer, model: pl.LightningModule) -> None:
        module = self._module(model)
        if module.seeded:
            return
        outcome: SpadesMixture | Exception | None = None
        if trainer.is_global_zero:
            try:
                outcome = self._select(trainer, model, module)
            except Exception as error:  # raised below, in every process, so that none waits for this one
                outcome = error
        outcome = trainer.strategy.broadcast(outcome)
        if not isinstance(outcome, SpadesMixture):
            raise outcome or RuntimeError("The first process sent no mixture.")
        self.mixture_ = outcome
        module.seed(outcome)

    @torch.no_grad()
    def _select(self, trainer: pl.Trainer, model: pl.LightningModule, module: _Seedable) -> SpadesMixture:
        estimator = SpadesMixture() if self.estimator is None else clone(self.estimator)
        if module.covariance_type == "diag" and estimator.covariance_type == "auto":
            estimator.set_params(covariance_type="diag")
        encoder = attrgetter(self.encoder)(model) if isinstance(self.encoder, str) else self.encoder
        device, modes = trainer.strategy.root_device, {part: part.training for part in model.modules()}
        # Lightning has no public way to the training loader before the first epoch.
        loader = trainer.fit_loop._data_source.dataloader()

        def features(batch: Any) -> Any:
            batch = move_data_to_device(batch if self.key is None else batch[self.key], device)
            if encoder is None:
                return batch
            if self.key is None and isinstance(batch, list | tuple | dict):
                batch = batch["x"] if isinstance(batch, dict) else batch[0]
            return unpack(encoder(batch), None)[0]

        try:
            model.to(device).eval()
            return estimator.fit(_Mapped(loader, features))
        finally:
            for part, training in modes.items():
                part.training = training


class _Mapped:
    def __init__(self, loader: Any, function: Callable[[Any], Any]) -> None:
        self.loader, self.function = loader, function

    def __iter__(self) -> Iterator[Any]:
        return map(self.function, self.loader)
