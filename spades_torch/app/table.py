"""The `_target_` of the config group `data=file`, which users' own configs may name."""

from ..tables.table import read_table

__all__ = ["read_table"]
