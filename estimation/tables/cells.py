"""Text in a cell: how it is tidied when read, and protected when written."""

import re
import unicodedata

Row = tuple[int, list[str]]  # a line number, and the cells that start on that line

SPREADSHEET_ERROR = re.compile(
    r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|ERROR!|WERT!|BEZUG!|ZAHL!|NV|VALEUR!|##+)|Err:\d{3}"
)
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_SPECIAL_SPACES = "\u00a0\u2007\u2009\u202f"
_INVISIBLE = "\u00ad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"
_HEADING_LENGTH = 1000  # beyond this a cell is no heading, and folding all of it could take seconds


class StoredNumber(str):
    """A cell that a workbook or a DataFrame holds as a number, so that its decimal mark is not in doubt."""


class UncomputedFormula(str):
    """A workbook's formula that was saved without its result."""


def tidy(cell: str) -> str:
    """The cell without padding or invisible characters, with plain spaces and composed accents."""
    if cell.isascii():
        return cell.strip()
    for character in _SPECIAL_SPACES + _INVISIBLE:
        cell = cell.replace(character, " " if character in _SPECIAL_SPACES else "")
    return unicodedata.normalize("NFC", cell).strip()


def escape(text: str) -> str:
    """Text for a CSV cell, with an apostrophe in front if a spreadsheet would run it or our reader would alter it."""
    return "'" + text if _needs_escape(text) else text


def unescape(cell: str) -> str:
    """The text that `escape` was given. An apostrophe that `escape` would not have added is kept."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell) else cell


def _needs_escape(text: str) -> bool:
    bare = text.lstrip("'")
    return bare.startswith(_FORMULA_STARTS) or tidy(bare) != bare or SPREADSHEET_ERROR.fullmatch(bare) is not None


def text_of(cell: str) -> str:
    """What a text cell says: verbatim if it was escaped, else tidied."""
    text = unescape(cell)
    return tidy(cell) if len(text) == len(cell) else text


def heading_of(cell: str) -> str:
    """The form in which headers are compared: letter case, padding and the kind of word gap do not count."""
    return "_".join(tidy(unescape(cell))[:_HEADING_LENGTH].casefold().split())


def shown(cell: str) -> str:
    """The cell in quotes for a message, cut short and with control characters spelt out."""
    return repr(str(cell) if len(cell) <= 60 else cell[:57] + "...")


def abridged(items: list[str]) -> str:
    """The first few and the last, for a message."""
    return ", ".join(items if len(items) <= 6 else [*items[:4], "...", items[-1]])
