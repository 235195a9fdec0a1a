"""Rows of delimited text, read and written.

The standard `csv` reader either refuses padding around quotes or lets a stray quote swallow the following rows in
silence, and its limit on a cell's size is global. Hence this small one.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from estimation.errors import InputError
from estimation.limits import MAX_TABLE_COLUMNS, MAX_TABLE_ROWS
from estimation.tables.atomic import draft_of
from estimation.tables.cells import Row, escape

_QUOTED = r'"((?:[^"]++|"")*+)"'
_EMPTY_LINES = re.compile(r"[\r\n]+")


class UnpairedQuote(InputError):
    """A fault in the file, or a sign that it is being split at the wrong delimiter."""


def split_rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    """Every row of the text but empty lines, one at a time. The delimiter " " is any run of spaces and tabs."""
    text = text.replace("\t", " ") if delimiter == " " else text
    gap = "" if delimiter == " " else "[ \xa0]*+" if delimiter == "\t" else "[ \t\xa0]*+"
    stop = r" ++(?![\r\n]|\Z)" if delimiter == " " else re.escape(delimiter)
    end = rf"(?:({stop})| *+(?:\r\n?|\n|\Z))"
    cell = re.compile(rf'(?:{gap}{_QUOTED}{gap}|(?!{gap}")([^{re.escape(delimiter)}\r\n]*+)){end}')
    position, line = 0, 1
    newline = line_end = -1
    while position < len(text):
        if text[position] in "\r\n" and (empty := _EMPTY_LINES.match(text, position)):
            line, position = line + len(empty[0]) - empty[0].count("\r\n"), empty.end()
            continue
        if line > MAX_TABLE_ROWS:
            raise InputError(f"{source} has more than {MAX_TABLE_ROWS:,} lines, which is the limit for a table.")
        first_line = line
        cells: list[str] = []
        while len(cells) <= MAX_TABLE_COLUMNS:
            if newline < position:
                newline = _find(text, "\n", position, len(text))
            if line_end < position:
                line_end = _find(text, "\r", position, newline)
            if delimiter != " " and text.find('"', position, line_end) < 0:
                cells += text[position:line_end].split(delimiter, MAX_TABLE_COLUMNS)
                position = line_end + (2 if text.startswith("\r\n", line_end) else 1)
                break
            if not (match := cell.match(text, position)):
                raise UnpairedQuote(
                    f"{source}, line {line}: a cell opens with a quote but does not end with one. "
                    'Close the quote; inside quotes, write " as "".'
                )
            quoted, bare, more = match.groups()
            if quoted is not None:
                cells.append(quoted.replace('""', '"'))
                line += quoted.count("\n") + quoted.count("\r") - quoted.count("\r\n")
            elif bare or delimiter != " ":
                cells.append(bare)
            position = match.end()
            if not more:
                break
        if len(cells) > MAX_TABLE_COLUMNS:
            raise InputError(f"{source}, line {first_line}: more than {MAX_TABLE_COLUMNS:,} columns, the limit.")
        yield first_line, cells
        line += 1


def _find(text: str, character: str, start: int, stop: int) -> int:
    found = text.find(character, start, stop)
    return stop if found < 0 else found


def quote(text: str) -> str:
    """Text as one cell of a comma-separated file, which no spreadsheet will run or split."""
    cell = escape(text)
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[",;|#\x00-\x1f]', cell) else cell


def write_lines(path: Path, lines: Iterable[str], texts: Iterable[str]) -> None:
    """Replace the file in one step. Unless its `texts` are plain, a byte-order mark tells Excel that it is UTF-8."""
    plain = all(text.isascii() and text.isprintable() for text in texts)
    with draft_of(path) as draft, draft.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
        file.writelines(line + "\n" for line in lines)
