"""The failures that callers can tell apart."""

from collections.abc import Iterable
from difflib import get_close_matches


class Infeasible(Exception):
    """Raise this in a model that has no solution at the given parameters, with the reason as its message."""


class InputError(ValueError):
    """A spec, table, flag or path cannot be used. The message names the cause and the cure."""


class RunError(RuntimeError):
    """The input was valid, but the run could not produce an estimate."""


def suggestion(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to a mistyped one, or else lists the first few."""
    names = list(valid)
    folded = {candidate.casefold(): candidate for candidate in names}
    if nearest := get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not names:
        return "There are none to choose from."
    more = f", and {len(names) - 12} more" if len(names) > 12 else ""
    return f"Choose from: {', '.join(names[:12])}{more}."
