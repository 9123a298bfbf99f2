"""What every reader takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from numpy import ndarray

from ..data.arrays import check_count


@dataclass(frozen=True)
class Options:
    """What settles a file that is ambiguous. None means: work it out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    sheet: str | int | None = None
    texts: tuple[str, ...] = ()  # the columns whose cells are needed as they are
    compensate: bool = False  # apply an FCS file's spillover matrix

    def __post_init__(self) -> None:
        check_count("data.skip_lines", self.skip_lines, least=0)
        if self.compensate not in (True, False):
            raise ValueError(f"data.compensate must be true or false, not {self.compensate!r}.")
        if self.header not in (None, True, False):
            raise ValueError(f"data.header must be true or false, not {self.header!r}.")


@dataclass(frozen=True)
class Column:
    values: ndarray  # NaN where there is no number
    strays: list[tuple[int, str]] = field(default_factory=list)  # line and text of cells that are no numbers
    doubt: str | None = None  # why the column cannot be used until an option says how to read it
    remark: str | None = None  # a guess that the user should know of, if the column is used
    text: Sequence[str] | ndarray | None = None  # the cells as they are, where they are kept
    role: str | None = None  # what the file says that it is, if that is no measurement


@dataclass(frozen=True)
class Sheet:
    names: list[str] | None
    columns: list[Column]
    array: ndarray | None = None  # all columns together, if they can be used without a copy
    aliases: list[str] = field(default_factory=list)  # a second name for each column, or none
