"""Slopes of a rough model: a narrow stencil sees mostly noise, and a wide one mostly curvature."""

import numpy as np

from estimation.arrays import Array
from estimation.inference.axis import Axis, Mask
from estimation.inference.stencils import Slopes, rough_slopes
from estimation.problem.in_step import Probe

ROUGH_ERROR = 0.01  # a stencil is good enough at this relative error
MOST_RESIZES = 8
JUMP_FREE = 1e-6  # an error that falls this much in a narrower stencil has only slipped between two jumps


def balanced(axis: Axis, rows: Mask, units: Array, close: Slopes | None) -> Probe[Slopes | None]:
    """Slopes from the span at which noise and curvature balance for the moments `rows`, given the `close` look."""
    first = yield from _fitted(axis, axis.wide_step)
    if first is None:
        return None
    goal, searches = ROUGH_ERROR, [_widened, _narrowed]
    if close is not None:
        goal = np.clip(axis.relative_error(close, units, rows), ROUGH_ERROR / 100, ROUGH_ERROR)
        if np.any(rows & (close.errors < JUMP_FREE * first.errors)):
            searches = [_widened]  # smooth close up and not further out: those are jumps, and more are needed
        # Noise alone would have cut the error more than tenfold since the close look. If not, suspect curvature.
        elif _error_ratio(first, close, rows & np.all(close.stencil.changes != 0, axis=0)) > 0.3:
            searches.reverse()
    for search in searches:
        best = yield from search(axis, first, rows, units, goal)
        if best is not first or not first.stencil.moves[rows].any():
            break
    return _flat_if_one_side_is(best, axis.judged)


def _fitted(axis: Axis, spacing: float) -> Probe[Slopes | None]:
    stencil = yield from axis.sample(8, spacing, fewest=6)
    return None if stencil is None else rough_slopes(stencil)


def _widened(axis: Axis, best: Slopes, rows: Mask, units: Array, goal: float) -> Probe[Slopes]:
    """Widens fourfold while that helps, and then looks between the best span and its neighbour."""
    spacing, narrower, too_wide = axis.wide_step, None, None
    for _ in range(MOST_RESIZES):
        error = axis.relative_error(best, units, rows)
        if error <= goal or 19 * spacing > axis.below + axis.above:
            break
        spacing *= 4
        if (wider := (yield from _fitted(axis, spacing))) is None:
            break
        if _gains(wider, best, rows):
            narrower, best, too_wide = best, wider, None
        elif too_wide is None and error > 3 * ROUGH_ERROR:
            too_wide = wider  # or else the last error was low by luck, which one more look will show
        else:
            too_wide = too_wide or wider
            break

    neighbour = too_wide or narrower
    if neighbour is None or not ROUGH_ERROR < axis.relative_error(best, units, rows) < np.inf:
        return best
    between = yield from _fitted(axis, np.sqrt(best.stencil.span * neighbour.stencil.span) / 8)
    if between is None or np.isnan(ratio := _error_ratio(between, best, rows)):
        return best
    share = 1 / (1 + ratio**2)  # by precision. The two share their noise, so the errors do not fall further
    values = share * between.values + (1 - share) * best.values
    return Slopes(best.stencil, values, share * between.errors + (1 - share) * best.errors)


def _narrowed(axis: Axis, best: Slopes, rows: Mask, units: Array, goal: float) -> Probe[Slopes]:
    for times in range(1, MOST_RESIZES + 1):
        if axis.relative_error(best, units, rows) <= goal:
            break
        narrower = yield from _fitted(axis, axis.wide_step / 4**times)
        if (
            narrower is None
            or _gains(best, narrower, rows)
            or np.any(rows & (narrower.errors < JUMP_FREE * best.errors))
        ):
            break
        best = narrower
    return best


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
