"""The slopes of the moments in the parameters, with steps that suit each parameter and the model's noise.

Each parameter gets two wide points and then four close ones. If the close points lie on a smooth curve that also
accounts for the wide ones, its slope is the answer. If not, the model is rough there, and stencils of eight points
are widened or narrowed until noise and curvature balance.

The generators here yield points in the user's units, shape (k, n), and are sent the moments there, shape (k, m), with
NaN for a failed point.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from estimation.inference.stencils import Slopes, Stencil, offsets_within, rough_slopes, smooth_slopes, surprise
from estimation.problem.arrays import Array
from estimation.problem.covariance import EPSILON
from estimation.problem.space import Space

T = TypeVar("T")
Probe = Generator[Array, Array, T]
Mask = NDArray[np.bool_]

WIDE = 0.02  # the wide step, as a share of the parameter's size
SMOOTH_ERROR = 1e-4  # slopes from close points are accepted when their relative error is below this,
SMOOTH_SURPRISE = 1e-3  # and the wide points show no more unexplained slope than this
ROUGH_ERROR = 0.01  # a rough model's stencil is good enough at this relative error
MOST_RESIZES = 8


@dataclass(frozen=True, eq=False)
class Jacobian:
    slopes: Array  # (m, n); a column is NaN if the model could not be evaluated along that parameter
    errors: Array  # (m, n): about one standard deviation of each slope
    steps: Array  # (n,): the distance to the furthest point used
    relative_errors: Array  # (n,): of each column, over the judged moments
    rough: Mask  # (n,)

    def part(self, rows: slice, columns: slice) -> "Jacobian":
        per_parameter = self.steps[columns], self.relative_errors[columns], self.rough[columns]
        return Jacobian(self.slopes[rows, columns], self.errors[rows, columns], *per_parameter)


def jacobian(space: Space, x: Array, moments: Array, judged: Mask) -> Probe[Jacobian]:
    """The slopes at x, where the model gave `moments`. The steps are chosen to suit the `judged` moments."""
    axes = [_Axis.along(j, space, x, moments, judged) for j in range(space.n)]
    wide = yield from _together(x, [axis.sample(2, axis.wide_step, fewest=1) for axis in axes])

    # A moment's own unit is the most that any parameter moves it. So the user's units never affect a step.
    # Take the calmer side, since the other may explode.
    moved = [np.abs(s.chords).min(axis=0) * a.wide_step for a, s in zip(axes, wide, strict=True) if s is not None]
    units = np.fmax.reduce([1e-4 * np.abs(moments), *moved])
    columns = yield from _together(x, [_column(a, s, units) for a, s in zip(axes, wide, strict=True)])

    slopes, errors = np.full((2, len(moments), space.n), np.nan)
    steps, relative_errors = np.full((2, space.n), np.nan)
    rough = np.zeros(space.n, bool)
    for j, (axis, column) in enumerate(zip(axes, columns, strict=True)):
        if column is not None:
            found, rough[j] = column
            steps[j], relative_errors[j] = found.stencil.reach, axis.relative_error(found, units)
            slopes[:, j], errors[:, j] = found.values, found.errors + axis.rounding / steps[j]
    return Jacobian(slopes, errors, steps, relative_errors, rough)


def central_differences(x: Array, moments: Array, judged: Mask, relative_step: float) -> Probe[Array]:
    """Slopes, shape (m, n), from two points for each parameter, when its bounds are not known.

    A column is NaN if a point fails, or if the two sides disagree, as they do when the model rounds that parameter.
    """
    steps = relative_step * np.where(x == 0, 1.0, np.abs(x))
    answers = yield np.vstack([x + np.diag(steps), x - np.diag(steps)])
    forward, backward = answers[: len(x)] - moments, moments - answers[len(x) :]
    size = np.abs(forward) + np.abs(backward)
    units = np.fmax(np.fmax.reduce(size, axis=0), 1e-10 * np.abs(moments))
    units = np.where(units > 0, units, 1.0)
    disagreement = np.linalg.norm(((forward - backward) / units)[:, judged], axis=1)
    trusted = disagreement <= 0.7 * np.linalg.norm((size / units)[:, judged], axis=1) + 1e-3
    return np.where(trusted, (forward + backward).T / (2 * steps), np.nan)


@dataclass(eq=False)
class _Axis:
    """One parameter's line through the estimate, and the evaluations made on it."""

    centre: float
    wide_step: float
    below: float  # the room left by bounds and constraints
    above: float
    moments: Array
    judged: Mask
    seen: dict[float, Array] = field(default_factory=dict)

    @classmethod
    def along(cls, j: int, space: Space, x: Array, moments: Array, judged: Mask) -> "_Axis":
        width = space.upper[j] - space.lower[j]
        # Near zero a value says nothing of the parameter's size, and bounds do, unless they stand for "no bounds".
        size = min(abs(x[j]) if space.log[j] else max(abs(x[j]), min(width / 20, 1.0)), width)
        a, slack = space.A[:, j], np.maximum(space.b - space.A @ x, 0)
        below = np.min(slack[a < 0] / -a[a < 0], initial=x[j] - space.lower[j])
        above = np.min(slack[a > 0] / a[a > 0], initial=space.upper[j] - x[j])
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


