"""Measures one parameter's own size, by trying the model along its axis at distances that fall by powers of ten.

The generators here yield values of that parameter, shape (k,), and are sent the residuals there, shape (k, m).
"""

from dataclasses import dataclass

import numpy as np

from estimation.problem.arrays import Array
from estimation.problem.in_step import Probe
from estimation.problem.space import Focus, Space
from estimation.search.ledger import losses

RESOLVED = 0.02  # a parameter's size must be this share of the cube
NOTICEABLE = 0.1  # a change in a moment, as a share of its size
FLAT = 0.03  # a parameter that changes no moment by this much over much of its range may be on a plateau
FAR = 0.2  # a distance in the cube over which any effect shows
RUNGS = RESOLVED * 0.1 ** np.arange(1, 11)  # distances in the cube, of the points of a ladder


def anchors(space: Space) -> Array:
    """Where a small size can hide, shape (3, n): at the origin of the box, or at either bound."""
    return np.array([np.clip(0.0, space.lower, space.upper), space.lower, space.upper])


def nearest_anchors(space: Space, x: Array) -> Array:
    every = anchors(space)
    return every[np.abs(x - every).argmin(axis=0), np.arange(space.n)]


def rounded(anchor: float, size: float) -> Focus:
    """Sizes are powers of ten, so that runs on like problems come to the same cube and can use each other's points."""
    return Focus(float(anchor), 10.0 ** round(np.log10(size)))


@dataclass(frozen=True)
class Axis:
    line: Space  # of this parameter alone
    x: float
    residual: Array  # there
    sizes: Array  # of the moments

    def size_near_anchor(self, or_plateau: bool) -> Probe[Focus | None]:
        """The focus that a parameter needs, if any, when it lies closer to an anchor than the cube resolves."""
        anchor, stretch = self._anchor, self._stretch(self.x)
        own, rungs = abs(self.x - anchor), self._rungs(self.x, abs(self.x - anchor))
        inwards = anchor + 1e-3 * (self.x - anchor)
        tried = yield np.array([self._step(self.x, FAR), self.x + self._side * rungs[0], inwards])
        far, close, inner = self._effects(tried - self.residual)
        full = _full_effect(far)
        if inner > 3 * NOTICEABLE * full:  # it cannot go to the anchor unnoticed, as where its logarithm matters
            return rounded(anchor, own)
        if close < NOTICEABLE * full or far == close == 0:
            return (yield from self._leave_plateau()) if or_plateau and far < FLAT else None

        ladder = yield self.x + self._side * rungs
        if own == 0 and self.line.names[0] in self.line.focus and losses(ladder).min() >= self.residual @ self.residual:
            return None  # on a cusp there is always a smaller size. It is followed only while the loss falls
        size = _reach_of_effect(rungs, self._effects(ladder - self.residual), far, own)
        return rounded(anchor, size) if size < RESOLVED * stretch else None

    def size_beyond_plateau(self) -> Probe[Focus | None]:
        """The focus that a parameter needs if it has no effect here, and has one close to an anchor."""
        is_close = abs(self.x - self._anchor) < RESOLVED * self._stretch(self.x)
        tried = yield np.array([self._step(self.x, FAR) if is_close else self._step(self._anchor, RUNGS[0])])
        return (yield from self._leave_plateau()) if self._effects(tried - self.residual)[0] < FLAT else None

    def _leave_plateau(self) -> Probe[Focus | None]:
        (lower,), (upper,) = self.line.lower, self.line.upper
        ways = [
            (anchor, way * self._rungs(anchor, 1e-9 * self._stretch(anchor)))
            for anchor in dict.fromkeys(anchors(self.line)[:, 0].tolist())
            for way in (1, -1)
            if lower < anchor + way * RUNGS[0] * self._stretch(anchor) < upper
        ]
        tried = yield np.concatenate([anchor + rungs for anchor, rungs in ways])
        ladders, found = np.split(tried, np.cumsum([len(rungs) for _, rungs in ways])[:-1]), []
        for (anchor, rungs), ladder in zip(ways, ladders, strict=True):
            solved = losses(ladder) < np.inf
            if (changed := self._effects(ladder[solved] - ladder[solved][:1]) >= NOTICEABLE).any():
                found.append((losses(ladder).min(), rounded(anchor, np.abs(rungs[solved][changed]).max())))
        return min(found)[1] if found else None

    @property
    def _anchor(self) -> float:
        return float(nearest_anchors(self.line, np.array([self.x]))[0])

    @property
    def _side(self) -> float:
        """The way that leads from the anchor."""
        return -1.0 if self.x < self._anchor or self.x == self._anchor == self.line.upper[0] else 1.0

    def _stretch(self, x: float) -> float:
        return float(self.line.stretch(np.array([x]))[0])

    def _step(self, x: float, distance: float) -> float:
        """The value that lies this far from x in the cube, away from the anchor."""
        return float(self.line.from_unit(self.line.to_unit(np.array([x])) + self._side * distance)[0])

    def _rungs(self, x: float, least: float) -> Array:
        """Distances from x in the user's units, down to about `least`, and no closer than rounding allows."""
        distances = RUNGS * self._stretch(x)
        return distances[: max(int((distances > max(least / 3, 1e-13 * abs(x))).sum()), 1)]

    def _effects(self, changes: Array) -> Array:
        """For each row, the largest change in any moment as a share of its size. NaN where the model failed."""
        with np.errstate(over="ignore"):
            return np.asarray(np.abs(changes / self.sizes).max(axis=-1))


def _full_effect(far: float) -> float:
    """The change that marks a parameter's size: all of a moment, unless the parameter never moves one that much."""
    return float(np.fmin(1.0, 2 * far))


def _reach_of_effect(distances: Array, effects: Array, far: float, own: float) -> float:
    """The distance over which a parameter has its full effect, or its distance from the anchor if that is more."""
    distances, effects = distances[~np.isnan(effects)], effects[~np.isnan(effects)]
    if not len(effects) or not effects[0] > 0:
        return np.inf
    full = _full_effect(np.maximum(far, effects.max()))
    noticed = int(np.cumprod(effects >= NOTICEABLE * full).sum())
    if noticed == len(effects) and own < distances[-1] / 10:
        return np.inf  # a change that no closeness removes is a jump or noise, and has no size
    innermost = max(noticed - 1, 0)
    return max(own, distances[innermost] * max(full / effects[innermost], 1.0))
