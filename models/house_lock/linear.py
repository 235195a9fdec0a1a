"""Solves x - step(x) = b without a matrix, for both the values and the distribution.

SciPy's BiCGSTAB would do, but its vector work runs on one thread, or sums in an order that depends on their number.
"""

from collections.abc import Callable

import numpy as np
from numba import prange

from .compiled import kernel, threaded

Step = Callable[[np.ndarray, np.ndarray], None]  # writes its result to the second array


@kernel
def _finish_row(x: np.ndarray, stepped: np.ndarray, b: np.ndarray, sums: np.ndarray) -> None:
    square = along_x = along_b = x.dtype.type(0)
    for i in range(len(x)):
        stepped[i] = y = x[i] - stepped[i]
        square += y * y
        along_x += y * x[i]
        along_b += y * b[i]
    sums[0], sums[1], sums[2] = square, along_x, along_b


@threaded
def _finish(x: np.ndarray, stepped: np.ndarray, b: np.ndarray, sums: np.ndarray) -> None:
    """Turns step(x) into y = x - step(x). Each row of `sums` gets its part of y'y, y'x and y'b."""
    for row in prange(len(x)):
        _finish_row(x[row], stepped[row], b[row], sums[row])


@kernel
def _half_step_row(r: np.ndarray, alpha: float, v: np.ndarray, b: np.ndarray) -> float:
    along_b = r.dtype.type(0)
    for i in range(len(r)):
        r[i] = left = r[i] - alpha * v[i]
        along_b += left * b[i]
    return along_b


@threaded
def _half_step(work: np.ndarray, weights: np.ndarray, b: np.ndarray, sums: np.ndarray) -> None:
    for row in prange(len(b)):
        sums[row, 0] = _half_step_row(work[1, row], weights[0], work[3, row], b[row])


@kernel
def _turn_row(x: np.ndarray, r: np.ndarray, p: np.ndarray, v: np.ndarray, t: np.ndarray, weights: np.ndarray) -> float:
    alpha, omega, beta = weights[0], weights[1], weights[2]
    square = x.dtype.type(0)
    for i in range(len(x)):
        x[i] += alpha * p[i] + omega * r[i]
        r[i] = left = r[i] - omega * t[i]
        p[i] = left + beta * (p[i] - omega * v[i])
        square += left * left
    return square


@threaded
def _turn(work: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """The new solution, residual and direction, in one pass: these loops are limited by memory."""
    for row in prange(len(sums)):
        sums[row, 0] = _turn_row(work[0, row], work[1, row], work[2, row], work[3, row], work[4, row], weights)


@kernel
def _begin_row(x: np.ndarray, r: np.ndarray, p: np.ndarray, b: np.ndarray) -> float:
    square = x.dtype.type(0)
    for i in range(len(x)):
        x[i], r[i], p[i] = 0, b[i], b[i]
        square += b[i] * b[i]
    return square


@threaded
def _begin(work: np.ndarray, b: np.ndarray, sums: np.ndarray) -> None:
    for row in prange(len(b)):
        sums[row, 0] = _begin_row(work[0, row], work[1, row], work[2, row], b[row])


def bicgstab(step: Step, b: np.ndarray, reduction: float, max_steps: int) -> np.ndarray:
    """Van der Vorst's method from 0, until the residual's length is `reduction` times that of b.

    It falls short if the steps run out or the method breaks down, so callers must check their own residual.
    """
    x, r, p, v, t = work = np.empty((5, *b.shape), b.dtype)
    sums = np.empty((len(b), 3))
    _begin(work, b, sums)
    start = square = rho = float(sums[:, 0].sum())
    for _ in range(max_steps // 2):
        step(p, v)
        _finish(p, v, b, sums)
        if (along := float(sums[:, 2].sum())) == 0 or rho == 0:
            break
        alpha = rho / along
        _half_step(work, np.array([alpha], b.dtype), b, sums)
        r_b = float(sums[:, 0].sum())
        step(r, t)
        _finish(r, t, b, sums)
        t_t, t_r, t_b = sums.sum(axis=0).tolist()
        omega = t_r / t_t if t_t > 0 else 0.0
        new_rho = r_b - omega * t_b
        beta, rho = new_rho / rho * alpha / omega if omega else 0.0, new_rho
        _turn(work, np.array([alpha, omega, beta], b.dtype), sums)
        square = float(sums[:, 0].sum())
        if not square > reduction**2 * start or omega == 0:
            break
    return x if square < start else series(step, b, max_steps)


def series(step: Step, b: np.ndarray, steps: int) -> np.ndarray:
    """b + step(b) + step(step(b)) + ...: slow, but sure to make progress."""
    x, later = b.copy(), np.empty_like(b)
    for _ in range(steps):
        step(x, later)
        np.add(b, later, out=x)
    return x
