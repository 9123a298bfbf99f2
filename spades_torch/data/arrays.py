"""Turn what users pass into checked tensors."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compiled.jit import one_thread_after_a_fork
from .frames import as_frame, column_label, column_names

MAX_COLUMNS = 4096


def as_tensor(values: Any, device: torch.device | None = None, what: str = "X") -> Tensor:
    """A float32 or float64 tensor. Tensors stay on their device and arrays on the CPU, unless one is given."""
    one_thread_after_a_fork()
    if not isinstance(values, Tensor):
        values = torch.from_numpy(_as_array(values, what))
    if values.is_complex():
        raise ValueError(f"Complex data not supported: {what} must be real.")
    if values.dtype not in (torch.float32, torch.float64):
        values = values.to(torch.float64)
    return values if device is None else values.to(device)


def _as_array(values: Any, what: str) -> np.ndarray:
    if hasattr(values, "toarray"):
        values = values.toarray()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    names = column_names(values := as_frame(values))
    if hasattr(values, "isna") and np.asarray(values.isna()).any():
        values = values.astype(object).where(values.notna(), np.nan)
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        raise ValueError(f"{what} holds dates or durations: convert them to numbers first.")
    if array.dtype.kind in "OSU":
        columns = array.reshape(len(array), -1).T if array.ndim and array.size else [array]
        for j, column in enumerate(columns):
            try:
                column.astype(np.float64)
            except (TypeError, ValueError) as error:
                cause = "text" if isinstance(error, ValueError) else "values that are not numbers"
                raise type(error)(f"{what} has {cause} in {column_label(j, names)} ({error}).") from None
    keep = array.dtype in (np.float32, np.float64) or array.dtype.kind == "c"
    return np.require(array, array.dtype if keep else np.float64, ["C", "W", "E"])


def as_rows(
    X: Any, device: torch.device | None = None, dim: int | None = None, first_row: int = 0, gaps: bool = False
) -> Tensor:
    """Finite rows, (n, d), or with NaN if `gaps`. A 1-D input is one column.

    `first_row` numbers a batch's rows in messages.
    """
    rows = as_tensor(X, device)
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1)
    if rows.ndim > 2:
        raise ValueError(f"X must be rows by columns, but its shape is {tuple(rows.shape)}.")
    if rows.shape[1] == 0:
        raise ValueError(
            f"X has no columns: 0 feature(s) (shape={tuple(rows.shape)}) while a minimum of 1 is required."
        )
    if dim is not None and rows.shape[1] != dim:
        raise ValueError(f"X has {rows.shape[1]} columns, but {dim} are expected.")
    # A finite sum clears all entries at once; an infinite one may be mere overflow.
    if rows.detach().sum().isfinite():
        return rows
    if (bad := rows.isinf() if gaps else ~rows.isfinite()).any():
        i, j = bad.nonzero()[0].tolist()
        cause = "NaN" if rows[i, j].isnan() else "infinity"
        where = f"{column_label(j, column_names(X))}, first in row {first_row + i}"
        raise ValueError(f"X contains {cause} in {where}. Drop or fill such rows.")
    return rows.masked_fill(rows.isnan(), torch.nan)  # NaN has many bit patterns, and equal rows must hash alike


def has_gaps(rows: Tensor) -> bool:
    return bool(rows.sum().isnan()) and bool(rows.isnan().any())


def as_weights(sample_weight: Any, rows: Tensor) -> Tensor:
    """Float64 weights, (n,), on the rows' device. None gives ones."""
    if sample_weight is None:
        return rows.new_ones(len(rows), dtype=torch.float64)
    weights = as_tensor(sample_weight, rows.device, "sample_weight").detach().double()
    if weights.shape != (len(rows),):
        raise ValueError(f"sample_weight has shape {tuple(weights.shape)}, but X has {len(rows)} rows.")
    if not weights.isfinite().all():
        raise ValueError("sample_weight contains NaN or infinity.")
    if (weights < 0).any():
        raise ValueError(f"sample_weight must not be negative, but its least value is {weights.min():g}.")
    return weights


def as_device(device: Any) -> torch.device | None:
    if device is None:
        return None
    try:
        device = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {device!r}.") from None
    if device.type == "cuda" and not torch.cuda.is_available():
        raise RuntimeError("CUDA was asked for, but this PyTorch sees no CUDA device. Use the CPU, or a CUDA build.")
    return device


def as_seed(random_state: Any) -> int:
    """A whole-number seed from an integer, a NumPy generator, or None for NumPy's global one."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int((random_state or np.random).randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return check_count("random_state", random_state, least=0)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def full_precision() -> AbstractContextManager:
    """Undo a caller's autocast, which would round our products to a few digits."""
    stack = ExitStack()
    for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
        stack.enter_context(torch.autocast(device, enabled=False))
    return stack


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def on_array(function: Callable[[Tensor], Any], array: np.ndarray) -> np.ndarray:
    """A function of tensors, applied on the host."""
    return np.asarray(function(torch.from_numpy(array)))


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"The data have {columns} columns, and the limit is {MAX_COLUMNS}. "
            "Choose fewer, or reduce them first, for instance by PCA."
        )
