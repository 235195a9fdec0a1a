"""Numbers, tables and paragraphs as plain text."""

import math
import re
import shutil
import textwrap
from collections.abc import Mapping, Sequence


def number(value: float | None, digits: int = 5) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def ranges(where: Mapping[str, Sequence[float]]) -> str:
    return " and ".join(f"{low:.4g} <= {name} <= {high:.4g}" for name, (low, high) in where.items())


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 172_800 else f"{seconds / 86_400:.0f} days"


def printable(text: str) -> str:
    """The text without control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: Sequence[int] = (0,)) -> str:
    """Aligned columns, text to the left and numbers to the right. A column with nothing in it is left out."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    kept = [i for i in range(len(header)) if i == 0 or any(row[i] not in ("", "-") for row in rows)]
    widths = {i: max(len(row[i]) for row in cells) for i in kept}
    cells.insert(1, ["-" * widths.get(i, 0) for i in range(len(header))])
    lines = ("  ".join((row[i].ljust if i in text_columns else row[i].rjust)(widths[i]) for i in kept) for row in cells)
    return "\n".join(line.rstrip() for line in lines)


def paragraph(text: str, first: str = "") -> str:
    width = min(shutil.get_terminal_size((110, 24)).columns, 110)
    return textwrap.fill(
        printable(text),
        width,
        initial_indent=first,
        subsequent_indent="  " * bool(first),
        break_long_words=False,
        break_on_hyphens=False,
    )