def _column(axis: _Axis, wide: Stencil | None, units: Array) -> Probe[tuple[Slopes, bool] | None]:
    """One parameter's slopes, and whether the model is rough along it."""
    if wide is None:
        return None
    close, settled = None, np.zeros(len(units), bool)
    if wide.moves[axis.judged].any():
        close, settled = yield from _close_look(axis, _close_spacing(axis, wide, units), wide, units)
    if close is not None and settled[axis.judged].all():
        # A moment that is not judged may be rough all the same. Its wide chord is then all that is known.
        chord = wide.chords.mean(axis=0)
        errors = np.where(settled, close.errors, np.abs(chord - close.values))
        return Slopes(close.stencil, np.where(settled, close.values, chord), errors), False

    exact = settled & close.stencil.moves if close is not None else settled
    best = yield from _balanced(axis, axis.judged & ~exact, units, close)
    if close is not None and (finer := (yield from _finer_look(axis, close, best, units))) is not None:
        return finer, False
    if best is None:
        return None
    rough = bool(best.stencil.moves[axis.judged].any())
    if close is None:
        return best, rough
    exact &= surprise(close.stencil, best.stencil) <= ROUGH_ERROR * axis.natural(close, units)
    exact &= close.errors <= best.errors
    values, errors = np.where(exact, close.values, best.values), np.where(exact, close.errors, best.errors)
    return Slopes(best.stencil, values, errors), rough


def _close_spacing(axis: _Axis, wide: Stencil, units: Array) -> float:
    """A sixtieth of the wide step, or less if that step bends sharply: the bounds may dwarf the parameter."""
    usual = min(axis.wide_step, wide.reach) / 60
    chords = (wide.chords / np.where(units > 0, units, 1.0))[:, axis.judged]
    if np.linalg.norm(chords[0] - chords[-1]) < 0.3 * np.linalg.norm(chords, axis=1).max():
        return usual
    return float(np.clip(3e-4 * abs(axis.centre), usual / 100, usual))


def _close_look(axis: _Axis, spacing: float, wider: Stencil, units: Array) -> Probe[tuple[Slopes | None, Mask]]:
    """Slopes from four close points, and the moments for which they can be believed."""
    stencil = yield from axis.sample(4, spacing, fewest=4)
    if stencil is None:
        return None, np.zeros(len(units), bool)
    found = smooth_slopes(stencil)
    natural = axis.natural(found, units)
    settled = (found.errors <= SMOOTH_ERROR * natural) & (surprise(stencil, wider) <= SMOOTH_SURPRISE * natural)
    return found, settled


def _finer_look(axis: _Axis, close: Slopes, best: Slopes | None, units: Array) -> Probe[Slopes | None]:
    """Smooth slopes from closer still, in case it was sharp curvature that looked like noise."""
    if best is not None and axis.relative_error(best, units) < min(0.05, axis.relative_error(close, units)):
        return None
    for _ in range(3):
        # Curvature spoils every close slope. Where those are flat or precise, the trouble lies further out.
        if not SMOOTH_ERROR / 100 < axis.relative_error(close, units) < np.inf:
            break
        finer, settled = yield from _close_look(axis, close.stencil.reach / 60, close.stencil, np.zeros_like(units))
        if finer is None or not finer.stencil.moves[axis.judged].any():
            break
        if settled[axis.judged].all():
            return Slopes(finer.stencil, np.where(settled, finer.values, np.nan), finer.errors)
        close = finer
    return None


