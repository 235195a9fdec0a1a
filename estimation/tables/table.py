"""Finds the table in a file: its format, delimiter or sheet, and its header among any titles."""

import re
import stat
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

from estimation.errors import InputError
from estimation.limits import MAX_TABLE_BYTES, MAX_TITLE_ROWS, MB
from estimation.tables.cells import Row, heading_of, tidy
from estimation.tables.delimited import UnpairedQuote, split_rows
from estimation.tables.encoding import decode
from estimation.tables.workbook import sheets

_DECLARED_DELIMITER = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "a compressed file",
    b"\x93NUMPY": "a NumPy file",
    b"<stata_dta>": "a Stata data set",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
}


@dataclass(frozen=True)
class Table:
    """A header and the rows below it that are not empty. The rows can be gone through once."""

    source: str  # "targets.csv", or "targets.xlsx, sheet 'Data'"
    delimiter: str  # "" for a workbook
    header_line: int
    header: list[str]
    rows: Iterator[Row]

    def place(self, line: int) -> str:
        return f"{self.source}, {'line' if self.delimiter else 'row'} {line}"


def open_table(path: Path, expected: Collection[str], max_bytes: int = MAX_TABLE_BYTES) -> Table:
    """The table whose header holds the most of the `expected` names; failing any, the likeliest, for a message."""
    data = _contents(path, max_bytes)
    headings = {heading_of(name) for name in expected} - {""}
    if data.startswith(b"PK\x03\x04"):
        return _in_workbook(data, path.name, headings)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"{path.name} is {kind}. Save the table as CSV, TSV or .xlsx.")
    return _in_text(decode(data, path.name), path.name, headings)


def _contents(path: Path, max_bytes: int) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is a folder or a device, not a table. Name a CSV, TSV or .xlsx file.")
        if status.st_size > max_bytes:
            raise InputError(
                f"{path.name} has {status.st_size / MB:,.0f} MB, and the limit for this table is {max_bytes // MB} MB."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _in_text(text: str, source: str, headings: set[str]) -> Table:
    declared = _DECLARED_DELIMITER.match(text)
    if declared:
        text = text[declared.end() :]
    readers = {mark: partial(split_rows, text, mark, source) for mark in (declared[1] if declared else ",;\t| ")}
    found: dict[str, tuple[int, int, int]] = {}
    for mark, rows in readers.items():
        matches = max((header[0] for header in found.values()), default=0)
        # Titles are made of words, so spaces are delimiters only if they find a name and nothing else does.
        if matches == len(headings) > 1 or (mark == " " and matches):
            break
        header = _best_header(rows, headings)
        if mark != " " or header[0] or not found:
            found[mark] = header
    delimiter = max(found, key=lambda mark: found[mark][:2])
    return _table(source, delimiter, readers[delimiter], found[delimiter][2])


def _in_workbook(data: bytes, source: str, headings: set[str]) -> Table:
    readers = sheets(data, source)
    found = {name: _best_header(rows, headings) for name, rows in readers.items()}
    if not found:
        raise InputError(f"{source} has no visible sheet.")
    best = max(found, key=lambda name: found[name][:2])
    rivals = [name for name, (matches, _, _) in found.items() if matches == found[best][0] > 0]
    if len(rivals) > 1:
        raise InputError(
            f"{source}: sheets '{rivals[0]}' and '{rivals[1]}' both look like this table. "
            "Hide the one that is not meant, or save the other in a file of its own."
        )
    return _table(f"{source}, sheet '{best}'", "", readers[best], found[best][2])


def _filled(rows: Iterator[Row]) -> Iterator[Row]:
    return (row for row in rows if any(map(tidy, filter(None, row[1]))))


def _best_header(rows: Callable[[], Iterator[Row]], headings: set[str]) -> tuple[int, int, int]:
    """Among the first rows, the likeliest header: how many expected names it has, its filled cells, and its line."""
    best = (0, 0, 0)
    with suppress(UnpairedQuote):  # if the delimiter is right, it is raised again when the rows are read
        for line, cells in islice(_filled(rows()), MAX_TITLE_ROWS + 1):
            names = [name for name in map(heading_of, filter(None, cells)) if name]
            matches = len(headings.intersection(names))
            # With no name to go by, the header is the first row of several cells.
            if matches > best[0] or (best[0] == 0 and best[1] < min(len(names), 2)):
                best = (matches, len(names), line)
            if matches == len(headings) > 0:
                break
    return best


def _table(source: str, delimiter: str, rows: Callable[[], Iterator[Row]], header_line: int) -> Table:
    remaining = _filled(rows())
    for line, cells in remaining:
        if line >= header_line:
            return Table(source, delimiter, line, cells, remaining)
    raise InputError(f"{source} is empty. It needs a header, and a row below it.")
