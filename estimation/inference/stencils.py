"""Slopes along one parameter, and their errors, from the changes in the moments at a few offsets."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array

# Multiples of a spacing, uneven so that the equal jumps of a step function cannot line up and pass for a smooth
# curve. Both sides hold 1 and 4, so a stencil shares points with the one that is four times as wide.
MULTIPLES = np.array([1, -1, 1.87, -2.11, 3.09, -2.93, 4, -4, 5.13, -4.91, 5.89, -6.07, 7.03, -7.11, 8, -8])


@dataclass(frozen=True, eq=False)
class Stencil:
    offsets: Array  # (k,), none of them zero
    changes: Array  # (k, m): the moments there, less those at the centre

    @property
    def reach(self) -> float:
        return float(np.abs(self.offsets).max())

    @property
    def span(self) -> float:
        return float(np.ptp(np.append(self.offsets, 0.0)))

    @property
    def moves(self) -> NDArray[np.bool_]:
        """Which moments change at all."""
        return np.any(self.changes != 0, axis=0)

    @property
    def chords(self) -> Array:
        return self.changes / self.offsets[:, None]


@dataclass(frozen=True, eq=False)
class Slopes:
    stencil: Stencil
    values: Array  # (m,)
    errors: Array  # (m,): about one standard deviation


def offsets_within(count: int, spacing: float, below: float, above: float) -> Array:
    """`count` offsets around zero, shifted to one side or drawn together so as to stay in [-below, above]."""
    offsets = MULTIPLES * min(spacing, (below + above) / (count + 1.5))
    return offsets[(offsets >= -below) & (offsets <= above)][:count]


def smooth_slopes(stencil: Stencil) -> Slopes:
    """The slope of the quartic through the centre and four close points.

    What a cubic leaves unexplained is taken as noise, and the error is what that noise does to the slope.
    """
    powers = _powers(stencil, 4)
    weights = np.linalg.inv(powers)
    weights = np.column_stack([weights, -weights.sum(axis=1)])  # the centre has its noise too
    coefficients = weights[:, :-1] @ stencil.changes
    noise = np.abs(coefficients[3]) / np.linalg.norm(weights[3])
    return Slopes(stencil, coefficients[0] / stencil.reach, noise * np.linalg.norm(weights[0]) / stencil.reach)


def surprise(near: Stencil, far: Stencil) -> Array:
    """For each moment, the slope that `far` shows beyond what the curve through `near` can account for.

    A simulated moment can be flat, or perfectly smooth, between two of its jumps. Only a wider look reveals them.
    """
    coefficients = np.linalg.pinv(_powers(near, 3)) @ near.changes
    t = far.offsets[:, None] / near.reach
    first, second, third = (coefficients[i] * t ** (i + 1) for i in range(3))
    bend = np.abs(second) + np.abs(third)
    # The terms left out of a Taylor series are smaller than the last ones kept, unless it bends too soon to say.
    share = np.divide(bend, np.abs(first), out=np.where(bend > 0, 1.0, 0.0), where=first != 0)
    allowed = np.where(share > 0.5, np.inf, np.abs(third) + 2 * share * np.abs(second))
    excess = np.maximum(np.abs(far.changes - first - second - third) - allowed, 0)
    return np.max(excess / np.abs(far.offsets)[:, None], axis=0)


def rough_slopes(stencil: Stencil) -> Slopes:
    """The slope of a cubic, fitted to the increments between neighbouring points.

    With common random numbers, each simulated agent switches at some value of the parameter. So the noise is a random
    walk, and it is the increments that are independent. Curvature that the cubic misses counts as error too.
    """
    order = np.argsort(np.append(stencil.offsets, 0.0))

    def increments(rows: Array) -> Array:
        return np.diff(np.vstack([rows, np.zeros(rows.shape[1])])[order], axis=0)

    X = increments(_powers(stencil, 3))
    root_length = np.sqrt(X[:, :1])
    X, y = X / root_length, increments(stencil.changes) / root_length
    weights = np.linalg.pinv(X)
    coefficients = weights @ y
    noise = np.linalg.norm(y - X @ coefficients, axis=0) / np.sqrt(len(X) - 3)
    return Slopes(stencil, coefficients[0] / stencil.reach, noise * np.linalg.norm(weights[0]) / stencil.reach)


def _powers(stencil: Stencil, degree: int) -> Array:
    return (stencil.offsets[:, None] / stencil.reach) ** np.arange(1, degree + 1)
