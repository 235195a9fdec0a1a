"""Rows of an Excel workbook: the values that it stores. No formula or macro is run."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from estimation.errors import InputError, suggestion
from estimation.limits import (
    MAX_TABLE_COLUMNS,
    MAX_TABLE_ROWS,
    MAX_WORKBOOK_BYTES,
    MAX_WORKBOOK_CELLS,
    MAX_WORKBOOK_PART_BYTES,
    MB,
)
from estimation.private_names import UnsupportedVersion
from estimation.tables.cells import Row, StoredNumber, UncomputedFormula
from estimation.tables.libraries import reading

_ROW_END = re.compile(rb"</(?:\w{1,9}:)?row>")
_FORMULA = re.compile(rb"<(?:\w{1,9}:)?f[ >/]")
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})([0-9]{1,7}):[A-Z]{1,3}([0-9]{1,7})"')
_NEVER_OPENED = re.compile(r"xl/(media|embeddings|pivotCache|model)/|xl/calcChain\.xml$")
_MAX_PACKING = 200  # real sheets pack 5 to 30 times


@dataclass
class _Features:
    """What openpyxl does not tell when it streams a sheet."""

    has_formulas: bool = False
    wants_recalculation: bool = False
    merges: dict[tuple[str, str, int], int] = field(default_factory=dict)  # (part, column, first row) -> last row


def sheets(data: bytes, source: str, wanted: str | None) -> dict[str, Callable[[], Iterator[Row]]]:
    """For the sheet that is `wanted`, or else for each visible one, by name: a function that goes through its rows."""
    import openpyxl

    with reading(source, "an Excel workbook"):
        features = _inspect(zipfile.ZipFile(io.BytesIO(data)), source)
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        values = load(io.BytesIO(data), data_only=True)
        formulas = load(io.BytesIO(data)) if features.has_formulas else None
        found: dict[str, Callable[[], Iterator[Row]]] = {
            sheet.title: partial(_rows, sheet, formulas[sheet.title] if formulas else None, features, source)
            for sheet in values.worksheets
            if (sheet.sheet_state == "visible" if wanted is None else sheet.title.casefold() == wanted.casefold())
        }
    if not found and wanted is not None:
        raise InputError(f"{source} has no sheet '{wanted}'. {suggestion(wanted, values.sheetnames)}")
    if not found:
        raise InputError(f"{source} has no visible sheet.")
    return found


def _inspect(archive: zipfile.ZipFile, source: str) -> _Features:
    """Refuse a workbook too large to unpack, and note its features on the way."""

    def too_large(what: str) -> InputError:
        return InputError(f"{source} is too large to open: {what}. Save the table alone, as CSV.")

    parts = archive.infolist()
    if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
        raise too_large(f"unpacked, it is above the limit of {MAX_WORKBOOK_BYTES // MB} MB")
    features = _Features()
    for part in parts:
        if part.file_size > max(MB, _MAX_PACKING * part.compress_size):
            raise too_large(f"a part of it unpacks to more than {_MAX_PACKING} times its size")
        if _NEVER_OPENED.match(part.filename):
            continue
        is_sheet = part.filename.startswith("xl/worksheets/")
        held, tail = 0, b""
        with archive.open(part) as file:
            while chunk := file.read(MB):
                text, tail = tail + chunk, chunk[-64:]
                held = 0 if is_sheet and _ROW_END.search(text) else held + len(chunk)
                if held > MAX_WORKBOOK_PART_BYTES:
                    raise too_large(f"a row, its styles or its texts pass {MAX_WORKBOOK_PART_BYTES // MB} MB")
                if b"<!ENTITY" in text.replace(b"\0", b""):
                    raise InputError(f"{source} defines XML entities, as no spreadsheet does. Save it again as .xlsx.")
                features.has_formulas |= is_sheet and _FORMULA.search(text) is not None
                features.wants_recalculation |= b'fullCalcOnLoad="1"' in text
                for column, first, last in _MERGE.findall(text):
                    features.merges[part.filename, column.decode(), int(first)] = int(last)
    return features


def _rows(sheet: Any, formulas: Any, features: _Features, source: str) -> Iterator[Row]:
    views = [sheet] if formulas is None else [sheet, formulas]
    for view in views:
        view.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    pairs = enumerate(zip(*(view.iter_rows() for view in views), strict=True), 1)
    filled = ((number, pair[0], pair[-1]) for number, pair in pairs if pair[0] or number > MAX_TABLE_ROWS)
    merged: dict[int, tuple[int, str]] = {}  # column -> (last row, number)
    total = 0
    while True:
        with reading(source, "an Excel workbook"):
            if (row := next(filled, None)) is None:
                return
            number, stored, written = row
            total += len(stored) + len(merged)
            if len(stored) > MAX_TABLE_COLUMNS or total > MAX_WORKBOOK_CELLS or number > MAX_TABLE_ROWS:
                raise InputError(
                    f"{source}, row {number}: the sheet passes the limit of {MAX_TABLE_ROWS:,} rows, "
                    f"{MAX_TABLE_COLUMNS:,} columns or {MAX_WORKBOOK_CELLS:,} cells. Save the table alone, as CSV."
                )
            cells = [_cell(*both, features.wants_recalculation) for both in zip(stored, written, strict=True)]
            # A number merged down several rows, such as one weight for a group, is stored only in the first.
            merged = {j: merge for j, merge in merged.items() if merge[0] >= number}
            for j, (_, cell) in merged.items():
                cells += [""] * (j + 1 - len(cells))
                cells[j] = cell
            for j, cell in enumerate(cells if features.merges else ()):
                if j not in merged and isinstance(cell, StoredNumber):
                    start = (_part_of(sheet), stored[j].column_letter, number)
                    merged[j] = (features.merges.get(start, number), cell)
        yield number, cells


def _part_of(sheet: Any) -> str:
    """The sheet's file within the workbook."""
    if not hasattr(sheet, "_worksheet_path"):
        raise UnsupportedVersion("openpyxl", "_worksheet_path", "to read merged cells")
    return str(sheet._worksheet_path)


def _cell(cell: Any, written: Any, stale: bool) -> str:
    value = cell.value
    # Libraries that write workbooks cannot calculate: they store no result, or a 0 and a request to recalculate.
    if written.data_type == "f" and ((value is None and cell.data_type != "str") or (stale and value == 0)):
        return UncomputedFormula(written.value if isinstance(written.value, str) else "=...")
    if value is None:
        return ""
    if type(value) in (int, float):
        return StoredNumber(repr(value))
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")
