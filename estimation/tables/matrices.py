"""Covariance and weighting matrices, aligned by the moments' names if they have any."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.limits import MAX_MATRIX_BYTES, MAX_MATRIX_MOMENTS, MAX_TABLE_COLUMNS
from estimation.model.flatten import is_pandas, keys_of, name_of
from estimation.tables import headings
from estimation.tables.bare import matrix_of
from estimation.tables.cells import abridged, heading_of, shown, text_of, tidy
from estimation.tables.delimited import quote, write_lines
from estimation.tables.file import Contents, File, Grid
from estimation.tables.formats import open_file
from estimation.tables.numbers import NumberReader, is_missing, looks_numeric
from estimation.tables.table import Table, as_data_set, find_table, likeliest_grid
from estimation.tables.variables import cells_of, chosen, is_names, laid_out, readable, walk


def read_matrix(source: Any, names: Sequence[str], what: str, tell: Callable[[str], None] = lambda note: None) -> Array:
    """The matrix with a row and a column for each of `names`, in that order. `what` is its name in messages.

    `source` is a file, a DataFrame or a nested mapping, which may hold other moments too, or a bare array in the
    order of `names`. If only one triangle is filled, it is mirrored. Symmetry and definiteness are not checked here.
    `tell` is given a sentence if a file has no names, and is taken to be in that order too.
    """
    subject = what if what.lower().startswith("the ") else f"the {what}"
    if len(names) > MAX_MATRIX_MOMENTS:
        raise InputError(
            f"A full {what} may have {MAX_MATRIX_MOMENTS:,} moments, and there are {len(names):,} targets. "
            "Give standard errors or weights for each target instead."
        )
    if isinstance(source, str | PathLike | File):
        file = source if isinstance(source, File) else File(Path(source))
        contents = open_file(file, MAX_MATRIX_BYTES)
        if contents.kind == "variables":
            return _from_variables(contents, file.variable, names, subject, tell)
        return _from_cells(contents, names, subject, tell)
    subject = subject[0].upper() + subject[1:]
    if is_pandas(source, "DataFrame"):
        matrix = _from_frame(source, names, subject)
    elif isinstance(source, Mapping):
        matrix = _from_mapping(source, names, subject)
    else:
        matrix = _from_array(source, len(names), subject)
    return _completed(matrix, names, lambda i: subject)


def write_matrix(matrix: Array, names: Sequence[str], path: Path) -> None:
    """Write a CSV file from which `read_matrix` gets exactly this matrix."""
    cells = [quote(name) for name in names]
    rows = (orjson.dumps(row, option=orjson.OPT_SERIALIZE_NUMPY) for row in np.ascontiguousarray(matrix, float))
    lines = (f"{name},{row[1:-1].decode()}" for name, row in zip(cells, rows, strict=True))
    write_lines(Path(path), chain([",".join(["", *cells])], lines), names)


def _from_cells(contents: Contents, names: Sequence[str], subject: str, tell: Callable[[str], None]) -> Array:
    table = find_table(contents, names)
    wanted = set(map(heading_of, names))
    matches = sum(heading_of(cell) in wanted for cell in table.header)
    if not matches:
        grid = likeliest_grid(contents)
        if (matrix := matrix_of(grid, len(names), subject)) is not None:
            tell(_pairing(grid.source, subject, names))
            return _completed(matrix, names, lambda i: f"{grid.source}: {subject}")
    elif matches == 1 and len(names) > 1 and all(looks_numeric(cell) or not cell for cell in table.header[1:]):
        table = _headed_by_its_rows(likeliest_grid(contents), table.header_line)
    matrix, places = _from_table(table, names, subject)
    return _completed(matrix, names, lambda i: f"{places[i]}: {subject}")


def _headed_by_its_rows(grid: Grid, line: int) -> Table:
    """The rows have names and the columns none: they are in the same order."""
    rows = [row for row in grid.filled() if row[0] >= line or (len(row[1]) > 1 and looks_numeric(row[1][1]))]
    return Table(grid.source, grid.delimiter, rows[0][0], ["", *(cells[0] for _, cells in rows)], iter(rows))


def _pairing(source: str, subject: str, names: Sequence[str]) -> str:
    order = abridged([f"{i} {name}" for i, name in enumerate(names, 1)])
    return f"In {source}, {subject} has no names, so its rows and columns are taken in the targets' order: {order}."


def _from_variables(
    contents: Contents, variable: str | None, names: Sequence[str], subject: str, tell: Callable[[str], None]
) -> Array:
    value, source, beside = chosen(contents, variable)
    if isinstance(value, dict) and not _is_by_name(value, names) and not laid_out(value, source):
        squares = [each for each in walk(value) if _size(each[1]) > 1 or _is_by_name(each[1], names)]
        if len(names) == 1 == len(value) and not squares:
            squares = list(walk(value))[-1:]
        if len(squares) != 1:
            listed = ", ".join(path for path, _, _ in squares[:12]) or ", ".join(list(value)[:12]) or "nothing"
            found = f"{len(squares)} square matrices" if squares else "no square matrix of numbers"
            example = ".".join(filter(None, [variable, squares[0][0] if squares else "V"]))
            raise InputError(
                f"{source} has {found}: it holds {listed}. "
                f"Name {subject} in the spec, as in {{file: {contents.source}, variable: {example}}}."
            )
        path, value, beside = squares[0]
        source = f"{source}, variable '{path}'"
    if grid := laid_out(readable(value, source), source):
        return _from_cells(as_data_set(grid), names, subject, tell)
    said = f"{source}: {subject}"
    if isinstance(value, dict):
        matrix = _from_mapping(value, names, said)
    elif (labels := _labels_beside(beside, _size(value), names, said)) is not None:
        order = _locate(labels, names, said, "row")
        matrix = _floats(value, said)[np.ix_(order, order)]
    else:
        matrix = _from_array(value, len(names), said, "save the moments' names beside it")
        tell(_pairing(source, subject, names))
    return _completed(matrix, names, lambda i: said)


def _size(value: Any) -> int:
    """The rows of a square matrix; 0 for anything else."""
    if isinstance(value, np.ndarray):
        return len(value) if value.ndim == 2 and len(value) == value.shape[1] else 0
    is_square = isinstance(value, list) and all(isinstance(row, list) and len(row) == len(value) for row in value)
    return len(value) if is_square else 0


def _is_by_name(value: Any, names: Sequence[str]) -> bool:
    rows = [value.get(name) for name in names] if isinstance(value, dict) else []
    return any(isinstance(row, dict) and not row.keys().isdisjoint(names) for row in rows)


def _labels_beside(variables: Mapping[str, Any], size: int, names: Sequence[str], subject: str) -> list[str] | None:
    """The names of the matrix's rows, if another variable holds them. To ignore it might pair the wrong moments."""
    lists = {
        key: [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells_of(value)]
        for key, value in variables.items()
        if is_names(value) and len(cells_of(value)) == size
    }
    fitting = {tuple(_labels(labels)): key for key, labels in lists.items() if not set(labels).isdisjoint(names)}
    if len(fitting) > 1:
        first, second, *_ = fitting.values()
        raise InputError(
            f"{subject} may be in the order of '{first}' or of '{second}'. Save it with one list of names."
        )
    if not fitting and not all(name.startswith("moment[") for name in names):
        fitting = {tuple(labels): key for key, labels in lists.items() if headings.is_name(key)}
    return next(map(list, fitting), None)


