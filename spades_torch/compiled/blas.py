"""Keep NumPy's BLAS out of the kernels' way."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager:
    """NumPy sees only small matrices here, and its idle BLAS threads would spin on the cores that the kernels need."""
    return _controller().select(internal_api="openblas").limit(limits=1)
