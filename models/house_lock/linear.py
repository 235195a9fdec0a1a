"""Solves x - step(x) = b without a matrix, for both the values and the distribution.

SciPy's BiCGSTAB would do, but its vector work runs on one thread, or sums in an order that depends on their number.
"""

from collections.abc import Callable

import numpy as np
from numba import prange

from .compiled import kernel, threaded

Step = Callable[[np.ndarray, np.ndarray], None]  # writes its result to the second array


@kernel
def _add_row(a: float, out: np.ndarray, b: float, x: np.ndarray, c: float, y: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = a * out[i] + b * x[i] + c * y[i]


@kernel
def _dots(out: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    square = product = out.dtype.type(0)
    for i in range(len(out)):
        square += out[i] * out[i]
        product += out[i] * y[i]
    return square, product


@threaded
def _combine(out: np.ndarray, weights: np.ndarray, x: np.ndarray, y: np.ndarray, sums: np.ndarray) -> None:
    for row in prange(len(out)):
        _add_row(weights[0], out[row], weights[1], x[row], weights[2], y[row])
        sums[0, row], sums[1, row] = _dots(out[row], y[row])


def combine(out: np.ndarray, a: float, b: float, x: np.ndarray, c: float, y: np.ndarray) -> tuple[float, float]:
    """out = a out + b x + c y. Returns out'out and out'y."""
    sums = np.empty((2, len(out)))
    _combine(out, np.array([a, b, c], out.dtype), x, y, sums)
    square, product = sums.sum(axis=1).tolist()
    return square, product


def bicgstab(step: Step, b: np.ndarray, reduction: float, max_steps: int) -> np.ndarray:
    """Van der Vorst's method from 0, until the residual's length is `reduction` times that of b.

    It falls short if the steps run out or the method breaks down, so callers must check their own residual.
    """
    x, r, p, v, t = np.zeros((5, *b.shape), b.dtype)
    start, rho = combine(r, 0, 1, b, 0, b)
    square, _ = combine(p, 0, 1, b, 0, b)
    for _ in range(max_steps // 2):
        step(p, v)
        _, along = combine(v, -1, 1, p, 0, b)
        if along == 0 or rho == 0:
            break
        alpha = rho / along
        combine(r, 1, -alpha, v, 0, v)
        step(r, t)
        t_t, t_r = combine(t, -1, 1, r, 0, r)
        omega = t_r / t_t if t_t > 0 else 0.0
        combine(x, 1, alpha, p, omega, r)
        square, new_rho = combine(r, 1, -omega, t, 0, b)
        if not square > reduction**2 * start or omega == 0:
            break
        beta, rho = new_rho / rho * alpha / omega, new_rho
        combine(p, beta, 1, r, -beta * omega, v)
    return x if square < start else series(step, b, max_steps)


def series(step: Step, b: np.ndarray, steps: int) -> np.ndarray:
    """b + step(b) + step(step(b)) + ...: slow, but sure to make progress."""
    x, later = b.copy(), np.empty_like(b)
    for _ in range(steps):
        step(x, later)
        np.add(b, later, out=x)
    return x
