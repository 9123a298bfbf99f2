"""Drive an estimator's passes with a Lightning `Trainer`: one epoch is one pass over the data."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import nn
from torch.utils.data import DistributedSampler

from ..data.loaders import SEVERAL_LOADERS, check_loader
from ..data.passes import Pass, State
from ..data.unpacking import Unpacking
from ..estimators.mixture import SpadesMixture, model_of
from ..estimators.spades import Spades
from ..mixture.storage import plain_parameters, restored_parameters
from ..notices import RowsWarning, warn
from .data import Share
from .distributed import gather, real_items
from .packages import EitherPackage, pl

_FORMAT = 4
move_data_to_device = pl.utilities.move_data_to_device


class SpadesModule(EitherPackage, pl.LightningModule):
    """Fits `estimator`, a `Spades` or a `SpadesMixture`, and stops the trainer when it is done.

    Batches are arrays, tuples that start with one, or dicts with `x` and `sample_weight`. After each epoch the
    module logs `rows` and `n_components`, and for mixtures `log_likelihood` and the criterion. Afterwards, `validate`
    and `test` log `val_log_likelihood` and `test_log_likelihood`, and `predict` gives components.

    Args:
        estimator: fitted in place. By default a `SpadesMixture`, with a checkpoint's arguments if one is loaded.
        config: any settings to log and keep in checkpoints. A Hydra config is stored as plain values.
        n_samples: as in `SpadesMixture.fit`.
    """

    _base = "LightningModule"
    estimator: Spades | SpadesMixture

    def __init__(
        self,
        estimator: Spades | SpadesMixture | None = None,
        config: Mapping[Any, Any] | None = None,
        *,
        n_samples: float | None = None,
    ) -> None:
        super().__init__()
        if estimator is not None and not isinstance(estimator, Spades | SpadesMixture):
            raise TypeError(f"estimator must be a Spades or a SpadesMixture, not {type(estimator).__name__}.")
        # Kept out of the module tree: a trainer's precision must not round the atoms, nor DDP broadcast them.
        object.__setattr__(self, "estimator", SpadesMixture() if estimator is None else estimator)
        if n_samples is not None and isinstance(estimator, Spades):
            raise ValueError("n_samples is for a SpadesMixture. Give Spades whole-number weights instead.")
        self._n_samples = n_samples
        self._default_estimator = estimator is None
        self._anchor = nn.Parameter(torch.zeros(1))  # DDP and the step counter both need a parameter
        self.automatic_optimization = False
        self._plan: Any = None
        self._names: list[str] | None = None
        self._pass: Pass | None = None
        if config is not None:
            self.save_hyperparameters({"config": _plain(config)})

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "_plan": None,
            "_pass": None,
            "_unpack": None,
        }  # a spawned process makes its own

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._anchor], lr=0.0)

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._names = getattr(self.trainer.datamodule, "columns", None)  # type: ignore[attr-defined]
            self._plan = self._new_plan()

    @property
    def validation_step(self) -> Any:
        """There is none during a fit, which has nothing to score before its end."""
        fitting = self._trainer is not None and self._trainer.state.fn == "fit"
        return super().validation_step if fitting else self._validate

    def _validate(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._log_likelihood("val", batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._log_likelihood("test", batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> torch.Tensor:
        """Each row's likeliest component."""
        mixture = self.estimator.to_mixture() if isinstance(self.estimator, Spades) else self.estimator
        return model_of(mixture).labels(self._checked(batch)[0])

    def _log_likelihood(self, stage: str, batch: Any) -> None:
        (rows, weights), fit = self._checked(batch), self.estimator
        total: Any = weights.sum().item()
        if total:
            scores = fit.pdf(rows).log() if isinstance(fit, Spades) else model_of(fit).log_density(rows)
            self.log(f"{stage}_log_likelihood", scores.double() @ weights / total, batch_size=total, sync_dist=True)

    def _checked(self, batch: Any) -> tuple[torch.Tensor, torch.Tensor]:
        return Unpacking(None, self.device, getattr(self.estimator, "n_features_in_", None), gaps=True)(batch)

    def on_train_start(self) -> None:
        if isinstance(self.estimator, Spades):
            self.estimator.to(self.device)
        self._plan.restore(move_data_to_device(self._plan.export(), self.device))
        self.trainer.should_stop |= self._plan.done
        loader = self.trainer.train_dataloader
        if isinstance(loader, list | tuple | Mapping):
            raise ValueError(SEVERAL_LOADERS)
        check_loader(loader)
        if not (self.trainer.limit_train_batches == 1 and isinstance(self.trainer.limit_train_batches, float)):
            warn("The trainer limits the batches of an epoch, so the fit may miss the later rows.", RowsWarning)

    def on_train_epoch_start(self) -> None:
        self._pass = None if self._plan.done else self._plan.next_pass()
        self._items, self._checksum, self._own_items = 0, 0.0, real_items(self.trainer.train_dataloader)
        self._unpack = Unpacking(self.trainer.train_dataloader, self.device, gaps=self._plan.takes_gaps)
        self._whole = False  # whether the pass has seen all rows

    def training_step(self, dataloader_iter: Any) -> None:
        """Read one batch. Lightning makes all processes take equally many steps, so once the shortest share ends,
        every process reads the rest of its own within that step."""
        ended = not self._read(dataloader_iter) or dataloader_iter.done
        if self.trainer.strategy.reduce_boolean_decision(ended, all=False):
            while self._read(dataloader_iter):
                pass
            self._whole = True
        if getattr(self.trainer.precision_plugin, "scaler", None):  # which cannot step without a gradient
            self.manual_backward(0 * self._anchor.sum())
        self.optimizers().step()  # type: ignore[union-attr]

    @torch.no_grad()
    def _read(self, batches: Any) -> bool:
        item = next(batches, None)
        if item is None or self._pass is None:
            return item is not None
        # Lightning leaves the batch hooks to a step that takes its own batches.
        rows, weights = self._unpack(self.trainer.strategy.batch_to_device(self._on_before_batch_transfer(item[0])))
        if self._own_items is not None:
            loader: Any = self.trainer.train_dataloader
            whole = loader.batch_sampler is None and isinstance(
                loader.sampler, DistributedSampler
            )  # an item is a batch
            left = max(0, self._own_items - self._items)
            self._items += 1 if whole else len(rows)
            rows, weights = (part[: len(rows) if whole and left else left] for part in (rows, weights))
        self._pass.update(rows, weights)
        if self.trainer.world_size > 1:
            self._checksum += float(rows.double().abs().nansum())
        return True

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        """Lightning also calls this for an epoch that it cut short. Such a pass is dropped."""
        if self._pass is not None and self._whole:
            finished, self._pass = self._joined(self._pass), None
            self._plan.absorb(finished)
            # Different processors round differently, and the plans must not drift apart.
            if self.trainer.world_size > 1:
                state = self.trainer.strategy.broadcast(move_data_to_device(self._plan.export(), "cpu"))
                self._plan.restore(move_data_to_device(state, self.device))
            self.log_dict(self._plan.metrics(), prog_bar=True, sync_dist=True, reduce_fx="max", batch_size=1)
            if self._plan.done:
                self._plan.conclude()
        self.trainer.should_stop |= self._plan.done

    def _joined(self, own: Pass) -> Pass:
        if self.trainer.world_size == 1:
            return own
        states = gather(move_data_to_device({**own.export(), "checksum": self._checksum}, "cpu"))
        shared_out = self._own_items is not None or isinstance(self.trainer.train_dataloader, Share)
        same = (
            s["tally"][0] == own.tally.rows and math.isclose(s["checksum"], self._checksum, rel_tol=1e-13)
            for s in states
        )
        if not shared_out and all(same):
            warn("Every process read the same rows; they count once. Share them out to gain speed.", RowsWarning)
            del states[1:]
        joined = self._plan.next_pass()
        for state in states:
            joined.merge(move_data_to_device(state, self.device))
        return joined

    def on_fit_end(self) -> None:
        """Unlike `on_train_end`, this is also called if the trainer never began."""
        if self._plan.done:
            return
        advice = (
            "The trainer stopped before the fit was done: raise max_epochs (-1 for no limit), max_steps or max_time, "
            "or resume."
        )
        if not self._plan.has_result:
            raise RuntimeError(advice)
        warn(advice + " The estimator holds the result so far.", ConvergenceWarning)
        self._plan.conclude()

    def _new_plan(self) -> Any:
        return (
            self.estimator._plan()
            if isinstance(self.estimator, Spades)
            else self.estimator._plan(self._names, n_samples=self._n_samples)
        )

    def get_extra_state(self) -> dict[str, Any]:
        """The fit so far, which travels in `state_dict` to checkpoints and back from spawned processes."""
        if self._plan is None:
            return {"format": _FORMAT}
        saved = {
            "format": _FORMAT,
            "settings": _plain(asdict(self._plan.settings)),
            "names": self._names,
            "state": self._plan.export(),
        }
        if isinstance(self.estimator, SpadesMixture):
            saved["parameters"] = plain_parameters(self.estimator.get_params())
        return deepcopy(move_data_to_device(saved, "cpu"))

    def set_extra_state(self, saved: State) -> None:
        if saved["format"] > _FORMAT:
            raise ValueError(
                f"The checkpoint has format {saved['format']}, newer than {_FORMAT}. Upgrade spades-torch."
            )
        if "state" not in saved:
            return
        if ("parameters" in saved) != isinstance(self.estimator, SpadesMixture):
            raise ValueError("The checkpoint is of another kind of estimator: pass the same kind as estimator=.")
        if self._default_estimator and isinstance(self.estimator, SpadesMixture):
            self.estimator.set_params(**restored_parameters(saved["parameters"]))
        if self._names and saved["names"] and self._names != saved["names"]:
            raise ValueError(f"The checkpoint was made with the columns {saved['names']}, not {self._names}.")
        self._names = saved["names"]
        if self._n_samples is None:
            self._n_samples = saved["settings"].get("n_samples")
        plan = self._new_plan()
        plan.settings = replace(plan.settings, seed=saved["settings"]["seed"])
        for setting in fields(plan.settings):  # one that an older format lacks had its default
            then, now = saved["settings"].get(setting.name, setting.default), getattr(plan.settings, setting.name)
            if _plain(then) != _plain(now):
                raise ValueError(f"The checkpoint was made with {setting.name}={then!r}, not {now!r}.")
        plan.restore(deepcopy(saved["state"]))
        self._plan = plan
        if plan.done:
            plan.conclude()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A pass that was cut short starts again, so on resuming Lightning must not skip its first batches."""
        if self._pass is not None and "loops" in checkpoint:
            progress = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
            progress.update(current=dict.fromkeys(progress["current"], 0), is_last_batch=False)
            progress["total"] = dict.fromkeys(progress["total"], progress["total"]["completed"])


def _plain(value: Any) -> Any:
    """The value in types that `torch.load(weights_only=True)` accepts."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, int | float | str | None) else str(value)
