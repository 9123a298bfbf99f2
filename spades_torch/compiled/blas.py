"""Keep NumPy's BLAS out of the kernels' way."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy sees only small matrices here, and its idle BLAS threads would spin on the cores that the kernels need.

    The limit belongs to the process. So of fits that overlap in threads, the first sets it and the last lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().select(internal_api="openblas").limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
