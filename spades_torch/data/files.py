"""Write files so that a failure leaves the earlier ones whole."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def as_path(value: object) -> Path:
    """A setting as a path. A leading ~ is the home folder, unless it only starts a name."""
    text = str(value)
    return Path(text if text != "~" and os.path.isfile(text) else os.path.expanduser(text))


@contextmanager
def replacing(*paths: Path, stale: Iterable[Path] = ()) -> Iterator[list[Path]]:
    """Give a draft path beside each target. The targets are replaced only once all drafts are on disk.

    Then those `stale` files go that are no target: they belonged to what was replaced.
    """
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
        if not path.parent.is_dir():
            raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    drafts = [path.with_name(f".{uuid.uuid4().hex[:12]}.{path.name}") for path in paths]
    try:
        yield drafts
        for draft in drafts:
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
        for draft, path in zip(drafts, paths):
            os.replace(draft, path)
        for path in set(stale) - set(paths):
            if path.is_file():
                path.unlink()
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