def _balanced(axis: _Axis, rows: Mask, units: Array, close: Slopes | None) -> Probe[Slopes | None]:
    """The stencil of eight points at which noise and curvature balance, for the rough moments `rows`."""
    stencil = yield from axis.sample(8, axis.wide_step, fewest=6)
    if stencil is None:
        return None
    best = first = rough_slopes(stencil)
    goal, factors = ROUGH_ERROR, [4, 1 / 4]
    if close is not None:
        goal = np.clip(axis.relative_error(close, units, rows), SMOOTH_ERROR, ROUGH_ERROR)
        # Noise alone would have cut the error more than tenfold since the close look. If not, suspect curvature.
        if _error_ratio(first, close, rows & np.all(close.stencil.changes != 0, axis=0)) > 0.3:
            factors.reverse()
    for factor in factors:
        spacing = axis.wide_step
        for _ in range(MOST_RESIZES):
            no_room = factor > 1 and 19 * spacing > axis.below + axis.above
            if no_room or axis.relative_error(best, units, rows) <= goal:
                break
            spacing *= factor
            if (stencil := (yield from axis.sample(8, spacing, fewest=6))) is None:
                break
            candidate = rough_slopes(stencil)
            if not (_gains(candidate, best, rows) if factor > 1 else not _gains(best, candidate, rows)):
                break
            best = candidate
        if best is not first or not first.stencil.moves[rows].any():
            break
    return _flat_if_one_side_is(best, axis.judged)


def _gains(wider: Slopes, narrower: Slopes, rows: Mask) -> bool:
    """Whether the wider stencil is the better. Without curvature its error would be half, but for chance."""
    rows = rows & narrower.stencil.moves
    still = np.diff(narrower.stencil.changes[np.argsort(narrower.stencil.offsets)][:, rows], axis=0) == 0
    # An error measured on a handful of jumps is itself very uncertain, so few jumps always call for a wider look.
    if not rows.any() or (still.mean() > 0.3 and still.any(axis=0).all()):
        return True
    chance = max(1.7, np.exp(1.05 / np.sqrt(rows.sum())))  # the 98th percentile, for five degrees of freedom each
    return not _error_ratio(wider, narrower, rows) > chance / 2


def _error_ratio(one: Slopes, other: Slopes, rows: Mask) -> float:
    """The typical ratio of two sets of errors, mostly among moments that the parameter clearly moves; or NaN."""
    rows = rows & (one.errors > 0) & (other.errors > 0)
    if not rows.any():
        return np.nan
    t = np.maximum(np.abs(one.values[rows]) / one.errors[rows], np.abs(other.values[rows]) / other.errors[rows])
    return float(np.exp(np.average(np.log(one.errors[rows] / other.errors[rows]), weights=np.clip(t, 1, 10) ** 2)))


def _flat_if_one_side_is(found: Slopes, judged: Mask) -> Slopes:
    """If nothing moves on a whole side, the estimate is on a plateau, and the far side's slope is not its own."""
    offsets, changes = found.stencil.offsets, found.stencil.changes[:, judged]
    for side in (offsets < 0, offsets > 0):
        if side.sum() >= 3 and not changes[side].any():
            return Slopes(found.stencil, np.where(judged, 0.0, found.values), np.where(judged, 0.0, found.errors))
    return found


def _together(x: Array, probes: Sequence[Probe[T]]) -> Probe[list[T]]:
    """Runs one probe for each parameter in shared rounds. Probe j yields values of parameter j alone."""
    results: dict[int, T] = {}
    answers: dict[int, Array | None] = dict.fromkeys(range(len(probes)))
    while True:
        asked = {}
        for j, answer in answers.items():
            try:
                asked[j] = next(probes[j]) if answer is None else probes[j].send(answer)
            except StopIteration as stop:
                results[j] = stop.value
        if not asked:
            return [results[j] for j in range(len(probes))]
        rows = yield np.vstack([np.where(np.arange(len(x)) == j, v[:, None], x) for j, v in asked.items()])
        ends = np.cumsum([len(values) for values in asked.values()])
        answers = dict(zip(asked, np.split(rows, ends[:-1]), strict=True))
