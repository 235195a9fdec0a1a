"""Numbers without names, which only their order identifies. They may be wrapped over lines, as Fortran writes them."""

import math
import re
from collections.abc import Sequence
from itertools import chain, dropwhile, pairwise

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.limits import MAX_MOMENTS
from estimation.tables.cells import Row, shown, tidy
from estimation.tables.file import Grid
from estimation.tables.numbers import NumberReader, is_missing, is_number
from estimation.tables.printed import printed
from estimation.tables.table import Table
from estimation.tables.target_rows import Target

# What R, Julia, MATLAB, Stata and pandas call rows and columns that have no names.
_STAND_IN = re.compile(r"(v|x|c|r|var|col|column|row|)(\d{1,5})", re.IGNORECASE)
_FEWEST_WRAPPED = 3  # numbers on a line. Two may be a value and its error, or one number with a decimal comma.


def is_bare(rows: Sequence[Row]) -> bool:
    """Whether the rows hold numbers and no names. One that is spoilt, as by Fortran's ******, is no name."""
    starts = (cell for _, cells in rows for cell in _trimmed(cells)[:2])
    return not any(printed(cell) or _is_name(cell) for cell in starts)


def _is_name(cell: str) -> bool:
    is_special = is_missing(cell) or tidy(cell).casefold().lstrip("+-") in ("inf", "infinity")
    return any(map(str.isalpha, cell[:100])) and not is_number(cell) and not is_special


def _trimmed(cells: list[str], start: bool = True) -> list[str]:
    filled = [j for j, cell in enumerate(cells) if tidy(cell)]
    return cells[filled[0] if start else 0 : filled[-1] + 1]


def vector_of(table: Table, rows: Sequence[Row], cure: str) -> list[Target]:
    """One column, one row, or one row wrapped. `cure` is the spec's line for a table of values and errors."""
    margin = min(next(j for j, cell in enumerate(cells) if tidy(cell)) for _, cells in rows)
    rows = [(line, _trimmed(cells[margin:], start=False)) for line, cells in rows]
    lengths = [len(cells) for _, cells in rows]
    if len(rows) > 1 and max(lengths) > 1:
        is_full = len(set(lengths)) == 1
        if not _is_wrapped(lengths):
            line = next(line for line, cells in rows if len(cells) != lengths[0])
            raise InputError(
                f"{table.place(line)}: the lines have no names, and are of uneven length. "
                "Write one number on each line, with a decimal point."
            )
        if lengths[0] < _FEWEST_WRAPPED or (is_full and table.delimiter != " "):
            comma = " If the commas are decimal marks, write points." * (table.delimiter == "," and lengths[0] == 2)
            raise InputError(
                f"{table.source} has {len(rows):,} rows of {lengths[0]} numbers and no names, so it is not clear which "
                f"are the targets. Save them as one column.{comma} If the first two columns are values and their "
                f"standard errors, write in the spec:\n  {cure}"
            )
    if sum(lengths) > MAX_MOMENTS:
        raise InputError(f"{table.source} has more than {MAX_MOMENTS:,} numbers, the limit for targets.")
    if lengths[0] == 1:  # an empty line among them may be a missing number, which would move all that follow
        for (before, _), (line, _) in pairwise(rows):
            if line > before + 1 and not table.delimiter:
                raise InputError(f"{table.place(line - 1)}: the cell is empty. Every position needs a number.")
    reader, targets = NumberReader(table.delimiter), []
    for line, cells in rows:
        for cell in cells:
            if math.isnan(value := reader.read(cell, place := table.place(line))):
                raise InputError(f"{place}: {shown(cell)} is a gap. Every position needs a number, even at weight 0.")
            targets.append(Target(place, "", value))
    reader.finish()
    return targets


def _is_wrapped(lengths: Sequence[int]) -> bool:
    return len(set(lengths[:-1])) <= 1 and lengths[-1] <= lengths[0]


def are_stand_ins(labels: Sequence[str]) -> bool:
    """Whether these are V1, V2, V3 or the like, which name nothing."""
    matches = [match for label in labels if (match := _STAND_IN.fullmatch(tidy(label)))]
    if not matches or len(matches) < len(labels) or len({match[1] for match in matches}) > 1:
        return False
    first = int(matches[0][2])
    return first < 2 and [int(match[2]) for match in matches] == list(range(first, first + len(matches)))


def matrix_of(grid: Grid, n: int, subject: str) -> Array | None:
    """The n by n matrix, with NaN for its gaps. None if the file has words where its numbers should start."""
    uncommented = (row for row in grid.filled() if not re.match(r"[#%]( |$)", row[1][0]))
    rows = dropwhile(lambda row: n > 1 and _is_title(row[1]), uncommented)
    if (first := next(rows, None)) is None:
        return None
    top = _trimmed(first[1], start=False)
    has_corner = not tidy(top[0]) and are_stand_ins(top[1:])
    has_header = has_corner or (are_stand_ins(top) and (first[0] == 0 or not is_number(top[0])))
    if not has_header and (not any(map(is_number, top[:100])) or (not tidy(top[0]) and len(top) > 1)):
        return None
    reader, lines, labels, count = NumberReader(grid.delimiter), [], [], 0
    for line, cells in rows if has_header else chain([first], rows):
        cells = cells if cells[-1].strip() else _trimmed(cells, start=False)
        if has_corner or (has_header and len(cells) == len(top) + 1 and grid.delimiter != ","):
            labels.append(cells[0])
            cells = cells[1:]
        if (count := count + len(cells)) > (n + 1) ** 2 + 100_000:
            raise _wrong_count(grid, subject, n, f"over {count - len(cells):,} numbers")
        lines.append(reader.read_many(cells, lambda k, line=line: f"{grid.place(line)}, number {k + 1}"))  # type: ignore[misc]
    reader.finish()
    if labels and (len(labels) != len(lines) or not are_stand_ins(labels)):
        return None
    if not has_header and len(lines) == n + 1 and all(len(row) == n for row in lines) and are_stand_ins(top):
        lines = lines[1:]
    return _shaped(lines, n, grid, subject)


def _is_title(cells: list[str]) -> bool:
    filled = _trimmed(cells)
    return len(filled) == 1 and _is_name(filled[0])


def _shaped(lines: list[Array], n: int, grid: Grid, subject: str) -> Array:
    lengths = [len(row) for row in lines]
    matrix = np.full((n, n), np.nan)
    is_upper = lengths == list(range(n, 0, -1))
    if is_upper or lengths == list(range(1, n + 1)) or (lengths == [n] * n):
        for i, row in enumerate(lines):
            matrix[i, i * is_upper : i * is_upper + len(row)] = row
        return matrix
    if sum(lengths) != n * n:
        is_square = len(set(lengths)) == 1 and len(lengths) > 1 < lengths[0]
        raise _wrong_count(
            grid, subject, n, f"{len(lengths):,} rows of {lengths[0]:,}" if is_square else f"{sum(lengths):,} numbers"
        )
    each_row = lengths[: len(lengths) // n]
    if not _is_wrapped(lengths) and not (each_row and lengths == each_row * n and _is_wrapped(each_row)):
        raise InputError(
            f"{grid.source}: the lines of {subject} are of uneven length. Write {n:,} rows of {n:,} numbers."
        )
    return np.concatenate(lines).reshape(n, n)


def _wrong_count(grid: Grid, subject: str, n: int, found: str) -> InputError:
    return InputError(
        f"{grid.source}: {subject} has {found} and no names, but {n:,} targets need {n:,} rows of {n:,}, in their "
        "order. Give the whole matrix for exactly these targets, or put the moments' names above its columns."
    )
