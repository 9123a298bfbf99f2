"""The warnings of a fit. Each kind has a class, so that it can be filtered without reading its words."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class FitWarning(UserWarning):
    """Something about the data or the settings that shaped the result."""


class OutlierWarning(FitWarning):
    """Some rows were too far from all others to take part."""


class PileWarning(FitWarning):
    """Rows lie on a column's limit, and were taken as censored."""


class EvidenceWarning(FitWarning):
    """The sample size is not the number of rows: they were copied, depend on each other or have relative weights."""


class WarpWarning(FitWarning):
    """A warp would suit a column better, or a value lies beyond a bound that the fit chose."""


class ClusterWarning(FitWarning):
    """An update has split, merged or dropped clusters, so some earlier rows have another label."""


class LimitWarning(FitWarning):
    """A limit on the number of components or atoms binds, or cannot be reached."""


class EmptyFitWarning(FitWarning):
    """The penalty selected no atom."""


class RowsWarning(FitWarning):
    """The source of the rows leaves some out, or gives some twice; or a file of rows could not be used."""


class HandOverWarning(FitWarning):
    """The library that receives a fit may fail on such data."""


def warn(message: str, kind: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
