"""Compile CPU kernels and run them on several threads."""

import os
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch

from ..extras import FIRST_PROCESS

_DISABLED: bool = numba.config.DISABLE_JIT  # type: ignore[attr-defined]  # vector intrinsics cannot run in Python
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
# Waking a thread costs about as much as this many multiply-adds.
_WORTH_A_THREAD = 3_000_000
# Numba renews a cached kernel only when its own file changes. This stamp renews it when this folder does.
_STAMP = zlib.crc32(b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the result on disk where there is a writable place.

    Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
    """
    function.__qualname__ += f"_{_STAMP:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # a read-only install with a read-only home
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel's inner loop. It cannot allocate, which spares the loop all reference counting."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "_nrt": False}
    return numba.njit(**options)(function)


def has_kernels(tensor: torch.Tensor) -> bool:
    """Whether compiled kernels can read this tensor. Otherwise its torch path runs."""
    return tensor.device.type == "cpu" and not _DISABLED


def one_thread_after_a_fork() -> None:
    """A forked child inherits none of torch's threads, and would wait for them for ever."""
    if os.getpid() != FIRST_PROCESS and torch.get_num_threads() > 1:
        torch.set_num_threads(1)


def share(function: Callable[..., None], work: float, *arguments: Any) -> None:
    """Call `function(thread, threads, *arguments)` on as many threads as torch uses and `work` merits.

    Plain threads serve where Numba's `prange` would not: they survive a fork and leave OpenMP's settings alone.
    """
    threads = max(1, min(torch.get_num_threads(), int(work / _WORTH_A_THREAD) + 1))
    others = []
    for thread in range(1, threads):
        try:
            others.append(_pool(os.getpid()).submit(function, thread, threads, *arguments))
        except RuntimeError:  # pools close when the main script ends, although its threads may go on
            function(thread, threads, *arguments)
    function(0, threads, *arguments)
    for other in others:
        other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process id, because a forked child inherits no threads."""
    return ThreadPoolExecutor(thread_name_prefix="spades")
