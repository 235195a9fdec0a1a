"""The model's parameters, free and fixed. This is the one place where names become positions in an array."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isfinite
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array, named
from estimation.errors import InputError
from estimation.model.blocks import Block
from estimation.problem import correlations
from estimation.problem.constraints import Constraints, Variables, read_constraints
from estimation.problem.relations import Parser
from estimation.problem.space import Focus, Space

OPEN_REACH = 1e6  # an open side is searched this many of the start's sizes out,
OPEN_STARTS = 10  # and starts are drawn within this many


class Prior(NamedTuple):
    mean: float
    sd: float


@dataclass(frozen=True)
class Free:
    lower: float  # either may be infinite, if there is a start
    upper: float
    start: float | None = None
    log: bool = False
    prior: Prior | None = None

    @property
    def is_open(self) -> bool:
        return not (isfinite(self.lower) and isfinite(self.upper))

    @property
    def focus(self) -> Focus:
        """Of an open one: its finite bound or else its start, and the start's size."""
        assert self.start is not None
        anchor = next(filter(isfinite, (self.lower, self.upper)), self.start)
        return Focus(anchor, abs(self.start - anchor) or abs(self.start) or 1.0)

    def within(self, sizes: float = OPEN_REACH) -> tuple[float, float]:
        """Finite bounds: its own, with an open side so many sizes out."""
        if not self.is_open:
            return self.lower, self.upper
        anchor, size = self.focus
        return max(self.lower, anchor - sizes * size), min(self.upper, anchor + sizes * size)


