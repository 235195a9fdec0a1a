"""Productivity, tastes and separations, one axis at a time.

With a transition matrix these kernels take expectations of values. With its transpose they move mass forward.
"""

import numpy as np
from numba import prange

from .compiled import kernel, threaded
from .grids import Z_NODES
from .states import JOBLESS, LOWEST_WAGE


@kernel
def _blend(weights: np.ndarray, rows: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
    x0, x1, x2, x3 = rows
    for i in range(len(out)):
        out[i] = w0 * x0[i] + w1 * x1[i] + w2 * x2[i] + w3 * x3[i]


@kernel
def _mix_block(matrix: np.ndarray, cells: np.ndarray, x: np.ndarray, partial: np.ndarray) -> None:
    """Over productivity here, and then there. The block's 16 cells stay in the cache."""
    for there in range(Z_NODES):
        rows = x[cells[0, there]], x[cells[1, there]], x[cells[2, there]], x[cells[3, there]]
        for here in range(Z_NODES):
            _blend(matrix[here], rows, partial[here, there])
    for here in range(Z_NODES):
        rows = partial[here, 0], partial[here, 1], partial[here, 2], partial[here, 3]
        for there in range(Z_NODES):
            _blend(matrix[there], rows, x[cells[here, there]])


@threaded
def mix_productivity(matrix: np.ndarray, blocks: np.ndarray, x: np.ndarray) -> None:
    """In place, for x by [cell, state]."""
    for block in prange(len(blocks)):
        _mix_block(matrix, blocks[block], x, np.empty((Z_NODES, Z_NODES, x.shape[1]), x.dtype))


@kernel
def mix_tastes(matrix: np.ndarray, x: np.ndarray, cell: int, out: np.ndarray) -> None:
    """Combine a cell with its two neighbours in taste. Specks are dropped, as subnormal numbers are slow."""
    g = cell % len(matrix)
    down, up = int(g > 0), int(g < len(matrix) - 1)
    w_down, w_stay, w_up = matrix[g, g - down], matrix[g, g], matrix[g, g + up]
    below, here, above = x[cell - down], x[cell], x[cell + up]
    zero, speck = x.dtype.type(0), x.dtype.type(1e-30)
    w_down, w_up = w_down if down else zero, w_up if up else zero
    for i in range(out.size):
        mixed = w_down * below.flat[i] + w_stay * here.flat[i] + w_up * above.flat[i]
        out.flat[i] = mixed if abs(mixed) > speck else zero


@kernel
def expect_separation(delta: float, H: np.ndarray) -> None:
    """A cell's values before it is known which jobs end."""
    (tenures, jobs, nodes), rate = H.shape, H.dtype.type(delta)
    for h in range(tenures):
        for e in range(LOWEST_WAGE, jobs):
            jobless, employed = H[h, JOBLESS], H[h, e]
            for a in range(nodes):
                employed[a] += rate * (jobless[a] - employed[a])


@kernel
def separate(delta: float, mass: np.ndarray) -> None:
    """End a share delta of a cell's jobs."""
    tenures, jobs, nodes = mass.shape
    for h in range(tenures):
        for e in range(LOWEST_WAGE, jobs):
            jobless, employed = mass[h, JOBLESS], mass[h, e]
            for a in range(nodes):
                lost = delta * employed[a]
                jobless[a] += lost
                employed[a] -= lost