def _completed(matrix: Array, names: Sequence[str], subject: Callable[[int], str]) -> Array:
    """Mirror a triangle. Any other gap is refused: it may stand for a zero as well as for its mirror image."""
    gaps = np.isnan(matrix)
    is_triangle = (gaps | gaps.T).sum() >= len(names) * (len(names) - 1)
    for i, j in np.argwhere(gaps & gaps.T if is_triangle else gaps)[:1]:
        raise InputError(
            f"{subject(i)} has no number in row '{names[i]}', column '{names[j]}'. "
            "Fill in the whole matrix, or one triangle with the diagonal; write 0 where 0 is meant."
        )
    for i, j in np.argwhere(np.isinf(matrix))[:1]:
        raise InputError(f"{subject(i)} is infinite in row '{names[i]}', column '{names[j]}'.")
    return np.where(gaps, matrix.T, matrix)


def _locate(labels: Sequence[str], names: Sequence[str], subject: str, axis: str) -> list[int]:
    """The position of each name among the labels of the rows or of the columns."""
    counts = Counter(labels)
    for name in names:
        if counts[name] > 1:
            raise InputError(f"{subject} has {counts[name]} {axis}s called '{name}'. Keep one.")
        if counts[name] == 0:
            others = [label for label in counts.keys() - {*names, "moment"} if label]
            cure = suggestion(name, sorted(others)) if others else "Add it, or delete that target."
            raise InputError(f"{subject} has no {axis} for the moment '{name}'. {cure}")
    position = {label: i for i, label in enumerate(labels)}
    return [position[name] for name in names]


