"""The model's parameters, free and fixed. This is the one place where names become positions in an array."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.problem.constraints import linear_constraints
from estimation.problem.space import Focus, Space


@dataclass(frozen=True)
class Free:
    lower: float
    upper: float
    start: float | None = None
    log: bool = False


@dataclass(frozen=True, eq=False)
class Parameters:
    """`values` are arrays over all the parameters in the spec's order; `x` are arrays over the free ones."""

    entries: Mapping[str, Free | float]
    constraints: tuple[str, ...] = ()
    constraint_places: tuple[str, ...] = ()
    focus: Mapping[str, Focus] = field(default_factory=dict)  # what a search found; no part of what the user asked

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.entries)

    @cached_property
    def free(self) -> dict[str, Free]:
        return {name: entry for name, entry in self.entries.items() if isinstance(entry, Free)}

    @cached_property
    def fixed(self) -> dict[str, float]:
        return {name: entry for name, entry in self.entries.items() if not isinstance(entry, Free)}

    @cached_property
    def is_free(self) -> NDArray[np.bool_]:
        return np.array([name in self.free for name in self.names], bool)

    @cached_property
    def space(self) -> Space:
        free = self.free.values()
        lower, upper = np.array([p.lower for p in free], float), np.array([p.upper for p in free], float)
        start = np.array([np.nan if p.start is None else p.start for p in free], float)
        A, b = np.zeros((0, len(free))), np.zeros(0)
        if self.constraints:
            place = self.constraint_places.__getitem__
            A, b = linear_constraints(self.constraints, list(self.free), self.fixed, lower, upper, place)
        return Space(tuple(self.free), lower, upper, np.array([p.log for p in free], bool), start, A, b, self.focus)

    def slack_slopes(self, name: str, x: Array) -> Array:
        """How the room that each constraint leaves at x, b - A x, grows with this fixed parameter."""
        space, value = self.space, self.fixed[name]

        def slack(text: str, change: float) -> Array:
            fixed = self.fixed | {name: value + change}
            A, b = linear_constraints([text], space.names, fixed, space.lower, space.upper)
            return b - A @ x

        step, slopes = 1e-7 * (abs(value) or 1.0), [np.zeros(0)]
        for text in self.constraints:
            if len(now := slack(text, 0.0)):
                try:
                    slopes.append((slack(text, step) - now) / step)
                except InputError:  # the chain also puts a ceiling on the fixed parameter, which is at it
                    slopes.append((now - slack(text, -step)) / step)
        return np.concatenate(slopes)

    def values(self, x: Array) -> Array:
        """Free parameters, shape (..., n), with the fixed ones put in their places."""
        values = np.empty((*x.shape[:-1], len(self.names)))
        values[..., self.is_free] = x
        values[..., ~self.is_free] = list(self.fixed.values())
        return values

    def x(self, values: Array) -> Array:
        return values[..., self.is_free]

    def fixing(self, values: Mapping[str, float]) -> "Parameters":
        """The same parameters with these held fixed, whether they were free, fixed or absent."""
        return replace(self, entries={**self.entries, **{name: float(value) for name, value in values.items()}})

    def starting_from(self, values: Mapping[str, float]) -> "Parameters":
        """The same parameters, where a free one without a start takes this value as its start, if within its bounds."""
        started = {
            name: replace(entry, start=float(values[name]))
            for name, entry in self.free.items()
            if entry.start is None and name in values and entry.lower <= values[name] <= entry.upper
        }
        return replace(self, entries={**self.entries, **started})
