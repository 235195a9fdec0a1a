"""Measures one parameter's own size, by trying the model along its axis at distances that fall by powers of ten.

The generators here yield values of that parameter, shape (k,), and are sent the residuals there, shape (k, m).
"""

from dataclasses import dataclass

import numpy as np

from estimation.arrays import Array
from estimation.problem.in_step import Probe
from estimation.problem.space import Focus, Space
from estimation.search.budget import losses
from estimation.search.surroundings import lowest_dip

RESOLVED = 0.02  # a parameter's size must be this share of the cube
NOTICEABLE = 0.1  # a change in a moment, as a share of its size
FLAT = 0.03  # a parameter that changes no moment by this much between here and an anchor may be on a plateau
PROMISING = 30.0  # times the best loss, for a point that no search has improved
FAR = 0.2  # a distance in the cube over which any effect shows
RUNGS = RESOLVED * 0.1 ** np.arange(1, 11)  # distances in the cube, of the points of a ladder
DEPTH = 7  # how many of those are tried at an anchor that the best point is not near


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

    def size_near_anchor(self) -> Probe[Focus | None]:
        """The focus that a parameter needs, if any, when it lies closer to an anchor than the cube resolves."""
        anchor, stretch = self._anchor, self._stretch(self.x)
        own, rungs = abs(self.x - anchor), self._rungs(self.x, abs(self.x - anchor))
        inwards = anchor + 1e-3 * (self.x - anchor)
        tried = yield np.array([self._step(FAR), self.x + self._side * rungs[0], inwards])
        far, close, inner = self._effects(tried - self.residual)
        full = _full_effect(far)
        if inner > 3 * NOTICEABLE * full:  # it cannot go to the anchor unnoticed, as where its logarithm matters
            return rounded(anchor, own)
        if close < NOTICEABLE * full or far == close == 0:
            return None
        ladder = yield self.x + self._side * rungs
        if own == 0 and self.line.names[0] in self.line.focus and losses(ladder).min() >= self.residual @ self.residual:
            return None  # on a cusp there is always a smaller size. It is followed only while the loss falls
        size = _reach_of_effect(rungs, self._effects(ladder - self.residual), far, own)
        return rounded(anchor, size) if size < RESOLVED * stretch else None

    def size_in_place(self) -> Probe[Focus | None]:
        """The same away from the anchors, as for a date, which matters to within a year of its two thousand."""
        rungs = self._rungs(self.x, 0.0)
        if not self._effects((yield self.x + self._side * rungs[:1]) - self.residual)[0] > 3 * NOTICEABLE:
            return None
        size = _reach_of_effect(rungs, self._effects((yield self.x + self._side * rungs) - self.residual), np.nan, 0.0)
        if not size < RESOLVED / 3 * self._stretch(self.x):
            return None
        size = rounded(0.0, size).size
        return Focus(float(np.clip(size * round(self.x / size), *self._bounds)), size)

    def size_elsewhere(self) -> Probe[Focus | None]:
        """The focus that would resolve a better fit close to an anchor, or the end of a plateau that it lies on."""
        lower, upper = self._bounds
        # At the far end of a focused axis, or of a log scale, a small share of the cube is most of the box.
        reaches = {anchor: min(self._stretch(anchor), upper - lower) for anchor in anchors(self.line)[:, 0].tolist()}
        ways = [
            (anchor, way * reach * np.append(RESOLVED, RUNGS[:DEPTH]))
            for anchor, reach in reaches.items()
            for way in (1, -1)
            if lower < anchor + way * RESOLVED * reach < upper
        ]
        outer, inner = np.split((yield np.array([a + rungs[k] for k in (0, -1) for a, rungs in ways])), 2)
        is_flat = self._effects(outer - self.residual) < FLAT
        hides_change = (self._effects(inner - outer) > NOTICEABLE) | (losses(inner) == np.inf) | is_flat.all()
        if not (ways := [(*way, flat) for way, flat, hides in zip(ways, is_flat, hides_change, strict=True) if hides]):
            return None
        tried = yield np.concatenate([anchor + rungs for anchor, rungs, _ in ways])
        ladders, found = np.split(tried, np.cumsum([len(rungs) for _, rungs, _ in ways])[:-1]), []
        for (anchor, rungs, flat), ladder in zip(ways, ladders, strict=True):
            solved = losses(ladder) < np.inf
            rungs, ladder = rungs[solved], ladder[solved]
            dip = lowest_dip(np.log(np.abs(rungs)), ladder, margin=0.5)
            if dip and dip[0] < PROMISING * (self.residual @ self.residual):
                found.append((dip[0], anchor, float(np.sign(rungs[0]) * np.exp(dip[1]))))
            elif flat and (changed := self._effects(ladder - ladder[:1]) >= NOTICEABLE).any():
                found.append((losses(ladder).min(), anchor, float(rungs[changed][0])))
        if not found:
            return None
        _, anchor, distance = min(found)
        yield np.array([anchor + distance])
        return rounded(anchor, abs(distance))

    @property
    def _bounds(self) -> tuple[float, float]:
        return float(self.line.lower[0]), float(self.line.upper[0])

    @property
    def _anchor(self) -> float:
        return float(nearest_anchors(self.line, np.array([self.x]))[0])

    @property
    def _side(self) -> float:
        """The way that leads from the anchor."""
        return -1.0 if self.x < self._anchor or self.x == self._anchor == self.line.upper[0] else 1.0

    def _stretch(self, x: float) -> float:
        return float(self.line.stretch(np.array([x]))[0])

    def _step(self, distance: float) -> float:
        """The value that lies this far off in the cube, away from the anchor."""
        return float(self.line.from_unit(self.line.to_unit(np.array([self.x])) + self._side * distance)[0])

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
    if noticed == len(effects) and own < distances[-1] / 10 and effects[-1] > effects[-2:][0] / 2:
        return np.inf  # a change that no closeness removes is a jump or noise, and has no size
    innermost = max(noticed - 1, 0)
    return max(own, distances[innermost] * max(full / effects[innermost], 1.0))
