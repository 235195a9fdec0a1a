"""Columns under headings, from Stata, Parquet and pandas, as cells like any others."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from estimation.errors import InputError
from estimation.limits import MAX_TABLE_COLUMNS, MAX_TABLE_ROWS, MAX_WORKBOOK_CELLS
from estimation.model.flatten import keys_of, name_of
from estimation.tables.cells import Row, StoredNumber, escape, tidy
from estimation.tables.file import Grid, Unreadable
from estimation.tables.libraries import check_unpacked, reading

Columns = Sequence[tuple[str, Sequence[Any]]]


def from_stata(data: bytes, source: str, max_bytes: int) -> Grid:
    import pandas as pd

    with reading(source, "a Stata data set"):
        with pd.read_stata(io.BytesIO(data), iterator=True, convert_dates=False) as reader:
            most = min(MAX_TABLE_ROWS, MAX_WORKBOOK_CELLS // max(len(reader.variable_labels()), 1))
            frame = reader.read(most + 1, convert_categoricals=False)
            _check_shape(len(frame), len(frame.columns), source)
            has_labels = bool(reader.value_labels())
        # A value label stands for its code, as 'renter' for 2. pandas refuses labels that repeat: the codes then stay.
        with suppress(ValueError):
            frame = pd.read_stata(io.BytesIO(data), convert_dates=False) if has_labels else frame
        return _within(max_bytes, source, columns_of(frame))


def from_parquet(data: bytes, source: str, max_bytes: int) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with reading(source, "a Parquet file"):
        about = pq.ParquetFile(pa.BufferReader(data))
        groups = [about.metadata.row_group(i) for i in range(about.metadata.num_row_groups)]
        _check_shape(sum(abs(group.num_rows) for group in groups), about.metadata.num_columns, source)
        check_unpacked(sum(abs(group.total_byte_size) for group in groups), source, max_bytes)
        flat = [field.name for field in about.schema_arrow if not pa.types.is_nested(field.type)]
        # A text that is repeated down a column is stored once, and is kept so.
        table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=flat).read(flat, use_threads=False)
        table.validate(full=True)
        index = (about.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        columns = [(name, _values(column)) for name, column in zip(table.column_names, table.columns, strict=True)]
        columns.sort(key=lambda column: column[0] not in index)
        columns += [(field.name, ["[...]"] * len(table)) for field in about.schema_arrow if field.name not in flat]
        return _within(max_bytes, source, [("" if n.startswith("__index_level_") else n, c) for n, c in columns])


def _values(column: Any) -> list[Any]:
    values: list[Any] = []
    for chunk in column.chunks:
        if hasattr(chunk, "dictionary"):
            words = chunk.dictionary.to_pylist()
            values += [None if i is None else words[i] for i in chunk.indices.to_pylist()]
        else:
            values += chunk.to_pylist()
    return values


def _within(max_bytes: int, source: str, columns: Columns) -> Grid:
    size = sum(len(cell) for _, cells in columns for cell in cells if isinstance(cell, str | bytes))
    check_unpacked(size, source, max_bytes)
    return grid_of(columns, source)


def columns_of(frame: Any) -> list[tuple[str, Sequence[Any]]]:
    """A DataFrame's columns, without its index."""
    cells = frame.astype(object).where(frame.notna(), None).to_numpy()
    return [(str(heading), cells[:, j].tolist()) for j, heading in enumerate(frame.columns)]


def grid_of(columns: Columns, source: str) -> Grid:
    """The columns must be of one length."""
    _check_shape(len(columns[0][1]) if columns else 0, len(columns), source)

    def rows() -> Iterator[Row]:
        yield 0, [escape(heading) for heading, _ in columns]
        for number, values in enumerate(zip(*(cells for _, cells in columns), strict=True), 1):
            yield number, [_cell(value, source) for value in values]

    return Grid(source, "", rows)


def _cell(value: Any, source: str) -> str:
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else StoredNumber(repr(float(value)))
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return StoredNumber(value)
    if isinstance(value, Unreadable):
        raise InputError(f"{source}: an entry {value.reason}")
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    # Text is kept to the letter, as the model's own names are. A minus sign is left bare for a number kept as text.
    text = "" if value is None else name_of(keys_of(value))
    return text if text.startswith("-") and text == tidy(text) else escape(text)


def _check_shape(rows: int, columns: int, source: str) -> None:
    if rows > MAX_TABLE_ROWS or columns > MAX_TABLE_COLUMNS or rows * columns > MAX_WORKBOOK_CELLS:
        raise InputError(
            f"{source} passes the limit of {MAX_TABLE_ROWS:,} rows, {MAX_TABLE_COLUMNS:,} columns or "
            f"{MAX_WORKBOOK_CELLS:,} cells. Save the table alone."
        )
