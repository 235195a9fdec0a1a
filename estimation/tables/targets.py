"""Targets from whatever holds them: a file, a mapping, an array or a pandas object."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from estimation.errors import InputError
from estimation.limits import MAX_TABLE_BYTES
from estimation.model.flatten import is_pandas
from estimation.tables import headings
from estimation.tables.cells import heading_of
from estimation.tables.data_sets import columns_of, grid_of
from estimation.tables.file import File
from estimation.tables.formats import open_file
from estimation.tables.table import as_data_set
from estimation.tables.target_inline import from_mapping, from_output
from estimation.tables.target_rows import Reading
from estimation.tables.target_table import from_contents
from estimation.tables.target_variables import from_variables

_FRAME = "The targets' DataFrame"


def reading_of(source: Any, place: Callable[[str], str]) -> Reading:
    """`place` locates a mapping's top-level key."""
    if isinstance(source, str | PathLike):
        source = File(Path(source))
    if isinstance(source, File):
        contents = open_file(source, MAX_TABLE_BYTES)
        return (from_variables if contents.kind == "variables" else from_contents)(contents, source)
    if is_pandas(source, "DataFrame") and _is_table(source):
        return _from_frame(source)
    if isinstance(source, Mapping):
        return Reading(from_mapping(source, place))
    if source is None or np.isscalar(source):
        raise InputError(f"The targets are {source!r}. Give a table's path, or a mapping of names to numbers.")
    return Reading(from_output(source, "targets"))


def _is_table(frame: Any) -> bool:
    """Whether it has our headings, or names among its cells. If not, it holds moments, as a model's output would."""
    titles = [str(column) for column in frame.columns]
    has_errors = any(map(headings.is_value, titles)) and any(map(headings.is_error, titles))
    has_text = len(frame) > 0 and any(isinstance(cell, str) for cell in frame.iloc[0])
    return has_errors or has_text or any(heading_of(t) in ("moment", "value", "se", "weight", "label") for t in titles)


def _from_frame(frame: Any) -> Reading:
    """A DataFrame goes through the same checks as a file, with its index in the place of row names."""
    columns = columns_of(frame)
    if "moment" not in (heading_of(heading) for heading, _ in columns):
        if frame.index.tolist() != list(range(len(frame))):
            columns.insert(0, ("", [key if isinstance(key, tuple) else str(key) for key in frame.index]))
        elif not any(
            isinstance(cell, str)
            for title, cells in columns
            if heading_of(title) not in ("label", "latex")
            for cell in cells
        ):
            raise InputError(f"{_FRAME} needs the moments' names, in a column 'moment' or as its index.")
    return from_contents(as_data_set(grid_of(columns, _FRAME)), File(Path()))
