"""A user's file, what the spec says about it, and what it turns out to hold."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from estimation.tables.cells import Row, tidy

Heading = str | int  # a column's heading, or its position counting from 1


@dataclass(frozen=True)
class File:
    path: Path
    sheet: str | None = None
    variable: str | None = None
    columns: Mapping[str, Heading | list[Heading] | None] = field(default_factory=dict)  # ours -> the file's
    has_covariance: bool = False  # the spec gives the targets' errors elsewhere
    key: str = "targets"  # these two are as the spec has them, for a line to paste into it
    written: str = ""


@dataclass(frozen=True)
class Grid:
    """Cells in rows: a sheet, a data set, or text as one delimiter splits it."""

    source: str  # "targets.csv", or "targets.xlsx, sheet 'Data'"
    delimiter: str  # "" unless it is text
    rows: Callable[[], Iterator[Row]]  # a data set's headings are its row 0
    sheet: str = ""

    def filled(self) -> Iterator[Row]:
        return (row for row in self.rows() if any(map(tidy, filter(None, row[1]))))

    def place(self, line: int) -> str:
        return f"{self.source}, {'line' if self.delimiter else 'row'} {line}" if line else self.source


@dataclass(frozen=True)
class Contents:
    source: str
    kind: Literal["text", "workbook", "data set", "variables"]
    grids: list[Grid] = field(default_factory=list)  # one for each delimiter that is possible, or each sheet
    tree: Any = None  # of variables: dicts, lists, arrays, text and numbers


@dataclass(frozen=True)
class Unreadable:
    """A variable that we do not open. It matters only if it is the one that is wanted."""

    reason: str  # completes "The variable ...", with the cure
