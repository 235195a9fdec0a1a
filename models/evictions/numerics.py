"""Numerical tools with no economics in them."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from estimation import Infeasible

Array = NDArray[np.float64]

kernel = njit(cache=True, error_model="numpy")


class NotConverged(Infeasible):
    """A solver gave up. The point cannot be used, though an equilibrium may exist there."""


@kernel
def logistic(t: float) -> tuple[float, float]:
    """1/(1 + exp(-t)) and its integral log(1 + exp(t)), safe from overflow: t passes 100 at the published point."""
    if t > 40:
        return 1.0, t
    tail = math.exp(-abs(t))
    if t > 0:
        return 1 / (1 + tail), t + math.log1p(tail)
    return tail / (1 + tail), math.log1p(tail)


@kernel
def solve(A: Array, B: Array) -> None:
    """Replace B by A^-1 B, spoiling A. At two to six rows, elimination is far quicker than a call to LAPACK."""
    n, m = B.shape
    for c in range(n):
        pivot = c
        for i in range(c + 1, n):
            if abs(A[i, c]) > abs(A[pivot, c]):
                pivot = i
        scale = 1 / A[pivot, c]
        for j in range(n):
            A[pivot, j], A[c, j] = A[c, j], A[pivot, j] * scale
        for j in range(m):
            B[pivot, j], B[c, j] = B[c, j], B[pivot, j] * scale
        for i in range(n):
            if i != c:
                factor = A[i, c]
                for j in range(n):
                    A[i, j] -= factor * A[c, j]
                for j in range(m):
                    B[i, j] -= factor * B[c, j]
