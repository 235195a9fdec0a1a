"""Named columns of text and numbers, out of a table."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import chain, islice, pairwise
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from estimation.errors import InputError
from estimation.limits import MAX_TABLE_ROWS
from estimation.tables.cells import SPREADSHEET_ERROR, Row, UncomputedFormula, heading_of, shown, text_of, tidy
from estimation.tables.numbers import NumberReader, is_missing, looks_numeric
from estimation.tables.table import Table, open_table

if TYPE_CHECKING:
    import pandas as pd

_ROWS_TO_TELL_LAYOUT = 200
_COMMA_NUMBER = re.compile(r" *[-−+]?(\d+|[1-9]\d{0,2}(\.\d{3})+),(\d+([eE][-+]?\d+)?|\d{3}\.\d+) ?%? *")


@dataclass(frozen=True)
class Layout:
    """The columns that a table should have."""

    text: Sequence[str]
    numbers: Sequence[str]
    optional: Collection[str] = ()  # those of the above that may be absent or have gaps
    row_names: str | None = None  # the text column that may come without a heading, as R and pandas write an index
    units: Mapping[str, str] = field(default_factory=dict)  # column -> the column whose units it shares
    max_rows: int = MAX_TABLE_ROWS

    @property
    def names(self) -> list[str]:
        return [*self.text, *self.numbers]

    @property
    def required(self) -> list[str]:
        return [name for name in self.names if name not in self.optional]


def read_table(
    path: str | PathLike[str], *, text: Sequence[str] = (), numbers: Sequence[str] = (), optional: Sequence[str] = ()
) -> "pd.DataFrame":
    """The named columns of a table in any format that is read, indexed by the line of the file that each row is on.

    Every column in `text` and `numbers` must be there and be full, unless it is also in `optional`. Then its gaps
    are "" or NaN, and if the file lacks it, so does the result. A name only in `optional` is a column of numbers.
    Whatever could be misread raises InputError, with the file, the line and the cure.
    """
    import pandas as pd

    text, numbers, optional = (
        [names] if isinstance(names, str) else list(names) for names in (text, numbers, optional)
    )
    numbers += [name for name in optional if name not in text and name not in numbers]
    if not text and not numbers:
        raise InputError("Name the columns to read, as in read_table(path, text=['city'], numbers=['rent']).")
    layout = Layout(text, numbers, optional, row_names=text[0] if text and text[0] not in optional else None)
    lines, columns = read_columns(open_table(Path(path), layout.required or layout.names), layout)
    return pd.DataFrame(columns, index=pd.Index(lines, name="line"))


def read_columns(table: Table, layout: Layout) -> tuple[list[int], dict[str, list[Any]]]:
    """The rows' line numbers, and the cells of each column that is present, in the table's order."""
    table = with_heading_for_row_names(table, layout)
    positions = _positions(table, layout, table.place(table.header_line))
    return read_cells(replace(table, rows=aligned_rows(table, positions.values())), positions, layout)


def read_cells(table: Table, positions: Mapping[str, int], layout: Layout) -> tuple[list[int], dict[str, list[Any]]]:
    """`read_columns`, once it is known where each column is and that no row has slipped."""
    word = "row" if table.is_turned else "column"
    reader = NumberReader(table.delimiter)
    lines: list[int] = []
    columns: dict[str, list[Any]] = {name: [] for name in positions}
    for line, cells in table.rows:
        if len(lines) == layout.max_rows:
            raise InputError(f"{table.source} has more than {layout.max_rows:,} rows, the limit for this table.")
        lines.append(line)
        for name, position in positions.items():
            cell, where = cells[position] if position < len(cells) else "", f"{table.place(line)}, {word} '{name}'"
            value: str | float
            if name in layout.text:
                value = _text(cell, where)
            else:
                value = reader.read(cell, where, layout.units.get(name, name))
            if name not in layout.optional and (value == "" if isinstance(value, str) else math.isnan(value)):
                state = f"{shown(cell)} marks a missing value" if tidy(cell) else "the cell is empty"
                raise InputError(f"{where}: {state}. Fill it in, or delete the row if it is a note or a heading.")
            columns[name].append(value)
    reader.finish()
    if not lines:
        raise InputError(f"{table.source} has a header but no rows below it.")
    return lines, columns


def _text(cell: str, where: str) -> str:
    if isinstance(cell, UncomputedFormula) or SPREADSHEET_ERROR.fullmatch(tidy(cell)):
        raise InputError(f"{where}: {shown(cell)} is a formula without a result. Type the text itself.")
    return text_of(cell)


def with_heading_for_row_names(table: Table, layout: Layout) -> Table:
    """R's write.table gives the row names no cell in the header, which is then one short. Put that cell back."""
    head = list(islice(table.rows, _ROWS_TO_TELL_LAYOUT))
    table = replace(table, rows=chain(head, table.rows))
    rows = [cells for _, cells in head]
    if not rows or any(len(cells) != len(table.header) + 1 for cells in rows) or not any(tidy(c[-1]) for c in rows):
        return table
    if not table.delimiter or (table.delimiter == "," and all(map(_split_number, rows))):
        return table
    first = [tidy(cells[0]) for cells in rows]
    counted = first == [str(i + 1) for i in range(len(rows))]
    named = layout.row_names is not None and heading_of(layout.row_names) not in map(heading_of, table.header)
    # A subset or a sorted frame keeps its old row numbers. Those are known by the names that follow them.
    subset = all(map(str.isdigit, first)) and heading_of(table.header[0]) in map(heading_of, layout.text)
    subset = subset and not any(looks_numeric(cells[1]) for cells in rows)
    return replace(table, header=["", *table.header]) if counted or named or subset else table


