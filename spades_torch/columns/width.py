"""The limit on the number of columns."""

MAX_COLUMNS = 4096


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"The data have {columns} columns, and the limit is {MAX_COLUMNS}. "
            "Choose fewer, or reduce them first, for instance by PCA."
        )
