"""Numbers as regression tables print them: with stars, and with an error in parentheses beside or under each."""

import re
from typing import NamedTuple

from estimation.tables.cells import Row, tidy
from estimation.tables.numbers import is_missing, is_number

_LONGEST = 100  # characters
_AS_TEXT = re.compile(r'="([^"]*)"')
_PRINTED = re.compile(r"([^*()\[\]†]*+)([*†]*+) *+(?:\(([^()]*)\)|\[([^\[\]]*)\])?([*†]*)")
_LEGEND = re.compile(r'(=")?(notes?: *)?[*+†]+ ?p ?<', re.IGNORECASE)
_STATEMENT = re.compile(r"\bin (the )?(parenthes|brackets|square brackets)", re.IGNORECASE)
_RULE = re.compile(r"[-=_+|: ]{4,}")


class Printed(NamedTuple):
    value: str  # "" for an error that stands alone
    stars: str
    error: str | None


def unwrapped(cell: str) -> str:
    """esttab writes ="0.5", so that a spreadsheet shows the cell as it is."""
    return match[1] if cell.startswith('="') and (match := _AS_TEXT.fullmatch(cell.rstrip())) else cell


def printed(cell: str) -> Printed | None:
    """The parts of `0.066*** (0.004)`, `0.066***` or `(0.004)`. None for a plain number, or for anything else."""
    if (
        len(cell) > _LONGEST
        or not any(mark in cell for mark in "*([†")
        or not (match := _PRINTED.fullmatch(tidy(cell)))
    ):
        return None
    value, error = match[1].strip(), match[4] if match[3] is None else match[3]
    if (value and not is_number(value)) or not (is_number(error) or is_missing(error) if error else value):
        return None
    return Printed(value, match[2] + match[5], error)


def is_figure(cell: str) -> bool:
    """Whether the cell is a number, plain or printed."""
    return is_number(cell) or bool((parts := printed(cell)) and parts.value)


def is_error(cell: str) -> bool:
    return (parts := printed(cell)) is not None and not parts.value


def is_statement(text: str) -> bool:
    """Whether the text says what stands in parentheses."""
    return _STATEMENT.search(text) is not None


def is_furniture(cells: list[str]) -> bool:
    """Whether the row is a rule, the legend of the stars, or a sentence on what stands in parentheses."""
    text = tidy(" ".join(cells[:50]))[:1000]
    if any(map(is_figure, cells)):  # as in a legend that has been split at its spaces: * p < 0.05
        return bool(_LEGEND.match(text)) and "<" not in cells[0]
    return bool(_RULE.fullmatch(text) or _LEGEND.match(text) or is_statement(text))


def with_errors_joined(rows: list[Row], header: list[str], delimiter: str) -> list[Row]:
    """The rows, with each error that has a row or an unheaded cell to itself put into the cell of its value.

    Under esttab's heading `b/se`, such an error has no parentheses.
    """
    joined: list[Row] = []
    stacked = {j for j, cell in enumerate(header) if re.fullmatch(r"b/\w+", tidy(cell))}
    for line, cells in rows:
        is_short = delimiter == " " and len(cells) == len(stacked)
        if stacked and joined and (is_short or not tidy(cells[0])):
            cells = [
                f"({cell})" if (is_short or j in stacked) and is_number(cell) else cell for j, cell in enumerate(cells)
            ]
        if "(" in (text := "".join(cells)) or "[" in text:
            if joined and (under := _joined_under(joined[-1][1], cells, delimiter)):
                joined[-1] = joined[-1][0], under
                continue
            cells = _joined_beside(cells, header, delimiter)
        joined.append((line, cells))
    return joined


def _takes_an_error(cell: str) -> bool:
    return is_number(cell) or bool((parts := printed(cell)) and parts.error is None)


def _joined_under(above: list[str], cells: list[str], delimiter: str) -> list[str] | None:
    if sum(bool(tidy(cell)) for cell in above) < 2:  # in one column of numbers, (3) may be an accountant's -3
        return None
    if delimiter == " ":  # the gaps do not show, so there must be an error for every number
        places = [j for j, cell in enumerate(above) if is_figure(cell)]
        errors = dict(zip(places, cells, strict=True)) if len(places) == len(cells) else {}
    else:
        errors = {j: cell for j, cell in enumerate(cells) if tidy(cell)}
    if not errors or not all(j < len(above) and is_error(e) and _takes_an_error(above[j]) for j, e in errors.items()):
        return None
    return [f"{cell} {errors[j]}" if j in errors else cell for j, cell in enumerate(above)]


def _joined_beside(cells: list[str], header: list[str], delimiter: str) -> list[str]:
    joined: list[str] = []
    spare, first_headed = len(cells) - len(header), next((j for j, cell in enumerate(header) if tidy(cell)), 0)
    for j, cell in enumerate(cells):
        is_unheaded = spare > 0 if delimiter == " " else j >= len(header) or not tidy(header[j])
        if is_unheaded and j > first_headed and is_error(cell) and _takes_an_error(joined[-1]):
            joined[-1] += f" {cell}"
            joined += [""] * (delimiter != " " and j < len(header))
            spare -= 1
        else:
            joined.append(cell)
    return joined
