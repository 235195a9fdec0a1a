"""Numbers with as many digits as their standard errors support."""

import math
from collections.abc import Callable

Writer = Callable[[float | None], str]

MOST_DIGITS = 10
ROUNDING = 1e-10  # a relative size below which a number is taken for rounding error


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def writer(size: float | None, se: float | None = None, digits: int = 4) -> Writer:
    """Writes numbers of about this size, all to the same decimal place. What is not known is left empty.

    That place is the second digit of the standard error. Without an error, `size` gets `digits` digits.
    """
    size = size or se or 1.0
    top = _magnitude(max(abs(size), se or 0.0))
    last = top - digits + 1
    if se and se > ROUNDING * abs(size):
        last = max(_magnitude(se) - 1, top - MOST_DIGITS + 1)

    def write(value: float | None) -> str:
        if value is None or not math.isfinite(value):
            return ""
        if -5 < top < 9 and abs(value) < 1e12:
            return f"{value:z,.{max(-last, 0)}f}"
        if not value:
            return "0"
        mantissa, exponent = f"{value:.{min(max(_magnitude(value) - last, 1), MOST_DIGITS)}e}".split("e")
        return f"{mantissa}e{int(exponent)}"

    return write


def rounded(value: float | None, digits: int = 4) -> str:
    return "0" if value == 0 else writer(value if value and math.isfinite(value) else None, None, digits)(value)


def error(write: Writer, se: float | None) -> str:
    """A standard error in brackets. One that is too small for the writer's last place does not pass for zero."""
    if se is None:
        return ""
    return f"({write(se) if write(se).strip('0.') else rounded(se, 2)})"


def interval(write: Writer, ends: list[float] | None) -> str:
    return f"[{write(ends[0])}, {write(ends[1])}]" if ends else ""


def percent(share: float | None) -> str:
    return "" if share is None else f"{share:z.1%}"
