"""How a household's state (s, h, e, a) is laid out in arrays.

A cell is one s: the place, productivity here, productivity there and the taste gap. Values and mass are by
[cell, h, e, a]: tenure, job and asset node. Job 0 is none, and the others are the wage nodes. A policy names the
states of a cell by number, which keeps it small, so that `V.flat[number(V, h, e, a)]` is `V[h, e, a]`.
"""

import numpy as np

from .compiled import kernel

RENTER, OWNER = 0, 1
JOBLESS, LOWEST_WAGE = 0, 1

# What the kernels need of a cell's s. `g` is the taste gap, and `mirror` the cell s* that a mover from it lands in.
CELL = np.dtype((np.record, [("place", "i8"), ("z_here", "i8"), ("g", "f8"), ("mirror", "i8")]))


@kernel
def number(values: np.ndarray, h: int, e: int, a: int) -> int:
    _, jobs, nodes = values.shape
    return (h * jobs + e) * nodes + a


@kernel
def copy(source: np.ndarray, out: np.ndarray) -> None:
    """Several times quicker than numba's slice assignment, to compile and to run."""
    for i in range(out.size):
        out.flat[i] = source.flat[i]
