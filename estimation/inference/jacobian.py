"""The slopes of the moments in the parameters, with steps that suit each parameter and the model's noise.

Each parameter gets two wide points and then four close ones. If the close points lie on a smooth curve that also
accounts for the wide ones, its slope is the answer. If not, the model is rough there, and stencils of eight points
are widened or narrowed until noise and curvature balance.

The generators here yield points in the user's units, shape (k, n), and are sent the moments there, shape (k, m), with
NaN for a failed point.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimation.arrays import Array
from estimation.inference.axis import Axis, Mask
from estimation.inference.roughness import balanced
from estimation.inference.stencils import Slopes, Stencil, smooth_slopes, surprise
from estimation.problem.in_step import Probe, T, together
from estimation.problem.space import Space

SMOOTH_ERROR = 1e-4  # slopes from close points are accepted when their relative error is below this,
SMOOTH_SURPRISE = 1e-3  # and the wide points show no more unexplained slope than this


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
    axes = [Axis.along(j, space, x, moments, judged) for j in range(space.n)]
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


def _column(axis: Axis, wide: Stencil | None, units: Array) -> Probe[tuple[Slopes, bool] | None]:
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
    best = yield from balanced(axis, axis.judged & ~exact, units, close)
    if close is not None and (finer := (yield from _finer_look(axis, close, best, units))) is not None:
        return finer, False
    if best is None:
        return None
    rough = bool(best.stencil.moves[axis.judged].any())
    if close is None:
        return best, rough
    if _is_lone_kink(axis, close, units):
        return close, False
    # A moment that is smooth along this parameter keeps its precise slope, unless the wider points show jumps.
    nearby = axis.between(wide.reach / 2, 5 * axis.wide_step)
    exact &= surprise(close.stencil, nearby) <= 0.03 * axis.natural(close, units)
    exact &= close.errors <= best.errors
    values, errors = np.where(exact, close.values, best.values), np.where(exact, close.errors, best.errors)
    return Slopes(best.stencil, values, errors), rough


def _is_lone_kink(axis: Axis, close: Slopes, units: Array) -> bool:
    """Whether the close curve is precise and holds on one whole side. A simulation's jumps would be on both."""
    natural = axis.natural(close, units)
    if not close.stencil.moves[axis.judged].any() or np.any(close.errors > SMOOTH_ERROR * natural):
        return False
    seen = axis.between(axis.wide_step / 2, 20 * axis.wide_step)
    sides = [Stencil(seen.offsets[side], seen.changes[side]) for side in (seen.offsets < 0, seen.offsets > 0)]
    return any(
        len(side.offsets) >= 4 and np.all(surprise(close.stencil, side) <= SMOOTH_SURPRISE * natural) for side in sides
    )


def _close_spacing(axis: Axis, wide: Stencil, units: Array) -> float:
    """A sixtieth of the wide step, or less if that step bends sharply: the bounds may dwarf the parameter."""
    usual = min(axis.wide_step, wide.reach) / 60
    chords = (wide.chords / np.where(units > 0, units, 1.0))[:, axis.judged]
    if np.linalg.norm(chords[0] - chords[-1]) < 0.3 * np.linalg.norm(chords, axis=1).max():
        return usual
    return float(np.clip(3e-4 * abs(axis.centre), usual / 100, usual))


def _close_look(axis: Axis, spacing: float, wider: Stencil, units: Array) -> Probe[tuple[Slopes | None, Mask]]:
    """Slopes from four close points, and the moments for which they can be believed."""
    stencil = yield from axis.sample(4, spacing, fewest=4)
    if stencil is None:
        return None, np.zeros(len(units), bool)
    found = smooth_slopes(stencil)
    natural = axis.natural(found, units)
    settled = (found.errors <= SMOOTH_ERROR * natural) & (surprise(stencil, wider) <= SMOOTH_SURPRISE * natural)
    return found, settled


def _finer_look(axis: Axis, close: Slopes, best: Slopes | None, units: Array) -> Probe[Slopes | None]:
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


def _together(x: Array, probes: Sequence[Probe[T]]) -> Probe[list[T]]:
    """Runs one probe for each parameter in shared rounds. Probe j yields values of parameter j alone."""
    return list((yield from together(x, dict(enumerate(probes)))).values())