def _split_number(cells: list[str]) -> str:
    """Two neighbouring cells that may be one number, cut in two at its comma; or ""."""
    pairs = (f"{left},{right}" for left, right in pairwise(cells))
    return next((pair for pair in pairs if _COMMA_NUMBER.fullmatch(pair)), "")


def _positions(table: Table, layout: Layout, place: str) -> dict[str, int]:
    """Where each column is. Others are ignored, unless one looks like a misspelling of a column that is absent."""
    headings = [heading_of(cell) for cell in table.header]
    asked = Counter(map(heading_of, layout.names))
    positions = {}
    for name, wanted in zip(layout.names, map(heading_of, layout.names), strict=True):
        matches = [i for i, heading in enumerate(headings) if heading == wanted]
        if asked[wanted] > 1:  # r and R, both asked for
            matches = [i for i in matches if text_of(table.header[i]) == name]
        if len(matches) > 1:
            raise InputError(f"{place}: {len(matches)} columns are called '{name}'. Rename or delete all but one.")
        if matches:
            positions[name] = matches[0]
    first_named = next((i for i, heading in enumerate(headings) if heading), 0)
    if layout.row_names and layout.row_names not in positions and first_named > 0 and positions:
        positions[layout.row_names] = first_named - 1
    others = {heading: text_of(table.header[i]) for i, heading in enumerate(headings) if i not in positions.values()}
    others.pop("", None)
    for name in layout.names:
        if name in positions:
            continue
        if lookalike := lookalike_of(name, others):
            unless = ", or to something unlike it if it is not" if name in layout.optional else ""
            raise InputError(
                f"{place}: there is a column {shown(others[lookalike])} but none called '{name}'. "
                f"Rename it to '{name}' if that is what it is{unless}."
            )
        if name not in layout.optional:
            required = ", ".join(layout.required)
            present = ", ".join(shown(cell) for cell in islice(filter(tidy, table.header), 8))
            raise InputError(
                f"{place}: no column is called '{name}'. The header needs {required}; it has {present}. "
                f"Put those names above the columns, with a row for each {layout.row_names or 'entry'} below."
            )
    if not positions:
        raise InputError(f"{place}: none of the columns {', '.join(layout.names)} is in the header.")
    return dict(sorted(positions.items(), key=lambda item: item[1]))


def lookalike_of(name: str, headings: Collection[str]) -> str | None:
    wanted = heading_of(name)
    # rent_2018 is not a misspelling of rent_2019.
    candidates = [heading for heading in headings if re.sub(r"\d", "0", heading) != re.sub(r"\d", "0", wanted)]
    return next(iter(get_close_matches(wanted, candidates, n=1, cutoff=0.8)), None)


def aligned_rows(table: Table, used: Collection[int]) -> Iterator[Row]:
    """The rows with data. A cell under no heading is refused if it may mean that its row has slipped."""
    width = len(table.header)
    named = {i for i, cell in enumerate(table.header) if tidy(cell)} | set(used)
    first = min(named)
    lengths: dict[int, Row] = {}
    for line, cells in table.rows:
        if len(cells) == 1 < width and table.delimiter and cells[0].startswith("# "):
            continue
        if table.delimiter == " " and len(cells) < width:
            raise InputError(
                f"{table.place(line)}: {len(cells)} cells under {width} headings, and spaces do not show which is "
                "missing. Write NA for it, or use commas between cells."
            )
        lengths.setdefault(len(cells), (line, cells))
        filled = [i for i in range(first, len(cells)) if tidy(cells[i])]
        for cell in (cells[i] for i in filled if i not in named):
            is_note = table.delimiter not in (",", " ") and not looks_numeric(cell)
            if not is_note and not is_missing(cell):
                raise InputError(f"{table.place(line)}: {shown(cell)} is under no heading. {_cure(table, cells)}")
        if not named.isdisjoint(filled):
            yield line, cells
    # `a,1,234,` under `moment,value,label` slips into an empty cell, and shows only by its length.
    if table.delimiter == "," and len(lengths) > 1:
        line, cells = lengths[max(lengths)]
        if len(cells) > width and _split_number(cells):
            raise InputError(f"{table.place(line)}: this row has more cells than the header. {_cure(table, cells)}")


def _cure(table: Table, cells: list[str]) -> str:
    if table.delimiter != ",":
        return "Give its column a heading, or delete it."
    if number := _split_number(cells):
        return f"If {shown(number)} is one number, write it with a decimal point and no comma."
    return "Put quotes around a name or label that holds a comma, or give the column a heading."
