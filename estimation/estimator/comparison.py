"""Whether two evaluations of one point agree. Every check that evaluates a point again is judged here."""

from collections.abc import Collection, Iterable, Mapping
from math import inf, isnan, nan
from typing import Protocol

import numpy as np

from estimation.arrays import Array
from estimation.model.evaluation import Status

# Relative tolerances.
ROUNDING = 1e-9  # threads may add the same numbers in another order
OTHER_MACHINE = 1e-6  # by this much a solver may end elsewhere on another CPU

NEAR_ZERO = 1e-3  # of a moment's largest size, or of 1 if that is less
STATUS = ""  # stands among the moments' names for the way in which an evaluation ended


class Outcome(Protocol):
    """An Evaluation or a Trial."""

    @property
    def status(self) -> Status: ...

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def moments(self) -> Array: ...


def _named(outcome: Outcome) -> dict[str, float]:
    names: Iterable[str] = outcome.names
    if len(outcome.names) != len(outcome.moments):
        size = round(len(outcome.moments) ** 0.5)
        rows = outcome.names or range(size)
        names = (f"covariance[{row}, {column}]" for row in rows for column in rows)
    return dict(zip(names, outcome.moments.tolist(), strict=True))


def least_sizes(outcomes: Iterable[Outcome]) -> dict[str, float]:
    """For each moment, the size below which it counts as zero: fitted to a target of 0, it has no digits to compare."""
    largest: dict[str, float] = {}
    for outcome in outcomes:
        for name, value in _named(outcome).items():
            largest[name] = float(np.fmax(largest.get(name, 0.0), abs(value)))
    return {name: NEAR_ZERO * min(size, 1.0) for name, size in largest.items()}


def gaps(before: Outcome, after: Outcome, least: Mapping[str, float] = {}) -> dict[str, float]:
    """The relative difference of each moment that has any. It is infinite where only one of the two is finite."""
    if before.status != after.status:
        return {STATUS: inf}
    old, new, found = _named(before), _named(after), {}
    for name in old | new:
        a, b = old.get(name, nan), new.get(name, nan)
        if isnan(a) != isnan(b):
            found[name] = inf
        elif not isnan(a) and a != b:
            found[name] = abs(a - b) / max(abs(a), abs(b), least.get(name, 0.0))
    return found


def in_words(before: Outcome, after: Outcome, name: str) -> str:
    if name == STATUS:
        return f"it ended as '{before.status}' and then as '{after.status}'"
    return f"'{name}' was {_named(before).get(name, nan):.10g} and then {_named(after).get(name, nan):.10g}"


def difference(
    before: Outcome, after: Outcome, tolerance: float, names: Collection[str] = (), least: Mapping[str, float] = {}
) -> str:
    """The largest difference beyond the tolerance, in words; empty if there is none. With `names`, only those count."""
    found = {name: gap for name, gap in gaps(before, after, least).items() if not names or name in (STATUS, *names)}
    if max(found.values(), default=0.0) <= tolerance:
        return ""
    return in_words(before, after, max(found, key=found.__getitem__))
