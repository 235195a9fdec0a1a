"""The one reader of users' tables, as people and programs save them. What is ambiguous is refused."""

from typing import TYPE_CHECKING

from estimation.tables.cells import escape, unescape
from estimation.tables.encoding import decode

__all__ = ["decode", "escape", "read_table", "unescape"]

if TYPE_CHECKING:
    from estimation.tables.columns import read_table
else:

    def __getattr__(name: str) -> object:
        """The reader needs NumPy, which a command that only writes through `atomic` should not wait for."""
        if name != "read_table":
            raise AttributeError(f"module 'estimation.tables' has no attribute '{name}'")
        from estimation.tables.columns import read_table

        return read_table
