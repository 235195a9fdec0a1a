"""Fits the unit cube to the parameters' own sizes, where their bounds dwarf them.

Every distance in a search is a share of the cube: its first probes, its tolerances, how near two minima may be. That is
right only if the moments change over a fair share of the cube. Near zero or a bound they may do so a million times
faster, as with a rate of 2e-5 in [0, 1], a discount factor of 0.9999, or bounds of [0, 1e5] that stand for "positive".
The search then starts again with a `Focus` there.
"""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby

import numpy as np

from estimation.arrays import Array
from estimation.problem.in_step import Probe, together
from estimation.problem.space import Focus, Space
from estimation.search.budget import Budget, CutShort, losses, relocated
from estimation.search.own_size import NOTICEABLE, PROMISING, RESOLVED, Axis, anchors, nearest_anchors, rounded
from estimation.search.protocol import Answer, Batch
from estimation.search.region import Region

OWN_SIZES = 10  # how far from their anchors half of a focused sample is drawn
SHRINKINGS = 0.1 ** np.array([0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8])


class Refocus(Exception):
    """The search must start again in this space."""

    def __init__(self, space: Space) -> None:
        self.space = space


def at_the_outset(budget: Budget, has_start: bool) -> Generator[Batch, Answer, Budget]:
    """With the focus that the constraints call for, and the user's start, which one coarse step would leave behind."""
    if (space := _within_constraints(budget.space)) is not budget.space:
        budget = budget.moved_to(space)
    region = Region(budget.space)
    if not has_start or budget.best_point is not None or not Survey(region, budget).suspects_at(region.start()):
        return budget
    with suppress(CutShort):  # the search will find the same, and say so
        start = yield from budget.ask(region.start()[None], "scaling")
        for in_place in (False, True):
            try:
                there = relocated(start, region.space, budget.space)
                yield from Survey(Region(budget.space), budget).examine(in_place, at=there)
                break
            except Refocus as wanted:
                budget = budget.moved_to(wanted.space)
    return budget


def _within_constraints(space: Space) -> Space:
    """With a focus wherever the constraints leave a parameter only a sliver of its axis."""
    lower, upper = space.reach
    narrow = np.flatnonzero(space.to_unit(upper) - space.to_unit(lower) < RESOLVED)
    origin = np.clip(0.0, lower, upper)
    return space.focused({space.names[i]: rounded(origin[i], upper[i] - lower[i]) for i in narrow.tolist()})


def sample(region: Region, rng: np.random.Generator, best: Array | None) -> Iterator[Array]:
    """An endless sample of the region. With a focus, every other point has its parameters at about their own sizes.

    Of an even sample in many dimensions nearly every point has some parameter that is orders of magnitude too large.
    """
    space, even = region.space, region.sobol(rng)
    if not space.focus or best is None:
        yield from even
        return
    anchor, size = np.array([space.focus.get(name, (0.0, np.inf)) for name in space.names]).T
    tied = 2 * np.abs(space.from_unit(best) - anchor) * space.tied  # so that the constraints leave room
    reach = np.maximum(OWN_SIZES * size, tied)
    lower, upper = np.maximum(space.lower, anchor - reach), np.minimum(space.upper, anchor + reach)
    inner = Region(replace(space, lower=lower, upper=upper, start=np.full(space.n, np.nan)))
    for close, anywhere in zip(inner.sobol(rng.spawn(1)[0]), even, strict=True):
        yield region.project(space.to_unit(inner.space.from_unit(close[None])))[0]
        yield anywhere