@dataclass(frozen=True, eq=False)
class Parameters:
    """`values` are arrays over all the entries in the spec's order. `x` are arrays over the `space`'s coordinates.

    A coordinate is a free entry itself, with two exceptions. An equality takes one away, whose entry then follows from
    the others. And the coordinates of a covariance are those of `correlations`, under the names of its entries.
    """

    entries: Mapping[str, Free | float]  # a block has one for each of its numbers
    constraints: tuple[str, ...] = ()
    constraint_places: tuple[str, ...] = ()
    focus: Mapping[str, Focus] = field(default_factory=dict)  # what a search found; no part of what the user asked
    blocks: tuple[Block, ...] = ()
    places: Mapping[str, str] = field(default_factory=dict)  # of the blocks
    errors: Mapping[str, float] = field(default_factory=dict)  # the standard errors of fixed entries that have one
    moments: tuple[str, ...] = ()  # those known before the model has run, which a constraint may name however spelt
    like: Constraints | None = None  # of the parameters that these are a slight move from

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

    def columns(self, names: Sequence[str]) -> NDArray[np.intp]:
        return np.array([self._column[name] for name in names], np.intp)

    @cached_property
    def _column(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    @cached_property
    def _matrices(self) -> list[Block]:
        return [block for block in self.blocks if block.rule == "covariance" and block.entries[0] in self.free]

    @cached_property
    def _opaque(self) -> set[str]:
        return {name for block in self._matrices for name in block.entries}

    @cached_property
    def kept(self) -> Constraints:
        """The constraints and the blocks' rules."""
        anchored = [name for name, entry in self.free.items() if entry.log or entry.start is not None]
        bounds = {name: entry.within() for name, entry in self.free.items()}
        variables = Variables(bounds, self.fixed, self._opaque, self.moments, anchored)
        rules = [(block, self.places.get(block.name, "after")) for block in self.blocks]
        return read_constraints(self.constraints, variables, self.constraint_places.__getitem__, rules, self.like)

    @cached_property
    def space(self) -> Space:
        kept = self.kept
        axes = {name: entry for name, entry in self.free.items() if name not in kept.dependents}
        bells: dict[str, float] = {}
        for block in self._matrices:
            axes |= _covariance_axes(block, self.free)
            rows = {
                name: row for name, (row, column) in zip(block.entries, block.positions, strict=True) if row < column
            }
            bells |= {name: correlations.bell(block.shape[0], row) for name, row in rows.items()}
        lower, upper = np.reshape([entry.within() for entry in axes.values()], (-1, 2)).T.astype(float)
        start = np.array([np.nan if entry.start is None else entry.start for entry in axes.values()], float)
        log = np.array([entry.log for entry in axes.values()], bool)
        unbounded = {name: entry for name, entry in axes.items() if entry.is_open}
        focus = {name: entry.focus for name, entry in unbounded.items() if not entry.log} | dict(self.focus)
        likely = {name: entry.within(OPEN_STARTS) for name, entry in unbounded.items()}
        return Space(tuple(axes), lower, upper, log, start, kept.A, kept.b, focus, likely, bells)

    @cached_property
    def _axes(self) -> NDArray[np.intp]:
        return self.columns(self.space.names)

    @cached_property
    def _dependence(self) -> tuple[NDArray[np.intp], Array, Array, Array]:
        """The dependent entries' columns, their slopes in x, their constants and their bounds."""
        dependents = self.kept.dependents
        slopes = [[float(term.slopes.get(name, 0)) for name in self.space.names] for term in dependents.values()]
        constants = np.array([float(term.constant) for term in dependents.values()])
        bounds = np.reshape([(self.free[name].lower, self.free[name].upper) for name in dependents], (-1, 2)).T
        return self.columns(list(dependents)), np.reshape(slopes, (len(dependents), self.space.n)), constants, bounds

    def values(self, x: Array) -> Array:
        """From coordinates, shape (..., n)."""
        values = np.empty((*x.shape[:-1], len(self.names)))
        values[..., self._axes] = x
        values[..., ~self.is_free] = list(self.fixed.values())
        for block in self._matrices:
            own = self.columns(block.entries)
            values[..., own] = correlations.entries(block.shape[0], values[..., own])
        if self.kept.dependents:
            columns, slopes, constants, bounds = self._dependence
            terms = x[..., None, :] * slopes  # summed by row, so that a point's last digit is the same in any batch
            exact = constants + terms.sum(axis=-1)
            inside, rounding = np.clip(exact, *bounds), 1e-12 * (np.abs(constants) + np.abs(terms).sum(axis=-1))
            values[..., columns] = np.where(np.abs(inside - exact) <= rounding, inside, exact)
        return values

    def x(self, values: Array) -> Array:
        for block in self._matrices:
            own, values = self.columns(block.entries), values.copy()
            values[..., own] = correlations.coordinates(block.shape[0], values[..., own])
        x = values[..., self._axes]
        if self._matrices:  # a coordinate that was on a bound comes back to within rounding, and is put there again
            is_opaque = np.array([name in self._opaque for name in self.space.names])
            for bound in (self.space.lower, self.space.upper):
                x = np.where(is_opaque & np.isclose(x, bound, rtol=1e-13, atol=0), bound, x)
        return x

    def estimates(self, values: Array) -> dict[str, float]:
        return dict(zip(self.free, values[self.is_free].tolist(), strict=True))

    def slopes(self, x: Array) -> Array:
        """d values / d x, shape (entries, n)."""
        slopes = np.zeros((len(self.names), self.space.n))
        slopes[self._axes] = np.eye(self.space.n)
        for block in self._matrices:
            axes = np.array([self.space.names.index(name) for name in block.entries])
            slopes[np.ix_(self.columns(block.entries), axes)] = correlations.slopes(block.shape[0], x[axes])
        columns, dependent, _, _ = self._dependence
        slopes[columns] = dependent
        return slopes

    def holds(self, values: Array) -> bool:
        """Whether these are the values at a point of the space."""
        x = self.x(values)
        is_same = np.allclose(self.values(x), values, rtol=1e-12, atol=1e-15)
        return bool(is_same and self.space.allows(x) and values[~self.is_free].tolist() == list(self.fixed.values()))

    def broken_by(self, values: Array) -> list[str]:
        """The constraints among parameters that these values do not meet."""
        held, broken = Variables({}, named(self.names, values), moments=self.moments), []
        for text in self.constraints:
            try:
                read_constraints([text], held)
            except InputError:
                broken.append(text)
        return broken

    def fixing(self, values: Mapping[str, float]) -> "Parameters":
        """The same parameters with these held fixed, whether they were free, fixed or absent.

        An entry of a covariance that is otherwise free is held by a condition. Where some shares of a fixed simplex
        change, its last takes up the difference.
        """
        held = {name: float(value) for name, value in values.items()}
        texts = []
        for block in self.blocks:
            touched, last = [name for name in block.entries if name in held], block.entries[-1]
            if block in self._matrices and len(touched) < len(block.entries):
                texts += [f"{name} == {held.pop(name)!r}" for name in touched]
            elif block.rule == "simplex" and touched and last not in held and self.fixed.keys() >= set(block.entries):
                held[last] = self.fixed[last] - sum(held[name] - self.fixed[name] for name in touched)
        places = (*self.constraint_places, *["parameters"] * len(texts))
        return replace(
            self, entries={**self.entries, **held}, constraints=(*self.constraints, *texts), constraint_places=places
        )

    def freeing_only(self, free: Mapping[str, Free], values: Array) -> "Parameters":
        """These are free, whether or not they were, and the others are held at their values.

        Only constraints among parameters that name one of them remain, and no prior does.
        """
        held = named(self.names, values)
        entries = {name: replace(free[name], prior=None) if name in free else value for name, value in held.items()}
        terms = Variables({}, held, moments=self.moments).terms
        kept = [
            (text, place)
            for text, place, own in zip(self.constraints, self.constraint_places, self.kept.named, strict=True)
            if own <= set(self.names) and free.keys() & set(Parser(text, terms).tokens)
        ]
        texts, places = (tuple(each[i] for each in kept) for i in (0, 1))
        focus = {name: focus for name, focus in self.focus.items() if free.get(name) == self.entries[name]}
        return replace(self, entries=entries, constraints=texts, constraint_places=places, errors={}, focus=focus)

    def moved(self, fixed: Mapping[str, float]) -> "Parameters":
        """With slightly other values of fixed entries, and the same coordinates."""
        return replace(self.fixing(fixed), like=self.kept) if fixed else self

    def at(self, x: Array, fixed: Mapping[str, float]) -> Array:
        """The values at x, if these fixed entries are `moved`."""
        if self.kept.dependents or self.blocks:
            return self.moved(fixed).values(x)
        values = self.values(x)
        values[..., self.columns(list(fixed))] = list(fixed.values())
        return values

    @property
    def movable(self) -> dict[str, float]:
        """The fixed entries that can be moved alone: all but the share that takes up the difference in a simplex."""
        lasts = {block.entries[-1] for block in self.blocks if block.rule == "simplex"}
        return {name: value for name, value in self.fixed.items() if name not in lasts}

    def with_priors_moved(self, shifts: Array) -> "Parameters":
        """One shift for the mean of each prior, in order."""
        priors = {name: entry.prior for name, entry in self.free.items() if entry.prior is not None}
        moved = {
            name: replace(self.free[name], prior=Prior(mean + shift, sd))
            for (name, (mean, sd)), shift in zip(priors.items(), shifts.tolist(), strict=True)
        }
        return replace(self, entries={**self.entries, **moved})

    def starting_from(self, values: Mapping[str, float]) -> "Parameters":
        """The same parameters, where a free one without a start takes this value as its start, if within its bounds."""
        started = {
            name: replace(entry, start=float(values[name]))
            for name, entry in self.free.items()
            if entry.start is None and name in values and entry.lower <= values[name] <= entry.upper
        }
        return replace(self, entries={**self.entries, **started})


def _covariance_axes(block: Block, free: Mapping[str, Free]) -> dict[str, Free]:
    size, entries = block.shape[0], [free[name] for name in block.entries]
    starts = correlations.coordinates(size, np.array([entry.start for entry in entries], float))
    most, axes = correlations.strongest(size), {}
    for name, entry, (row, column), start in zip(block.entries, entries, block.positions, starts.tolist(), strict=True):
        lower, upper = (entry.lower**0.5, entry.upper**0.5) if row == column else (-most, most)
        axes[name] = Free(lower, upper, min(max(start, lower), upper) if isfinite(start) else None, entry.log)
    return axes
