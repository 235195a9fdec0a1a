"""The targets among the variables of a .mat, NumPy or JSON file."""

import sys
from typing import Any

import numpy as np

from estimation.errors import InputError
from estimation.limits import MAX_MOMENTS
from estimation.tables import headings
from estimation.tables.cells import heading_of
from estimation.tables.file import Contents, File, Grid, Unreadable
from estimation.tables.table import as_data_set
from estimation.tables.target_inline import from_mapping
from estimation.tables.target_rows import COLUMNS, Reading, Target, by_position
from estimation.tables.target_table import from_contents
from estimation.tables.variables import (
    cells_of,
    chosen,
    from_columns,
    from_records,
    is_column,
    is_names,
    laid_out,
    readable,
    walk,
)


def from_variables(contents: Contents, file: File) -> Reading:
    value, source, beside = chosen(contents, file.variable)
    is_json = file.path.suffix.lower() not in (".mat", ".npz")
    if isinstance(value, dict) and len(value) == 1 and not file.columns:
        (only,) = value.values()
        # A file must call its one array or struct something. In JSON, a key is a name that the author chose.
        is_wrapper = not is_json or laid_out(only, source) or (is_column(only) and headings.is_value(*value))
        if is_wrapper and not np.isscalar(only):
            value = readable(only, source)
    if grid := laid_out(value, source) or _table(value, source, file):
        return from_contents(as_data_set(grid), file)
    if isinstance(value, dict):
        return Reading(from_mapping(_named(value, source, is_json), lambda key: f"{source}, '{key}'"))
    reading = by_position([Target(source, "", number) for number in _vector(value, source)], source)
    if errors := [name for name in beside if headings.is_error(name)]:
        reading.notes.append(
            f"In {contents.source}, '{errors[0]}' is not used. If it holds the standard errors, name it and the values "
            f"under `columns`, and not under `variable`."
        )
    return reading


def _table(value: Any, source: str, file: File) -> Grid | None:
    """The table, if the variables are its columns and not moments of their own."""
    if file.columns and isinstance(value, np.ndarray | list) and len(value) and not is_column(value):
        if not all(is_column(row) and len(row) == len(value[0]) for row in value):
            raise InputError(f"{source} is not a table with rows of equal length.")
        return from_records([{str(j): cell for j, cell in enumerate(cells_of(row), 1)} for row in value], source)
    if not isinstance(value, dict) or not value:
        return None
    told = {heading_of(given) for given in file.columns.values() if isinstance(given, str)}

    def matters(name: str) -> bool:
        is_ours = heading_of(name) in (*told, *COLUMNS) or headings.is_error(name)
        return (
            is_ours
            or (headings.is_value(name) and not told)
            or (headings.is_name(name) and not np.isscalar(value[name]))
        )

    rows = list(value.values())
    if all(isinstance(row, dict) and _are_headings(row) and not row.keys() <= set(COLUMNS) for row in rows):
        return from_records([{"": name, **row} for name, row in value.items()], source)
    columns = [name for name, item in value.items() if is_column(item) or isinstance(item, dict)]
    has_names = any(
        is_names(item) or (isinstance(item, Unreadable) and headings.is_name(name)) for name, item in value.items()
    )
    is_entry = any(isinstance(value[name], dict) and "value" in value[name] for name in columns)
    is_headed = _are_headings(columns) or ("value" in columns and all(name in COLUMNS for name in value))
    return from_columns(value, source, matters) if file.columns or has_names or (is_headed and not is_entry) else None


def _are_headings(names: Any) -> bool:
    has_errors = any(headings.is_error(name) or headings.may_be_error(name) for name in names)
    return any(map(headings.is_value, names)) and (has_errors or any(map(headings.is_name, names)))


def _named(variables: dict[str, Any], source: str, is_json: bool) -> dict[str, Any]:
    """Variables that are moments, named as a model's would be."""
    for name, item, _ in walk(variables):
        if isinstance(item, Unreadable):
            raise InputError(f"{source}: the variable '{name}' {item.reason}")
        if not is_json and isinstance(item, np.ndarray) and item.ndim == 2 and 1 < len(item) == item.shape[1]:
            vectors = [name for name, item, _ in walk(variables) if is_column(item)] or [name]
            raise InputError(
                f"{source} holds {', '.join(list(variables)[:12])}, and it is not clear which are the targets. "
                f"Name the variable in the spec, as in {{file: {source}, variable: {vectors[0]}}}."
            )
    if all(isinstance(item, list) and len(item) == 1 for item in variables.values()):  # as R's jsonlite writes a number
        return {name: item[0] for name, item in variables.items()}
    return variables


def _vector(value: Any, source: str) -> list[float]:
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    if not is_column(value) and np.ndim(value if not isinstance(value, list) else [0]):
        shape = f"the shape {value.shape}" if isinstance(value, np.ndarray) else "lists inside a list"
        raise InputError(
            f"{source} has {shape} and no names, so it is not clear which numbers are the targets. Save them as one "
            "vector. If its first two columns are values and their standard errors, add `columns: {value: 1, se: 2}`."
        )
    if np.size(value) > MAX_MOMENTS:
        raise InputError(f"{source} has more than {MAX_MOMENTS:,} numbers, the limit for targets.")
    cells = (
        cells_of(value) if is_column(value) else [value.item() if isinstance(value, np.ndarray | np.generic) else value]
    )
    for i, cell in enumerate(cells, 1):
        if type(cell) not in (int, float) or abs(cell) > sys.float_info.max:
            raise InputError(
                f"{source}: entry {i} is {cell!r:.60}, not a finite number. Save the targets as plain numbers."
            )
    return [float(cell) for cell in cells]
