"""Numbers as people write them. A table has one decimal mark, and its own cells must show which."""

import math
import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import orjson

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.tables.cells import SPREADSHEET_ERROR, StoredNumber, UncomputedFormula, shown, tidy

_MISSING = frozenset({"", ".", "na", "n/a", "nan", "<na>", "null", "none", "missing"})
_TYPOGRAPHY = str.maketrans("−–‐‑‒﹣－’０１２３４５６７８９．％＋", "-------'0123456789.%+")
_NUMBER = re.compile(r"([+-]?) ?([0-9.,][0-9.,' ]*+)(?:[eEdD]([+-]?[0-9]{1,4}))? ?(%?)")
_DECIMAL = re.compile(r"([0-9]*)(?:([.,])([0-9]*))?")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)([.,])([0-9]*))?")
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


def is_missing(cell: str) -> bool:
    return tidy(cell).casefold() in _MISSING


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(tidy(cell).translate(_TYPOGRAPHY)) is not None and any(map(str.isdigit, cell))


def is_number(cell: str) -> bool:
    """Stricter than `looks_numeric`: whether the cell is one number, under one decimal mark or the other."""
    if isinstance(cell, StoredNumber):
        return True
    number = _NUMBER.fullmatch(tidy(cell).translate(_TYPOGRAPHY))
    digits = number[2].rstrip() if number else ""
    return digits.strip(".,") != "" and bool(_DECIMAL.fullmatch(digits) or _GROUPED.fullmatch(digits))


class NumberReader:
    """Reads the numeric cells of one table. Its readings hold only once `finish` has accepted them.

    `1,234` is read as 1.234, and stands if another cell, such as `0,5`, proves that the comma is the decimal mark.
    So is `1.234`, which needs such proof only in a file with semicolons, where it may be a German thousand.
    """

    def __init__(self, delimiter: str) -> None:
        self._needs_proof = ",." if delimiter == ";" else ","
        # The first cell of each kind, with its place.
        self._proofs: dict[str, tuple[str, str]] = {}
        self._doubts: dict[str, tuple[str, str]] = {}
        self._percentages: dict[str, tuple[str, str]] = {}
        self._plain: dict[str, tuple[str, str]] = {}

    def read(self, cell: str, place: str, unit: str = "") -> float:
        """NaN for a missing value. Cells with the same `unit` must be percentages all, or none."""
        if isinstance(cell, StoredNumber):
            value, percent = float(cell), False
        elif is_missing(cell) and not isinstance(cell, UncomputedFormula):
            return math.nan
        else:
            value, percent = self._parse(cell, place)
        if not math.isfinite(value):
            raise InputError(f"{place}: {shown(cell)} is not a finite number.")
        (self._percentages if percent else self._plain).setdefault(unit, (place, cell))
        return value

    def read_many(self, cells: list[str], place: Callable[[int], str]) -> Array:
        """The same as `read` on each cell, and many times faster on a long run of ordinary numbers."""
        if (values := self._read_ordinary(cells)) is not None:
            self._plain.setdefault("", (place(0), cells[0]))
            return values
        return np.array([self.read(cell, place(i)) if cell else math.nan for i, cell in enumerate(cells)])

    def finish(self) -> None:
        """Refuse the table if its cells contradict each other or leave a reading in doubt."""
        for mark, (place, cell) in self._doubts.items():
            if mark not in self._proofs and (mark in self._needs_proof or _OTHER_MARK[mark] in self._proofs):
                text, decimal = tidy(cell), next(iter(self._proofs), ".")
                raise InputError(
                    f"{place}: {shown(cell)} is ambiguous: the {_MARK_NAMES[mark]} may mark thousands or decimals. "
                    f"Write {text.replace(mark, '')} or {text.replace(mark, decimal).removesuffix('%')}0."
                )
        if len(self._proofs) > 1:
            (mark, (first_place, first)), (_, (place, cell)) = self._proofs.items()
            raise InputError(
                f"{place}: {shown(cell)} does not use the decimal {_MARK_NAMES[mark]}, as {shown(first)} does "
                f"({first_place}). Use one decimal mark throughout."
            )
        for unit, (place, cell) in self._percentages.items():
            if unit in self._plain:
                raise InputError(
                    f"{place}: {shown(cell)} is a percentage among plain numbers such as "
                    f"{shown(self._plain[unit][1])}. Write it without %, in the same units as they are."
                )

    def _parse(self, cell: str, place: str) -> tuple[float, bool]:
        number = _NUMBER.fullmatch(tidy(cell).translate(_TYPOGRAPHY))
        if number is None:
            raise InputError(f"{place}: {_why_not_a_number(cell)}")
        sign, digits, exponent, percent = number.groups()
        decimal, grouped = _DECIMAL.fullmatch(digits := digits.rstrip()), _GROUPED.fullmatch(digits)
        if decimal and (decimal[1] or decimal[3]):
            whole, mark, fraction = decimal.groups()
        elif grouped:
            whole, fraction = grouped[1].replace(grouped[2], ""), grouped[4]
            mark = grouped[3] or _OTHER_MARK.get(grouped[2])
        else:
            raise InputError(f"{place}: {_why_not_a_number(cell)}")
        if mark:
            (self._doubts if decimal and grouped and not exponent else self._proofs).setdefault(mark, (place, cell))
        return float(f"{sign}{whole}.{fraction or 0}e{int(exponent or 0) - 2 * len(percent)}"), bool(percent)

    def _read_ordinary(self, cells: list[str]) -> Array | None:
        """The values, if all cells are plain numbers that add nothing to what is known about the decimal mark."""
        mark = next(iter(self._proofs), "")
        text = ";".join(cells)
        if not text.isascii() or text.encode().translate(None, f"0123456789eE+-; {mark}".encode()):
            return None
        text = text.replace(",", ".")
        values = None
        with suppress(ValueError):
            try:
                values = np.array(orjson.loads(f"[{text.replace(';', ',')}]"), float)
            except ValueError:  # .5 and +1 are numbers, but not in JSON
                values = np.array(text.split(";"), float)
        return values if values is not None and 0 < len(values) == len(cells) and np.isfinite(values).all() else None


def _why_not_a_number(cell: str) -> str:
    text = tidy(cell)
    if isinstance(cell, UncomputedFormula):
        return f"the formula {shown(cell)} has no stored result. Open the workbook in a spreadsheet and save it."
    if SPREADSHEET_ERROR.fullmatch(text):
        return f"{shown(text)} is a spreadsheet's error, not a number. Mend the formula and save the file again."
    if text.startswith("="):
        cure = "Formulas are not computed: write the result."
    elif re.fullmatch(r"\(.*\)", text):
        cure = "Parentheses may mean a negative number or a standard error: write it without them."
    elif re.match(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2}|\d\d?-[A-Z][a-z]{2}$", text):
        cure = "A spreadsheet may have turned it into a date: format the cell as a number and type it again."
    elif text.endswith("]"):
        cure = 'If it is the end of a name with a comma, put that name in quotes: "wage[young,renter]".'
    else:
        cure = "Write a plain number such as -0.25 or 1.5e-3, without units or notes."
    return f"{shown(text)} is not a number. {cure}"
