"""Seed a neural model's mixture from its training data."""

import gc
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from operator import attrgetter, length_hint
from pathlib import Path
from typing import Any

import torch
from sklearn.base import clone
from torch import Tensor

from ..data.arrays import check_count
from ..data.loaders import check_loader, refuse_several
from ..data.unpacking import Unpacking, split_item
from ..estimators.loading import load
from ..estimators.mixture import SpadesMixture, model_of
from ..neural.mixtures import Seedable
from .packages import EitherPackage, pl


class SeedMixture(EitherPackage, pl.Callback):
    """Runs the selection once and seeds a part of the model with it: a `spades_torch.nn` module or our flow.

    A module that is already seeded, for instance from a checkpoint, is left alone. With several processes the first
    one selects, on the training loader as the model defines it, and sends the result to the others.

    Args:
        target: the attribute of the model that holds the module, such as `"prior"` or `"net.head"`.
        key: the index or key of the rows in a batch, such as 1 for a head's targets. By default the first item.
        encoder: a function, or the attribute of the model that holds one, whose outputs are selected on.
        estimator: the `SpadesMixture` to fit a copy of. Its result is this callback's `mixture_`.
        epoch: seed before this epoch, so that an encoder can learn something first.
    """

    _base = "Callback"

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
        self._mixture: SpadesMixture | None = None
        self._seeded_early = False
        # Of a spawned process, Lightning brings back only the model's weights. The mixture comes by this file.
        self._parcel = Path(tempfile.gettempdir()) / f"spades-seed-{uuid.uuid4().hex}.json"
        weakref.finalize(self, self._parcel.unlink, missing_ok=True)

    @property
    def mixture_(self) -> SpadesMixture:
        if self._parcel.exists():
            self._mixture = load(self._parcel)
        if self._mixture is None:
            raise AttributeError("This callback has not seeded anything yet, so it has no mixture_.")
        return self._mixture

    @property
    def state_key(self) -> str:
        return f"SeedMixture({self.target})"

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """By now the model has made its data and has its precision, and a checkpoint has been loaded."""
        self._seeded_early = self.epoch == 0 and self._is_wanted(self._module(pl_module))
        if self._seeded_early:
            self.on_train_epoch_start(trainer, pl_module)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Only now has a checkpoint's optimiser state been loaded, which is that of the unseeded module."""
        if self._seeded_early:
            self._forget_steps(trainer, self._module(pl_module))

    def _is_wanted(self, module: Any) -> bool:
        """A flow that was trained without a seed has something to lose, unless it only waited for a later epoch."""
        return not (module.seeded or (self.epoch == 0 and getattr(module, "trained", False)))

    @staticmethod
    def _forget_steps(trainer: pl.Trainer, module: torch.nn.Module) -> None:
        for optimizer in trainer.optimizers:
            for parameter in module.parameters():
                optimizer.state.pop(parameter, None)
            if isinstance(optimizer, torch.optim.LBFGS):  # its history is of all parameters as one vector
                optimizer.state.clear()
                optimizer._numel_cache = None

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        module, strategy = self._module(pl_module), trainer.strategy
        if trainer.current_epoch < self.epoch or not self._is_wanted(module):
            return

        wrapped = isinstance(strategy.model, torch.nn.parallel.DistributedDataParallel)
        if wrapped:  # its buckets have the old shapes, so it is built again
            strategy.model = pl_module
            gc.collect()
        self._mixture = self._shared_selection(trainer, pl_module)
        for model in (pl_module, *_averages(trainer)):
            self._module(model)._adopt(model_of(self._mixture))
        self._forget_steps(trainer, module)
        if wrapped:
            strategy.configure_ddp()  # type: ignore[attr-defined]
        if trainer.is_global_zero and hasattr(strategy.launcher, "_start_method"):
            self._mixture.save(self._parcel)

    def _module(self, model: pl.LightningModule) -> Any:
        module = attrgetter(self.target)(model)
        if not hasattr(module, "seeded"):
            raise TypeError(
                f"{self.target!r} must be a module of spades_torch.nn or a flow of to_flow, "
                f"not a {type(module).__name__}."
            )
        return module

    def _shared_selection(self, trainer: pl.Trainer, model: pl.LightningModule) -> SpadesMixture:
        outcome: SpadesMixture | Exception | None = None
        if trainer.is_global_zero:
            try:
                outcome = self._select(trainer, model)
            except Exception as error:  # raised below, in every process, so that none waits for this one
                outcome = error
        outcome = trainer.strategy.broadcast(outcome)
        if not isinstance(outcome, SpadesMixture):
            raise outcome or RuntimeError("The first process sent no mixture.")
        return outcome

    @torch.no_grad()
    def _select(self, trainer: pl.Trainer, model: pl.LightningModule) -> SpadesMixture:
        estimator = SpadesMixture() if self.estimator is None else clone(self.estimator)
        module = self._module(model)
        if isinstance(module, Seedable) and module.covariance_type == "diag" and estimator.covariance_type == "auto":
            estimator.set_params(covariance_type="diag")
        encoder = attrgetter(self.encoder)(model) if isinstance(self.encoder, str) else self.encoder

        features = _Features(trainer, model, self.key, encoder)
        estimator.fit(features)
        if next(iter(features.loader), None) is None:
            raise ValueError(
                "The training data can be read only once, and choosing the mixture has used them up. "
                "Give a loader that can be restarted, or seed the module yourself before training."
            )
        return estimator


@contextmanager
def _evaluating(model: torch.nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for part, training in modes.items():
            part.training = training


def _averages(trainer: pl.Trainer) -> list[Any]:
    """The copies of the model that callbacks for EMA and SWA hold. Lightning has no public way to them."""
    copies = (getattr(callback, "_average_model", None) for callback in trainer.callbacks)  # type: ignore[attr-defined]
    return [copy.module if isinstance(copy, torch.optim.swa_utils.AveragedModel) else copy for copy in copies if copy]


class _Features:
    """The training batches as the model's step would get them, and of those the rows to select on."""

    def __init__(self, trainer: pl.Trainer, model: pl.LightningModule, key: Any, encoder: Callable | None) -> None:
        self.trainer, self.model, self.key, self.encoder = trainer, model, key, encoder
        # Lightning has no public way to the training loader before the first epoch, nor to the batch hooks.
        self.loader = trainer.fit_loop._data_source.dataloader()
        refuse_several(self.loader)
        check_loader(self.loader)

    def _limit(self) -> int | None:
        """The batches of an epoch, where the trainer sets their number. A stream may have no end of its own."""
        trainer, limit = self.trainer, self.trainer.limit_train_batches
        if isinstance(limit, int) or limit < 1:
            return limit if isinstance(limit, int) else int(limit * len(self.loader))
        return (
            trainer.max_steps * trainer.accumulate_grad_batches
            if trainer.max_steps > 0 and not length_hint(self.loader)
            else None
        )

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        plugin, unpack = self.trainer.precision_plugin, Unpacking(self.loader, None, gaps=True)
        for batch in islice(self.loader, self._limit()):
            batch = self.trainer.strategy.batch_to_device(
                self.model._on_before_batch_transfer(plugin.convert_input(batch))
            )
            batch = batch if self.key is None else {"x": batch[self.key]}
            if self.encoder is not None:
                with plugin.forward_context(), _evaluating(self.model):
                    batch = self.encoder(split_item(batch)[0])
            yield dict(zip(("x", "sample_weight"), unpack(batch)))
