"""The model's own tables, arrays and figures, as the report shows them. The files in `outputs/` hold them whole."""

import base64
from typing import NamedTuple

import numpy as np

from estimation.record.directory import RunDirectory
from estimation.record.output_files import Stored, stored_outputs
from estimation.report.digits import rounded, writer
from estimation.report.exhibits import Exhibit
from estimation.report.text import counted
from estimation.result_types import Record

MOST_ROWS, MOST_COLUMNS, LONGEST_CELL = 25, 12, 200
MOST_SHOWN, MOST_PICTURE_BYTES = 200, 8 * 2**20  # in all, so that the report can still be mailed


class Shown(NamedTuple):
    name: str
    where: str  # its file, and how much of it is shown
    table: Exhibit | None = None
    png: str = ""  # in base 64


class Gallery(NamedTuple):
    """The outputs of one call."""

    counterfactual: str | None
    outputs: list[Shown]


def galleries(directory: RunDirectory, result: Record) -> list[Gallery]:
    found: dict[str | None, list[Shown]] = {}
    room = MOST_PICTURE_BYTES
    for i, each in enumerate(stored_outputs(directory, result["estimates"])):
        where = each.files[-1].relative_to(directory.path).as_posix()
        shown = Shown(each.entry["name"], where)
        if each.entry["kind"] == "figure":
            if (size := each.files[0].stat().st_size) <= room:
                room, shown = room - size, shown._replace(png=base64.b64encode(each.files[0].read_bytes()).decode())
        elif i < MOST_SHOWN:
            table, size_in_words = (_table if each.entry["kind"] == "table" else _array)(each)
            shown = shown._replace(table=table, where=f"{where}: {size_in_words}")
        found.setdefault(each.entry["counterfactual"], []).append(shown)
    return [Gallery(*item) for item in found.items()]


def _numbers(values: list[float]) -> list[str]:
    """To one decimal place for all, unless that would hide the smaller ones."""
    sizes = [abs(value) for value in values if np.isfinite(value) and value]
    is_alike = not sizes or max(sizes) < 100 * min(sizes)
    write = writer(max(sizes, default=1.0), digits=5) if is_alike else rounded
    return [str(value).replace("inf", "∞") if np.isinf(value) else write(value) for value in values]


def _table(stored: Stored) -> tuple[Exhibit, str]:
    (header, *rows), entry = stored.cells(MOST_ROWS), stored.entry
    types = [dtype.lower() for _, dtype in entry["columns"][:MOST_COLUMNS]]
    columns = [[row[i][:LONGEST_CELL] for row in rows] for i in range(len(types))]
    for i, dtype in enumerate(types):
        if dtype.startswith("float"):
            columns[i] = _numbers([float(cell or "nan") for cell in columns[i]])
    texts = [i for i, dtype in enumerate(types) if not dtype.startswith(("float", "int", "uint"))]
    size = f"{counted(entry['rows'], 'row')} and {counted(len(header) - entry['levels'], 'column')}"
    is_cut = entry["rows"] > MOST_ROWS or len(header) > MOST_COLUMNS
    table = Exhibit(header[:MOST_COLUMNS], list(zip(*columns, strict=True)), texts)
    return table, size + ", of which these are the first" * is_cut


def _array(stored: Stored) -> tuple[Exhibit | None, str]:
    array = stored.array()
    size = f"an array of {' × '.join(f'{n:,}' for n in array.shape)}" if array.ndim else "one number"
    if array.ndim > 2 or not array.size:
        return None, size
    part = np.atleast_2d(array)[:MOST_ROWS, :MOST_COLUMNS]
    flat = _numbers(part.ravel().tolist()) if part.dtype.kind == "f" else [str(v)[:LONGEST_CELL] for v in part.flat]
    rows = np.reshape(flat, part.shape).tolist()
    header = [str(j) if array.ndim else "" for j in range(part.shape[1])]
    if array.ndim == 2:
        header, rows = ["", *header], [[str(i), *row] for i, row in enumerate(rows)]
    texts = range(len(header)) if part.dtype.kind == "U" else ()
    return Exhibit(header, rows, texts), size + ", of which these are the first" * (part.size < array.size)
