"""Time and memory of a call."""

import ctypes
import gc
import math
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


class Measured(NamedTuple):
    value: Any
    seconds: float
    megabytes: float  # the rise of this process's resident memory at its peak; NaN where Linux does not tell


def resident(field: str = "VmHWM") -> float:
    """This process's peak (VmHWM) or present (VmRSS) resident memory in MB."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1000 if found else math.nan


def measure(call: Callable[[], Any]) -> Measured:
    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or the call would reuse freed memory unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = resident("VmRSS")
    except OSError:
        before = math.nan
    started = time.perf_counter()
    value = call()
    return Measured(value, time.perf_counter() - started, resident() - before)


def fastest(calls: list[Callable[[], Any]], repeats: int) -> list[float]:
    """Each call's least time. The calls take turns, so that a slow spell of the machine hits them alike."""
    times = [math.inf] * len(calls)
    for _ in range(repeats):
        for i, call in enumerate(calls):
            started = time.perf_counter()
            call()
            times[i] = min(times[i], time.perf_counter() - started)
    return times