def _labels(keys: Any) -> list[str]:
    return [name_of(keys_of(key)) for key in keys]


def _floats(cells: Any, subject: str) -> Array:
    try:
        array = np.asarray(cells)
        if array.dtype.kind in "fiu" or (array.dtype.kind == "O" and not any(isinstance(x, str) for x in array.flat)):
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{subject} must hold real numbers only, in rows of equal length.")


def _from_array(source: Any, n: int, subject: str, cure: str = "as a DataFrame with the moments' names") -> Array:
    if isinstance(source, list | tuple) and all(isinstance(row, list | tuple) for row in source):
        lengths = [len(row) for row in source]
        if lengths == list(range(1, n + 1)):
            source = [[*row, *[None] * (n - len(row))] for row in source]
    matrix = _floats(source, subject)
    if matrix.shape != (n, n) and not matrix.size == n == 1:
        raise InputError(
            f"{subject} has shape {matrix.shape}, but {n} targets need ({n}, {n}). "
            f"Give it in the order of the targets, or {cure}."
        )
    return matrix.reshape(n, n)


def _from_frame(frame: Any, names: Sequence[str], subject: str) -> Array:
    columns, rows = _labels(frame.columns), _labels(frame.index)
    numbered = [str(i) for i in range(len(frame))]
    if rows == numbered and not set(names) <= set(rows):
        if columns == numbered:
            return _from_array(frame.to_numpy(), len(names), subject)
        if len(columns) and columns[0] not in names and frame.dtypes.iloc[0].kind == "O":
            rows = _labels(frame.iloc[:, 0])  # read from a file without index_col
        elif len(columns) == len(rows):
            rows = columns
    block = frame.iloc[_locate(rows, names, subject, "row"), _locate(columns, names, subject, "column")]
    if (cells := block.to_numpy()).dtype.kind == "O":
        cells = np.where(block.isna(), np.nan, cells)
    return _floats(cells, subject)


def _from_mapping(source: Mapping[Any, Any], names: Sequence[str], subject: str) -> Array:
    rows, known = list(source.values()), _labels(source)
    wanted, matrix = {name: j for j, name in enumerate(names)}, np.full((len(names), len(names)), np.nan)
    for i, position in enumerate(_locate(known, names, subject, "row")):
        row = rows[position]
        if not isinstance(row, Mapping) and not is_pandas(row, "Series"):
            raise InputError(f"{subject}: row '{names[i]}' must map the moments' names to numbers.")
        cells = dict(zip(_labels(row.keys()), (cell for _, cell in row.items()), strict=True))
        for label in sorted(cells.keys() - set(known)):
            raise InputError(
                f"{subject}: row '{names[i]}' names '{label}', which has no row. {suggestion(label, known)}"
            )
        used = [label for label in cells if label in wanted]
        values = _floats([cells[label] for label in used], f"{subject}: row '{names[i]}'")
        if values.ndim != 1:
            raise InputError(f"{subject}: row '{names[i]}' must map each name to one number.")
        matrix[i, [wanted[label] for label in used]] = values
    return matrix


