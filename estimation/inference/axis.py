"""The line through the estimate along one parameter: where points may go, and what the model gave there."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.inference.stencils import Slopes, Stencil, offsets_within
from estimation.problem.covariance import EPSILON
from estimation.problem.in_step import Probe
from estimation.problem.space import Space

Mask = NDArray[np.bool_]

WIDE = 0.02  # the wide step, as a share of the parameter's size


@dataclass(eq=False)
class Axis:
    centre: float
    wide_step: float
    below: float  # the room left by bounds and constraints
    above: float
    moments: Array
    judged: Mask
    seen: dict[float, Array] = field(default_factory=dict)

    @classmethod
    def along(cls, j: int, space: Space, x: Array, moments: Array, judged: Mask) -> "Axis":
        width = space.upper[j] - space.lower[j]
        # Near zero a value says nothing of the parameter's size, and bounds do, unless they stand for "no bounds".
        size = min(abs(x[j]) if space.log[j] else max(abs(x[j]), min(width / 20, 1.0)), width)
        if focus := space.focus.get(space.names[j]):  # the search has measured it
            size = min(max(abs(x[j] - focus.anchor), focus.size / 3), width)
        below, above = space.room(x, j)
        return cls(x[j], WIDE * size, 0.99 * below, 0.99 * above, moments, judged)

    @property
    def rounding(self) -> Array:
        return 4 * EPSILON * np.abs(self.moments)

    def sample(self, count: int, spacing: float, fewest: int) -> Probe[Stencil | None]:
        """Evaluates `count` points. If fewer than `fewest` succeed, tries again away from the failures."""
        below, above = self.below, self.above
        for _ in range(5):
            if below + above < 1e-7 * self.wide_step:
                break
            values = (self.centre + offsets_within(count, spacing, below, above)).tolist()
            if len({self.centre, *values}) <= count:
                break
            if new := [value for value in values if value not in self.seen]:
                self.seen.update(zip(new, (yield np.array(new)), strict=True))
            offsets = np.array(values) - self.centre
            changes = np.array([self.seen[value] for value in values]) - self.moments
            good = np.asarray(np.isfinite(changes[:, self.judged]).all(axis=1))
            if good.sum() >= fewest:
                changes = changes[good]
                only_rounding = np.all(np.abs(changes) <= 4 * self.rounding, axis=0)
                return Stencil(offsets[good], np.where(only_rounding, 0.0, changes))
            below, above = _room(-offsets, good, below), _room(offsets, good, above)
        return None

    def between(self, near: float, far: float) -> Stencil:
        """All the points that have succeeded so far, at these distances from the centre."""
        offsets, changes = np.array(list(self.seen)) - self.centre, np.array(list(self.seen.values())) - self.moments
        kept = np.isfinite(changes[:, self.judged]).all(axis=1) & (near <= np.abs(offsets)) & (np.abs(offsets) <= far)
        return Stencil(offsets[kept], changes[kept])

    def natural(self, found: Slopes, units: Array) -> Array:
        """The slope against which each moment's error is judged: its unit, times this parameter's influence."""
        own = np.abs(found.stencil.chords).max(axis=0)
        scale = np.fmax(units / self.wide_step, own)
        scale = np.where(scale > 0, scale, 1.0)
        influence = np.max((own / scale)[self.judged], initial=0.0)
        return scale * (influence or 1.0)

    def relative_error(self, found: Slopes, units: Array, rows: Mask | None = None) -> float:
        rows = self.judged if rows is None else rows
        natural = self.natural(found, units)
        size = np.linalg.norm((found.values / natural)[rows])
        return float(np.linalg.norm((found.errors / natural)[rows]) / size) if size > 0 else np.inf


def _room(offsets: Array, good: Mask, room: float) -> float:
    """How far the positive side can still be trusted."""
    failed = offsets[~good & (offsets > 0)]
    if not len(failed):
        return room
    return float(np.max(1.001 * offsets[good & (offsets < failed.min())], initial=failed.min() / 20))
