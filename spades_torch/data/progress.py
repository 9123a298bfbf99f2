"""A one-line progress display for long fits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(verbose: bool) -> Iterator[Callable[[str], None]]:
    """Give a function that shows the present stage, and the time so far, on standard error."""
    if not verbose:
        yield ignore
        return
    from tqdm import tqdm

    with tqdm(bar_format="[{elapsed}] {desc}", leave=False) as line:
        yield line.set_description_str


def ignore(stage: str) -> None:
    """Show nothing."""