def _from_table(table: Table, names: Sequence[str], subject: str) -> tuple[Array, list[str]]:
    """The matrix with NaN for its gaps, and the place of each row."""
    header = _header(table, names, subject)
    first = next(table.rows, None)
    if first is None:
        raise InputError(f"{table.source} has a header but no rows below it.")
    corner = header[0]
    lacks_corner = _lacks_corner(header, first[1])
    if lacks_corner:
        header = ["", *header]
    columns = _locate(header, names, f"{table.place(table.header_line)}: {subject}", "column")
    in_file_order = sorted(columns)
    label_column = _label_column(header, first[1], columns)
    implied = iter([label for label in header if label])
    unnamed = [j for j in range(in_file_order[0], len(header)) if not header[j] and j != label_column]

    reader, wanted = NumberReader(table.delimiter), set(names)
    found: dict[str, tuple[str, Array]] = {}
    labels: list[str] = []
    for line, cells in chain([first], table.rows):
        place = table.place(line)
        if len(labels) == MAX_TABLE_COLUMNS:
            raise InputError(f"{place}: {subject} has more than {MAX_TABLE_COLUMNS:,} rows, which is the limit.")
        cells = cells + [""] * (len(header) - len(cells))
        for cell in filter(None, chain(map(cells.__getitem__, unnamed), cells[len(header) :])):
            if not is_missing(cell):
                raise InputError(
                    f"{place}: {shown(cell)} is under no moment's name. "
                    "Check the header, and that no number or name holds the delimiter."
                )
        label = next(implied, None) if label_column is None else text_of(cells[label_column])
        if label is None:
            raise InputError(f"{place}: {subject} has more rows than columns. Start each row with its moment's name.")
        if label in found:
            raise InputError(f"{place}: {subject} has a second row for '{label}' (first at {found[label][0]}).")
        labels.append(label)
        if label in wanted:
            found[label] = place, _row(cells, in_file_order, header, place, reader)
    reader.finish()
    if lacks_corner and corner not in labels:
        raise InputError(f"{table.place(first[0])}: this row has more cells than the header. Is a comma in a number?")
    if label_column is None and next(implied, None) is not None:
        raise InputError(f"{table.source}: {subject} has fewer rows than columns, and its rows have no names.")
    _locate(labels, names, f"{table.source}: {subject}", "row")
    matrix = np.array([found[name][1] for name in names])
    return matrix[:, np.searchsorted(in_file_order, columns)], [found[name][0] for name in names]


def _header(table: Table, names: Sequence[str], subject: str) -> list[str]:
    """The header's names. One that differs from a moment's only in letter case is that moment, if no other can be."""
    header = [text_of(cell) for cell in table.header]
    absent = set(names) - set(header)
    counts = Counter(map(heading_of, names))
    spelling = {heading_of(name): name for name in absent if counts[heading_of(name)] == 1}
    header = [spelling.get(heading_of(label), label) if label else label for label in header] if absent else header
    return header


def _lacks_corner(header: list[str], first_row: list[str]) -> bool:
    """Whether the header has no cell above the row names, as R's write.table leaves it."""
    label = text_of(first_row[0])
    is_longer = len(first_row) == len(header) + 1 and bool(tidy(first_row[-1]))
    return bool(header[0]) and label in header and (is_longer or (label == header[0] and not looks_numeric(label)))


def _label_column(header: list[str], first_row: list[str], used: Sequence[int]) -> int | None:
    """The column of row names, as against row numbers, notes and other moments. None if the rows have no names."""
    names, others = set(header) - {""}, sorted(set(range(min(len(header), len(first_row)))) - set(used))
    words = [j for j in others if not looks_numeric(first_row[j])]
    corners = [j for j in reversed(others) if heading_of(header[j]) in ("", "moment", "name")]
    naming = (j for j in words + corners if text_of(first_row[j]) in names)
    return next(chain(naming, (j for j in words if not is_missing(first_row[j]))), None)


def _row(cells: list[str], columns: list[int], header: list[str], place: str, reader: NumberReader) -> Array:
    adjacent = columns[-1] - columns[0] + 1 == len(columns)
    used = cells[columns[0] : columns[-1] + 1] if adjacent else [cells[j] for j in columns]
    # The empty half of a triangle is skipped, so that the rest is read at full speed.
    start = next((k for k, cell in enumerate(used) if cell), 0)
    stop = len(used) - next((k for k, cell in enumerate(reversed(used)) if cell), 0)
    values = np.full(len(used), np.nan)
    values[start:stop] = reader.read_many(used[start:stop], lambda k: f"{place}, column '{header[columns[start + k]]}'")
    return values
