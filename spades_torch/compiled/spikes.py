"""The step of a blended E-step that BLAS cannot do."""

from numpy import ndarray

from . import jit


@jit.kernel
def subtract_squares(places: ndarray, centres: ndarray, owners: ndarray, totals: ndarray, first: int) -> None:
    """Take the squares of each direction's `places`, (R, m), about its centre off its owner's `totals`, (K, n).

    The places are those of the rows from `first` on.
    """
    for r in range(len(places)):
        along, centre, own = places[r], centres[r], totals[owners[r], first:]
        for i in range(len(along)):
            own[i] -= (along[i] - centre) ** 2
