"""The step of a blended E-step that BLAS cannot do."""

from numpy import ndarray

from . import jit


@jit.kernel
def segment_squares(places: ndarray, centres: ndarray, owners: ndarray, sums: ndarray) -> None:
    """Add the squares of each direction's `places`, (R, n), about its centre to its owner's `sums`, (K, n)."""
    for r in range(len(places)):
        along, centre, own = places[r], centres[r], sums[owners[r]]
        for i in range(len(along)):
            own[i] += (along[i] - centre) ** 2