class Survey:
    """Finds out whether one search's cube is fine enough."""

    def __init__(self, region: Region, budget: Budget, examined: Array | None = None) -> None:
        """`examined` is a point for which it is known to be."""
        self.region, self.budget, self.space = region, budget, region.space
        self._cleared = np.full(region.n, np.inf) if examined is None else self._own(self.space.from_unit(examined))

    def suspects_at(self, point: Array | None) -> bool:
        """Whether `examine` would have anything to look at, were this the best point."""
        return point is not None and bool(self._suspects(self.space.from_unit(point)).any())

    def shrink(self, rng: np.random.Generator) -> Generator[Batch, Answer, Array | None]:
        """Draws a point towards the origin by powers of ten, where no even sample comes. Returns the best place there.

        If that is promising and too small for this cube, it raises Refocus. While the model has failed everywhere, the
        point is drawn towards the lower and the upper bounds too.
        """
        space, rival = self.space, self.budget.best_loss
        x, ends = space.from_unit(rng.uniform(0.6, 0.9, space.n)), anchors(space)[: 1 if rival < np.inf else None]
        answer = yield from self._ask(np.vstack([end + SHRINKINGS[:, None] * (x - end) for end in ends]))
        if (loss := losses(answer.residuals)).min() == np.inf:
            return None
        # Towards zero many models collapse to one and the same misfit. The first point to come near it shows the scale.
        best = int(np.argmax(loss <= 1.2 * loss.min()))
        signs = np.sign(answer.residuals)
        is_turning = loss[best] < 0.5 * loss[-1] or np.any(signs[best - 1] * signs[-1] < 0)
        x = space.from_unit(answer.points[best])
        anchor, own = nearest_anchors(space, x), self._own(x)
        small = np.flatnonzero((own > 0) & (own < RESOLVED * space.stretch(x))).tolist()
        focus = {space.names[i]: rounded(anchor[i], own[i]) for i in small if space.names[i] not in space.focus}
        if focus and is_turning and loss[best] < PROMISING * rival:
            raise Refocus(space.focused(focus))
        return answer.points[best]

    def examine(
        self, in_place: bool = False, elsewhere: bool = False, at: Answer | None = None
    ) -> Generator[Batch, Answer, None]:
        """Raises Refocus if the best point needs it, or the one `at`. It looks at the parameters near an anchor.

        The flags are for a fit that is not exact. Each adds the measure of `Axis` that has its name, on every axis.
        """
        u, r = (self.budget.best_point, self.budget.best_residual) if at is None else (at.points[0], at.residuals[0])
        if u is None or np.isnan(r).any():
            return
        space, x = self.space, self.space.from_unit(u)
        if is_whole := in_place or elsewhere:
            self._cleared[:] = np.inf
        near = self._suspects(x)
        self._cleared[near] = self._own(x)[near]
        if not (is_whole or near.any()) or (sizes := (yield from self._moment_sizes(x, r, near))) is None:
            return

        def measure(i: int) -> Probe[Focus | None]:
            axis = Axis(space.part([i]), float(x[i]), r, sizes)
            looks = ((near[i], axis.size_near_anchor), (in_place, axis.size_in_place), (elsewhere, axis.size_elsewhere))
            for is_wanted, look in looks:
                if is_wanted and (found := (yield from look())) and self._is_worthwhile(i, found):
                    return found
            return None

        probes = together(x, {i: measure(i) for i in np.flatnonzero(near | is_whole).tolist()})
        try:
            points = next(probes)
            while True:
                points = probes.send((yield from self._ask(points)).residuals)
        except StopIteration as stop:
            if focus := {space.names[i]: found for i, found in stop.value.items() if found}:
                raise Refocus(space.focused(focus)) from None

    def _is_worthwhile(self, i: int, focus: Focus) -> bool:
        """Two places may each call for a focus. A parameter may go back to one once, but not to and fro.

        Nor does it give up a fine focus for one that is little better than none: a passing best point is often far out.
        """
        history = [space.focus.get(self.space.names[i]) for space in self.budget.spaces]
        coarse = RESOLVED / 10 * (self.space.upper[i] - self.space.lower[i])
        if history[-1] and focus.size > max(history[-1].size, coarse):
            return False
        return focus != history[-1] and [key for key, _ in groupby(history)].count(focus) < 2

    def _own(self, x: Array) -> Array:
        return np.abs(x - nearest_anchors(self.space, x))

    def _suspects(self, x: Array) -> np.ndarray:
        """The parameters that are too near an anchor for this cube, and much nearer than when last examined."""
        return self._own(x) < np.minimum(RESOLVED * self.space.stretch(x), self._cleared / 10)

    def _moment_sizes(self, x: Array, r: Array, near: np.ndarray) -> Generator[Batch, Answer, Array | None]:
        """Where no target tells a moment's size, it is the most that the parameters' own sizes contribute to any.

        None if the fit is exact with the `near` parameters at their anchors: then nothing has a size.
        """
        known = np.fmax(self.budget.sizes, np.abs(r))
        if np.all(self.budget.sizes):
            return known
        anchor = nearest_anchors(self.space, x)
        nudged = x - NOTICEABLE * (x - anchor) * np.linspace(0.5, 1, len(x))
        answer = yield from self._ask(np.array([np.where(near, anchor, x), np.where(near, x, nudged)]))
        largest = np.nanmax([known, *(np.abs(answer.residuals - r) / [[1.0], [NOTICEABLE]])])
        is_sizeless = largest == 0 or not answer.residuals[0].any()
        return None if is_sizeless else np.where(np.equal(self.budget.sizes, 0), largest, known)

    def _ask(self, x: Array) -> Generator[Batch, Answer, Answer]:
        x = np.clip(x, self.space.lower, self.space.upper)
        return self.budget.ask(self.region.project(self.space.to_unit(x)), "scaling")
