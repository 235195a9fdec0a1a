"""One row for each target, however it was given: its columns, its checks, and our own layout for it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from estimation.errors import InputError
from estimation.symbols import symbol
from estimation.tables.cells import abridged
from estimation.tables.delimited import quote, write_lines


class Column(NamedTuple):
    field: str  # of `problem.targets.Targets`
    kind: Literal["number", "text", "flag"]
    description: str
    gap: float = math.nan  # what an empty cell stands for, in a column of numbers that has some


# Every column beside `moment` and `value`. A line here, with its field in `Targets`, is all that a new one needs to be
# read from files, DataFrames, inline targets and --set, to be in the JSON Schema, and to be kept by a frozen run.
OPTIONAL_COLUMNS = {
    "se": Column("se", "number", "Its standard error."),
    "weight": Column("weights", "number", "Multiplies its weight in the loss.", gap=1.0),
    "label": Column("labels", "text", "Its name in tables and figures."),
    "exact": Column("exact", "flag", "Whether the estimate must meet it exactly."),
    "latex": Column("latex", "text", "Its symbol, as plain mathematics."),
    "group": Column("groups", "text", "The panel of a table that it stands in."),
}
COLUMNS = ("moment", "value", *OPTIONAL_COLUMNS)
BLANK: dict[str, Any] = {"number": math.nan, "text": "", "flag": False}
FLAG_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Target(NamedTuple):
    place: str
    moment: str
    value: float
    extras: Mapping[str, Any] = {}  # by optional column

    def get(self, column: str) -> Any:
        return self.extras.get(column, BLANK[OPTIONAL_COLUMNS[column].kind])


@dataclass
class Reading:
    """The targets in a source, and what the user should be told about how it was understood."""

    rows: list[Target]
    notes: list[str] = field(default_factory=list)
    by_position: bool = False


def by_position(rows: Sequence[Target], source: str) -> Reading:
    """Rows without names take those of a model's bare array."""
    named = [row._replace(moment=f"moment[{i}]") for i, row in enumerate(rows)]
    pairs = abridged([f"{row.moment} = {row.value:.6g}" for row in named])
    note = f"{source} has no names, so its {len(rows):,} values are paired with the model's array by position: {pairs}."
    return Reading(named, [note], by_position=True)


def fields_of(rows: Sequence[Target]) -> dict[str, Any]:
    """The checked rows, as the fields of `Targets`."""
    _check(rows)
    fields: dict[str, Any] = {
        "names": tuple(row.moment for row in rows),
        "values": np.array([row.value for row in rows]),
        "places": tuple(row.place for row in rows),
    }
    for name, column in OPTIONAL_COLUMNS.items():
        cells = [row.get(name) for row in rows]
        if column.kind == "text":
            fields[column.field] = tuple(cells)
        elif column.kind == "flag":
            fields[column.field] = np.array(cells, bool) if any(cells) else None
        else:
            gaps = np.isnan(cells)
            fields[column.field] = None if gaps.all() else np.where(gaps, column.gap, cells)
    return fields


def rows_of(targets: Any) -> list[Target]:
    """The rows that `fields_of` would turn into these `Targets`."""
    columns = _columns_of(targets)
    return [
        Target(place, name, value, {column: cells[i] for column, cells in columns.items()})
        for i, (place, name, value) in enumerate(zip(targets.places, targets.names, targets.values, strict=True))
    ]


def write_targets(targets: Any, path: Path) -> None:
    """Write a CSV file from which exactly these `Targets` are read."""
    columns = {"moment": list(targets.names), "value": targets.values.tolist(), **_columns_of(targets)}
    rows = [tuple(columns), *zip(*(map(_written, cells) for cells in columns.values()), strict=True)]
    texts = (cell for cells in columns.values() for cell in cells if isinstance(cell, str))
    write_lines(Path(path), map(",".join, rows), texts)


def _columns_of(targets: Any) -> dict[str, list[Any]]:
    """The optional columns that hold anything."""
    fields = {name: getattr(targets, column.field) for name, column in OPTIONAL_COLUMNS.items()}
    return {
        name: cells.tolist() if isinstance(cells, np.ndarray) else list(cells)
        for name, cells in fields.items()
        if isinstance(cells, np.ndarray) or any(cells or ())
    }


def _written(cell: str | float | bool) -> str:
    if isinstance(cell, str):
        return quote(cell)
    return "" if math.isnan(cell) else repr(cell).lower()


def _check(rows: Sequence[Target]) -> None:
    if not rows:
        raise InputError("There are no targets. Give at least one moment with its value in the data.")
    seen: dict[str, str] = {}
    for row in rows:
        place, name, value, se, weight = *row[:3], row.get("se"), row.get("weight")
        if name in seen:
            first = f" (first at {seen[name]})" if seen[name] != place else ""
            raise InputError(f"{place}: moment '{name}' is given twice{first}. Keep one, or rename the other.")
        seen[name] = place
        if not math.isfinite(value):
            raise InputError(f"{place}: target '{name}' is {value}. Give a finite number, or delete it.")
        if se < 0 or se == math.inf:
            raise InputError(f"{place}: target '{name}' has standard error {se:g}. Give a positive, finite one.")
        # An error that was rounded to 0.000 would pass for certainty. Beside a value of 0 it is 0 by construction.
        if se == 0 and value != 0 and weight != 0 and not row.get("exact"):
            raise InputError(
                f"{place}: target '{name}' has standard error 0. If that was rounded, save more digits. If the "
                "moment is fixed by construction, give it weight 0. If the estimate must meet it, mark it `exact`."
            )
        if weight < 0 or weight == math.inf:
            raise InputError(
                f"{place}: target '{name}' has weight {weight:g}. Give a positive, finite one, or 0 not to target it."
            )
        try:
            if latex := row.get("latex"):
                symbol(latex)
        except ValueError as error:
            raise InputError(f"{place}: the latex of target '{name}' cannot be used: {error}.") from None
