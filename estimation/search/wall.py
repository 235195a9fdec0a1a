"""Where the model fails, as seen from a local search: a flat wall between nearby failures and successes."""

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array


def wall(good: Array, failed: Array) -> tuple[Array, float] | None:
    """A wall (unit normal, distance) in the widest gap between offsets `good`, the origin among them, and `failed`.

    It stands nearer the good side. The edge of the failing region may bend, so the farthest points are left out until
    a flat gap exists.
    """
    points = np.vstack([good, failed])
    side = np.r_[-np.ones(len(good)), np.ones(len(failed))]
    distance = norm(points, axis=1)
    nearest = distance[len(good) :].min()
    reach = distance.max()
    while reach >= nearest > 1e-15:
        near = distance <= reach
        normal = _separate(points[near] / nearest, side[near])
        if normal is not None:
            along = points @ normal
            return normal, float(0.7 * along[near & (side < 0)].max() + 0.3 * along[near & (side > 0)].min())
        reach = distance[distance < 0.7 * reach].max(initial=0.0)
    return None


def _separate(points: Array, side: Array) -> Array | None:
    """A hard-margin support vector machine, as the least-distance problem of Lawson and Hanson (1974, chapter 23)."""
    from scipy.optimize import nnls

    lift = 10.0  # makes the offset of the plane nearly free
    rows = np.c_[points, np.full(len(points), lift)] * side[:, None]
    E = np.vstack([rows.T, np.ones(len(points))])
    goal = np.r_[np.zeros(rows.shape[1]), 1.0]
    try:
        plane = E[:-1] @ nnls(E, goal, maxiter=20 * len(points))[0]
    except RuntimeError:
        return None
    return plane[:-1] / norm(plane[:-1]) if (rows @ plane > 0).all() and norm(plane) > 1e-7 else None
