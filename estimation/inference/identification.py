"""In which directions the estimate is free to move, and which of those the moments pin down."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from estimation.arrays import Array
from estimation.problem.space import Space

LEAST_ERROR = 1e-9  # no numerical slope is trusted beyond this relative error
SIGNAL_TO_NOISE = 2.0  # a direction is pinned down if its slopes are this many times their error


@dataclass(frozen=True, eq=False)
class Directions:
    """A split of some directions, each a column in the parameters' units, by whether the moments move along them."""

    seen: Array  # (n, k)
    blind: Array  # (n, d)


def split(G: Array, errors: Array, directions: Array) -> Directions:
    """Which combinations of `directions`, shape (n, q), move no row of G, shape (m, n), by more than its error?

    Rows and columns are scaled by their errors, so the answer depends on no unit and no weight.
    """
    q = directions.shape[1]
    if q == 0 or len(G) == 0:
        return Directions(directions[:, :0], directions)
    E = np.sqrt((errors**2 + (LEAST_ERROR * G) ** 2) @ directions**2)
    columns = np.ones(q)
    for _ in range(5):
        rows = _inverse_norms(E * columns, axis=1)[:, None]
        columns = _inverse_norms(E * rows, axis=0)
    scaled = np.vstack([G @ directions * rows * columns, np.zeros((q, q))])
    _, sizes, right = np.linalg.svd(scaled, full_matrices=False)
    strong = sizes > SIGNAL_TO_NOISE
    if strong.all():
        return Directions(directions, directions[:, :0])

    # Give each blind direction a parameter of its own, and drop the entries that the slopes' errors could explain.
    null = right[~strong].T
    own = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    null = null @ np.linalg.inv(null[own])
    doubt = np.minimum(3 * np.linalg.norm(right[strong].T / sizes[strong], axis=1), 0.3) + 1e-14
    null = np.where(np.abs(null) > doubt[:, None], null, 0.0) * columns[:, None]
    return Directions(np.delete(directions, own, axis=1), directions @ null)


def directions_along(space: Space, binding: NDArray[np.bool_], held: NDArray[np.bool_], scale: Array) -> Array:
    """Directions, shape (n, q), that keep the `binding` limits binding and the `held` parameters where they are."""
    n = space.n
    moves = ~(held | binding[:n] | binding[n : 2 * n])
    A = space.normals(binding)
    tied = moves & A.any(axis=0)
    scaled = np.diag(np.where(moves, scale, 0.0))
    if not tied.any():
        return scaled[:, moves]
    A = A @ scaled[:, tied]
    along = linalg.null_space(A * _inverse_norms(A, axis=1)[:, None])
    along[np.abs(along) < 1e-12] = 0.0
    return np.hstack([scaled[:, moves & ~tied], scaled[:, tied] @ along])


def _inverse_norms(matrix: Array, axis: int) -> Array:
    norms = np.linalg.norm(matrix, axis=axis)
    return 1 / np.where(norms > 0, norms, 1.0)
