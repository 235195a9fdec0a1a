"""Rows of an Excel workbook: the values that it stores. No formula or macro is run."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from estimation.errors import InputError
from estimation.problem.limits import (
    MAX_TABLE_COLUMNS,
    MAX_TABLE_ROWS,
    MAX_WORKBOOK_BYTES,
    MAX_WORKBOOK_CELLS,
    MAX_WORKBOOK_PART_BYTES,
    MB,
)
from estimation.problem.tables.cells import Row, StoredNumber, UncomputedFormula

_ROW_END = re.compile(rb"</(?:\w{1,9}:)?row>")
_FORMULA = re.compile(rb"<(?:\w{1,9}:)?f[ >/]")
_NEVER_OPENED = re.compile(r"xl/(media|embeddings|pivotCache|model)/|xl/calcChain\.xml$")
_MAX_PACKING = 200  # real sheets pack 5 to 30 times


def sheets(data: bytes, source: str) -> dict[str, Callable[[], Iterator[Row]]]:
    """For each visible sheet, by name, a function that goes through its rows."""
    import openpyxl

    with _reading(source):
        has_formulas, stale = _inspect(zipfile.ZipFile(io.BytesIO(data)), source)
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        values = load(io.BytesIO(data), data_only=True)
        formulas = load(io.BytesIO(data)) if has_formulas else None
        return {
            sheet.title: partial(_rows, sheet, formulas[sheet.title] if formulas else None, stale, source)
            for sheet in values.worksheets
            if sheet.sheet_state == "visible"
        }


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not use
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise anything from zipfile, zlib, the XML parser or openpyxl
        raise InputError(
            f"{source} is damaged or is not an Excel workbook ({error!s:.100}). Save it again as .xlsx or CSV."
        ) from None


def _inspect(archive: zipfile.ZipFile, source: str) -> tuple[bool, bool]:
    """Refuse a workbook too large to unpack. Say whether it has formulas, and whether it asks to be recalculated."""

    def too_large(what: str) -> InputError:
        return InputError(f"{source} is too large to open: {what}. Save the table alone, as CSV.")

    parts = archive.infolist()
    if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
        raise too_large(f"unpacked, it is above the limit of {MAX_WORKBOOK_BYTES // MB} MB")
    has_formulas = stale = False
    for part in parts:
        if part.file_size > max(MB, _MAX_PACKING * part.compress_size):
            raise too_large(f"a part of it unpacks to more than {_MAX_PACKING} times its size")
        if _NEVER_OPENED.match(part.filename):
            continue
        is_sheet = part.filename.startswith("xl/worksheets/")
        held, tail = 0, b""
        with archive.open(part) as file:
            while chunk := file.read(MB):
                text, tail = tail + chunk, chunk[-32:]
                held = 0 if is_sheet and _ROW_END.search(text) else held + len(chunk)
                if held > MAX_WORKBOOK_PART_BYTES:
                    raise too_large(f"a row, its styles or its texts pass {MAX_WORKBOOK_PART_BYTES // MB} MB")
                if b"<!ENTITY" in text.replace(b"\0", b""):
                    raise InputError(f"{source} defines XML entities, as no spreadsheet does. Save it again as .xlsx.")
                has_formulas |= is_sheet and _FORMULA.search(text) is not None
                stale |= b'fullCalcOnLoad="1"' in text
    return has_formulas, stale


def _rows(sheet: Any, formulas: Any, stale: bool, source: str) -> Iterator[Row]:
    streams = []
    for view in (sheet, formulas):
        if view is not None:
            view.reset_dimensions()  # some programs record a wrong size, which would cut the table short
            streams.append(view.iter_rows())
    pairs = zip(*streams, strict=True)
    count = 0
    for number in range(1, MAX_TABLE_ROWS + 2):
        with _reading(source):
            if (pair := next(pairs, None)) is None:
                return
            count += len(pair[0])
            if len(pair[0]) > MAX_TABLE_COLUMNS or count > MAX_WORKBOOK_CELLS or number > MAX_TABLE_ROWS:
                raise InputError(
                    f"{source}, row {number}: the sheet passes the limit of {MAX_TABLE_ROWS:,} rows, "
                    f"{MAX_TABLE_COLUMNS:,} columns or {MAX_WORKBOOK_CELLS:,} cells. Save the table alone, as CSV."
                )
            cells = [_cell(cell, written, stale) for cell, written in zip(pair[0], pair[-1], strict=True)]
        yield number, cells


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
