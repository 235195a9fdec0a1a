"""Targets from whatever holds them: a file, a mapping, an array or a pandas object."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from estimation.errors import InputError
from estimation.limits import MAX_MOMENTS
from estimation.model.flatten import is_pandas, keys_of, name_of
from estimation.tables.cells import StoredNumber, escape, heading_of, shown
from estimation.tables.columns import Layout, read_columns
from estimation.tables.file import File
from estimation.tables.numbers import is_missing
from estimation.tables.table import Table, open_table
from estimation.tables.target_inline import from_mapping, from_output
from estimation.tables.target_rows import FLAG_WORDS, OPTIONAL_COLUMNS, Reading, Target

_LAYOUT = Layout(
    text=("moment", *(name for name, column in OPTIONAL_COLUMNS.items() if column.kind != "number")),
    numbers=("value", *(name for name, column in OPTIONAL_COLUMNS.items() if column.kind == "number")),
    optional=tuple(OPTIONAL_COLUMNS),
    row_names="moment",
    # Ignoring one of these would change the weighting without a word.
    mistaken_for={
        "se": r"ses?|es|sem|sd|std|sigma|err(or)?s?|var(iance)?|sevalue|valuese|(st|std|standard)(err|dev).*",
        "weight": r"w|wts?|wgts?|wght|weighting",
    },
    units={"se": "value"},
    max_rows=MAX_MOMENTS,
)


def reading_of(source: Any, place: Callable[[str], str]) -> Reading:
    """`place` locates a mapping's top-level key."""
    if isinstance(source, str | PathLike):
        source = File(Path(source))
    if isinstance(source, File):
        table = open_table(source.path, _LAYOUT.required)
        return Reading(_from_table(table, table.place))
    headings = ("moment", "value", "se", "weight", "label")
    if is_pandas(source, "DataFrame") and any(heading_of(str(column)) in headings for column in source.columns):
        return Reading(_from_frame(source))
    if isinstance(source, Mapping):
        return Reading(from_mapping(source, place))
    if source is None or np.isscalar(source):
        raise InputError(f"The targets are {source!r}. Give a table's path, or a mapping of names to numbers.")
    return Reading(from_output(source, "targets"))


def _from_table(table: Table, place: Callable[[int], str]) -> list[Target]:
    lines, columns = read_columns(table, _LAYOUT, place)
    names, values = columns.pop("moment"), columns.pop("value")
    for key, cells in columns.items():
        if OPTIONAL_COLUMNS[key].kind == "flag":
            columns[key] = [_flag(cell, f"{place(n)}, column '{key}'") for n, cell in zip(lines, cells, strict=True)]
    return [
        Target(place(line), names[i], values[i], {key: cells[i] for key, cells in columns.items()})
        for i, line in enumerate(lines)
    ]


def _flag(cell: str, place: str) -> bool:
    word = cell.casefold().removesuffix(".0")
    if word not in FLAG_WORDS and not is_missing(cell):
        raise InputError(f"{place}: {shown(cell)} is neither true nor false. Write one of those, or leave it empty.")
    return FLAG_WORDS.get(word, False)


def _from_frame(frame: Any) -> list[Target]:
    """A DataFrame goes through the same checks as a file, with its index in the place of row names."""
    header = [str(column) for column in frame.columns]
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [[_frame_cell(cell) for cell in row] for row in cells]
    if "moment" not in map(heading_of, header):
        if frame.index.tolist() == list(range(len(frame))):
            raise InputError("The targets' DataFrame needs the moments' names, in a column 'moment' or as its index.")
        header.append("moment")
        for row, key in zip(rows, frame.index, strict=True):
            row.append(_frame_cell(key if isinstance(key, tuple) else str(key)))
    table = Table("The targets' DataFrame", "", 0, header, enumerate(rows, 1))
    return _from_table(table, lambda row: f"targets, row {row}" if row else "targets")


def _frame_cell(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return StoredNumber(repr(float(cell)))
    # Text from Python is kept to the letter, as the model's own names are.
    return escape(name_of(keys_of(cell)))
