"""Productivity, tastes and separations, one axis at a time.

With a transition matrix these kernels take expectations of values. With its transpose they move mass forward.
"""

import numpy as np

from .compiled import kernel
from .grids import Z_NODES


@kernel
def copy(source: np.ndarray, out: np.ndarray) -> None:
    """Several times quicker than numba's slice assignment, to compile and to run."""
    for i in range(len(out)):
        out[i] = source[i]


@kernel
def _blend(weights: np.ndarray, rows: np.ndarray, first: int, step: int, out: np.ndarray) -> None:
    w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
    x0, x1, x2, x3 = rows[first], rows[first + step], rows[first + 2 * step], rows[first + 3 * step]
    for i in range(len(out)):
        out[i] = w0 * x0[i] + w1 * x1[i] + w2 * x2[i] + w3 * x3[i]


@kernel
def mix_productivity(matrix: np.ndarray, x: np.ndarray, tastes: int, group: int, partial: np.ndarray) -> None:
    """In place, for the 16 cells of one (place, taste), which stay in the cache. `partial` is room for 16 cells."""
    corner = group // tastes * Z_NODES**2 * tastes + group % tastes
    for there in range(Z_NODES):
        for here in range(Z_NODES):
            _blend(matrix[here], x, corner + there * tastes, Z_NODES * tastes, partial[there * Z_NODES + here])
    for here in range(Z_NODES):
        for there in range(Z_NODES):
            _blend(matrix[there], partial, here, np.int64(Z_NODES), x[corner + (here * Z_NODES + there) * tastes])


@kernel
def mix_tastes(matrix: np.ndarray, x: np.ndarray, cell: int, out: np.ndarray) -> None:
    """Combine a cell with its two neighbours in taste. Specks are dropped, as subnormal numbers are slow."""
    g = cell % len(matrix)
    down, up = int(g > 0), int(g < len(matrix) - 1)
    w_down, w_stay, w_up = matrix[g, g - down], matrix[g, g], matrix[g, g + up]
    below, here, above = x[cell - down], x[cell], x[cell + up]
    zero, speck = x.dtype.type(0), x.dtype.type(1e-30)
    w_down, w_up = w_down if down else zero, w_up if up else zero
    for i in range(len(out)):
        mixed = w_down * below[i] + w_stay * here[i] + w_up * above[i]
        out[i] = mixed if abs(mixed) > speck else zero


@kernel
def expect_separation(delta: float, nodes: int, values: np.ndarray) -> None:
    """A cell's values before it is known which jobs end."""
    rate, half = values.dtype.type(delta), len(values) // 2
    for start in (0, half):
        jobless = values[start : start + nodes]
        for row in range(start + nodes, start + half, nodes):
            employed = values[row : row + nodes]
            for a in range(nodes):
                employed[a] += rate * (jobless[a] - employed[a])


@kernel
def separate(delta: float, nodes: int, mass: np.ndarray) -> None:
    """End a share delta of a cell's jobs."""
    half = len(mass) // 2
    for start in (0, half):
        jobless = mass[start : start + nodes]
        for row in range(start + nodes, start + half, nodes):
            employed = mass[row : row + nodes]
            for a in range(nodes):
                lost = delta * employed[a]
                jobless[a] += lost
                employed[a] -= lost
