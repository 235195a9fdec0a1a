"""The one reader of users' tables: CSV, TSV and Excel, as people save them. What is ambiguous is refused."""

from estimation.tables.cells import escape, unescape
from estimation.tables.columns import read_table
from estimation.tables.encoding import decode

__all__ = ["decode", "escape", "read_table", "unescape"]
