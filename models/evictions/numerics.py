"""Numerical tools with no economics in them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from estimation import Infeasible

Array = NDArray[np.float64]
Record = Any  # one element of a structured array, whose fields compiled code reads and writes as attributes
Records = NDArray[np.void]
# Python hands a NamedTuple to a kernel as a plain tuple. numba knows such a class by its name alone, so after a second
# import of this package (an edit in a notebook, say) every call with one would take a path ten times slower.
Fields = tuple[float, ...]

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
def solve_2x2(A00: float, A01: float, A10: float, A11: float, b0: float, b1: float) -> tuple[float, float]:
    determinant = A00 * A11 - A01 * A10
    return (A11 * b0 - A01 * b1) / determinant, (A00 * b1 - A10 * b0) / determinant


def root_between(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Brent's method. `moments` does not need it, so its workers are spared the import."""
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=tolerance))
