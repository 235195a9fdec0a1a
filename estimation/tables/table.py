"""Finds the table in a file: its delimiter or sheet, and its header among any titles."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from estimation.errors import InputError
from estimation.limits import MAX_TABLE_BYTES, MAX_TITLE_ROWS
from estimation.tables.cells import Row, heading_of, tidy
from estimation.tables.delimited import UnpairedQuote
from estimation.tables.file import Contents, File, Grid
from estimation.tables.formats import open_file
from estimation.tables.numbers import is_number
from estimation.tables.printed import is_figure, unwrapped
from estimation.tables.variables import as_table

_BRACKETED = re.compile(r"\[[^\[\]]*\]|\([^()]*\)")


@dataclass(frozen=True)
class Table:
    """A header and the rows below it that are not empty. The rows can be gone through once."""

    source: str  # "targets.csv", or "targets.xlsx, sheet 'Data'"
    delimiter: str  # "" unless it is text
    header_line: int
    header: list[str]
    rows: Iterator[Row]
    titles: Sequence[Row] = ()
    is_turned: bool = False  # its rows are the file's columns

    def place(self, line: int) -> str:
        word = "column" if self.is_turned else "line" if self.delimiter else "row"
        return f"{self.source}, {word} {line}" if line else self.source


def open_table(path: Path, expected: Collection[str]) -> Table:
    """The table in a file of any format, found by the `expected` names of its columns."""
    contents = open_file(File(path), MAX_TABLE_BYTES)
    if contents.kind == "variables":
        headings = set(map(heading_of, expected))
        contents = as_data_set(as_table(contents, None, lambda name: heading_of(name) in headings))
    return find_table(contents, expected)


def as_data_set(grid: Grid) -> Contents:
    return Contents(grid.source, "data set", [grid])


def find_table(contents: Contents, expected: Collection[str], key: Callable[[str], str] = heading_of) -> Table:
    """The table whose header holds the most of the `expected` names; failing any, the likeliest, for a message.

    `key` gives the name that a cell of the header stands for.
    """
    headings = {heading_of(name) for name in expected} - {""}
    if contents.kind == "data set":
        rows = contents.grids[0].rows()
        return Table(contents.source, "", *next(rows), (row for row in rows if any(row[1])))
    found: dict[Grid, tuple[int, int, int]] = {}
    for grid in contents.grids:
        matches = max((header[0] for header in found.values()), default=0)
        # Titles are made of words, so spaces are delimiters only if they find a name and nothing else does.
        if grid.delimiter and (matches == len(headings) > 1 or (grid.delimiter == " " and matches)):
            break
        header = _best_header(grid, headings, key)
        if grid.delimiter != " " or header[0] or not found:
            found[grid] = header
    best = max(found, key=lambda grid: found[grid][:2])
    rivals = [grid for grid, (matches, _, _) in found.items() if matches == found[best][0] > 0]
    if contents.kind == "workbook" and len(rivals) > 1:
        raise _which_sheet(contents, rivals, "both look like this table")
    line = found[best][2]  # 0 if not one row could be split so
    return table_at(likeliest_grid(contents) if contents.kind == "text" and not line else best, line)


def table_at(grid: Grid, header_line: int) -> Table:
    remaining = grid.filled()
    titles: list[Row] = []
    for line, cells in remaining:
        if line >= header_line:
            return Table(grid.source, grid.delimiter, line, cells, remaining, titles)
        titles.append((line, cells))
    raise InputError(f"{grid.source} is empty. It needs a header, and a row below it.")


def likeliest_grid(contents: Contents) -> Grid:
    """With no heading to go by: the delimiter that sets the numbers apart best, or the one sheet that has any."""
    scores = {grid: _fit(grid) for grid in contents.grids}
    with_numbers = [grid for grid, score in scores.items() if score[0]]
    if contents.kind == "workbook" and len(with_numbers) > 1:
        raise _which_sheet(contents, with_numbers, "both hold numbers")
    return max(scores, key=scores.__getitem__)


def _fit(grid: Grid) -> tuple[int, int, bool]:
    """The rows with a number; the cells that look wrongly split, which count against; and whether any row splits."""
    rows = wrong = 0
    splits = False
    with suppress(UnpairedQuote):
        for _, row in islice(grid.filled(), 2 * MAX_TITLE_ROWS):
            if not row[0].startswith("# ") and row[0] != "#":
                cells = [tidy(unwrapped(cell))[:200] for cell in islice(filter(None, row), 50)]
                rows += any(map(is_figure, cells))
                wrong += sum(_is_wrongly_split(cell, grid.delimiter) for cell in cells)
                splits |= len(row) > 1
    return rows, -wrong, splits


def _is_wrongly_split(cell: str, delimiter: str) -> bool:
    """Whether the cell holds another delimiter, half of a bracket, or a word joined to a number."""
    if is_figure(cell):
        return delimiter == "\t" and is_number(cell) and " " in cell  # 1 234 may be two
    bare = _BRACKETED.sub("", cell)
    first, *rest = re.split(r"[,\s]+", bare)
    return bool(re.search(r"[;|\t\[\]()]", bare) or (rest and (is_figure(first) or is_figure(rest[-1]))))


def _which_sheet(contents: Contents, rivals: Sequence[Grid], why: str) -> InputError:
    return InputError(
        f"{contents.source}: sheets '{rivals[0].sheet}' and '{rivals[1].sheet}' {why}. Hide the one that is not meant, "
        f"or name the other in the spec, as in {{file: {contents.source}, sheet: {rivals[0].sheet}}}."
    )


def _best_header(grid: Grid, headings: set[str], key: Callable[[str], str]) -> tuple[int, int, int]:
    """Among the first rows, the likeliest header: how many expected names it has, its filled cells, and its line."""
    best = (0, 0, 0)
    with suppress(UnpairedQuote):  # if the delimiter is right, it is raised again when the rows are read
        for line, cells in islice(grid.filled(), MAX_TITLE_ROWS + 1):
            names = [name for name in map(key, filter(None, cells)) if name]
            matches = len(headings.intersection(names))
            # With no name to go by, the header is the first row of several cells.
            if matches > best[0] or (best[0] == 0 and best[1] < min(len(names), 2)):
                best = (matches, len(names), line)
            if matches == len(headings) > 0:
                break
    return best
