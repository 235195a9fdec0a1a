"""Finds a table among the variables of a .mat, NumPy or JSON file."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from estimation.errors import InputError, suggestion
from estimation.limits import MAX_TABLE_COLUMNS, MAX_WORKBOOK_CELLS
from estimation.tables.data_sets import grid_of
from estimation.tables.file import Contents, Grid, Unreadable


def chosen(contents: Contents, variable: str | None) -> tuple[Any, str, dict[str, Any]]:
    """The variable of that name, or else all of them; its name in messages; and the variables beside it."""
    value, source, beside = contents.tree, contents.source, {}
    rest = variable
    while rest is not None:
        if not isinstance(value, dict):
            readable(value, source)
            raise InputError(f"{source} holds one array, and no variable '{rest}'. Leave that out of `variable`.")
        key, _, after = (rest, "", "") if rest in value else rest.partition(".")
        if key not in value:
            raise InputError(f"{source} has no variable '{key}'. {suggestion(key, value)}")
        value, source, beside, rest = value[key], f"{source}, variable '{key}'", value, after or None
    return readable(value, source), source, beside


def readable(value: Any, source: str) -> Any:
    """The value. One that is not opened is refused, as is a file that holds nothing else."""
    values = list(value.values()) if isinstance(value, dict) and value else [value]
    if all(isinstance(each, Unreadable) for each in values):
        subject = source if values[0] is value else f"{source} has a variable that"
        raise InputError(f"{subject} {values[0].reason}")
    return value


def is_column(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0 and value.size == max(value.shape) and not value.dtype.names
    return isinstance(value, list) and not any(
        isinstance(cell, list | dict) or (np.ndim(cell) > 0 and len(cell) > 0) for cell in value
    )


def cells_of(column: Any) -> list[Any]:
    if isinstance(column, np.ndarray):
        return list(column.ravel().tolist())
    return [None if isinstance(cell, np.ndarray) and cell.size == 0 else cell for cell in column]


def is_names(value: Any) -> bool:
    if not is_column(value) or not len(value):
        return False
    return value.dtype.kind in "US" if isinstance(value, np.ndarray) else all(isinstance(x, str) for x in value)


def walk(value: Any, path: str = "") -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Each variable and each field of one: its dotted name, its value, and the variables beside it."""
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{path}{key}", item, value
        yield from walk(item, f"{path}{key}.")


def laid_out(value: Any, source: str) -> Grid | None:
    """The table, if the value can be nothing else: records, or a DataFrame as pandas saves it with its headings."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == max(value.shape, default=1):
        return grid_of([(name, value.ravel()[name].tolist()) for name in value.dtype.names], source)
    if isinstance(value, dict) and value.keys() == {"schema", "data"} and isinstance(value["data"], list):
        value = value["data"]
    if isinstance(value, list) and value and all(isinstance(record, dict) for record in value):
        return from_records(value, source)
    if isinstance(value, dict) and value.keys() - {"index"} == {"columns", "data"} and is_column(value["columns"]):
        headings, rows, index = cells_of(value["columns"]), value["data"], value.get("index")
        if not isinstance(rows, list) or any(not isinstance(row, list) or len(row) != len(headings) for row in rows):
            raise InputError(f"{source}: each row of 'data' needs a cell for each of the {len(headings)} 'columns'.")
        columns = [(str(heading), [row[j] for row in rows]) for j, heading in enumerate(headings)]
        is_named = is_names(index) and len(cells_of(index)) == len(rows)
        return grid_of([("", cells_of(index)), *columns] if is_named else columns, source)
    return None


def from_records(records: list[dict[str, Any]], source: str) -> Grid:
    # R's jsonlite keeps the row names under _row.
    headings = sorted(
        dict.fromkeys(key for record in records for key in record), key=lambda key: key not in ("", "_row")
    )
    if len(headings) > MAX_TABLE_COLUMNS or len(headings) * len(records) > MAX_WORKBOOK_CELLS:
        raise InputError(f"{source} has more than {MAX_TABLE_COLUMNS:,} columns or {MAX_WORKBOOK_CELLS:,} cells.")
    columns = [("" if key == "_row" else key, cells_of([record.get(key) for record in records])) for key in headings]
    return grid_of(columns, source)


def from_columns(variables: dict[str, Any], source: str, matters: Callable[[str], bool]) -> Grid:
    """The table whose columns are these variables. Those of another length are left out, unless one `matters`."""
    if variables and all(isinstance(column, dict) for column in variables.values()):  # as pandas writes by default
        records: dict[str, dict[str, Any]] = {}
        for heading, column in variables.items():
            for label, cell in column.items():
                records.setdefault(label, {})[heading] = cell
        is_numbered = list(records) == [str(i) for i in range(len(records))]
        rows = [record if is_numbered else {"": label, **record} for label, record in records.items()]
        return from_records(rows, source)
    columns = {name: cells_of(value) for name, value in variables.items() if is_column(value)}
    if not columns:
        columns = {name: [value] for name, value in variables.items() if np.isscalar(value)}
    lead = max(columns, key=lambda name: (matters(name), is_names(variables[name])), default=None)
    if lead is None:
        raise InputError(f"{source} holds no table: none of its variables is a column of names or numbers.")
    for name, value in variables.items():
        if isinstance(value, Unreadable) and matters(name):
            raise InputError(f"{source}: the variable '{name}' {value.reason}")
        if matters(name) and len(columns.get(name, ())) != len(columns[lead]) and not _is_table(value):
            raise InputError(f"{source}: '{name}' is not a column of {len(columns[lead]):,} entries, as '{lead}' is.")
    kept = [(name, cells) for name, cells in columns.items() if len(cells) == len(columns[lead])]
    return grid_of(sorted(kept, key=lambda column: not is_names(column[1])), source)


def _is_table(value: Any) -> bool:
    """Whether it is a matrix, such as a covariance called Sigma or W, and so was never meant for a column."""
    return isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[0] == value.shape[1]


def as_table(contents: Contents, variable: str | None, matters: Callable[[str], bool]) -> Grid:
    """The table that these variables hold, in whichever way."""
    value, source, _ = chosen(contents, variable)
    while isinstance(value, dict) and len(value) == 1 and not matters(name := next(iter(value))):
        value = readable(value[name], source)
    if grid := laid_out(value, source):
        return grid
    if not isinstance(value, dict):
        raise InputError(f"{source} holds an array without headings. Save each column under its own name.")
    return from_columns(value, source, matters)
