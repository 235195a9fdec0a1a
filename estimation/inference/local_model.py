"""The residuals near one point, interpolated from the points that are known around it."""

import numpy as np
from scipy.spatial.distance import cdist

from estimation.arrays import Array

APART = 0.004  # points closer than this would tell only their noise
EXPLODING = 30  # a point whose chord is so many times steeper than the near ones' is left out
BENDING = 4.0  # the weight of the quadratic terms, beside the cubic radial basis


class LocalModel:
    """Cubic radial basis functions, with a linear and a quadratic part, of steps z from the centre.

    A step of 1 is about the distance over which the model bends. `noise` is the step whose effect noise would hide.
    """

    def __init__(self, steps: Array, residuals: Array, noise: float) -> None:
        """One of the `steps`, shape (points, n), is zero."""
        kept = _chosen(steps, residuals)
        self._Z, (count, n) = steps[kept], steps[kept].shape
        tail = np.column_stack([np.ones(count), self._Z])
        K = cdist(self._Z, self._Z) ** 3 + BENDING * (self._Z @ self._Z.T) ** 2 + (noise**2 + 1e-13) * np.eye(count)
        system = np.block([[K, tail], [tail.T, -1e-10 * np.eye(n + 1)]])
        self._base = residuals[kept[0]]
        weights = np.linalg.solve(system, np.pad(residuals[kept] - self._base, ((0, n + 1), (0, 0))))
        self._weights, self._level, self._slopes = weights[:count], weights[count], weights[count + 1 :]

    def at(self, z: Array) -> tuple[Array, Array]:
        """The residuals, and their slopes, shape (r, n)."""
        offsets, products = z - self._Z, self._Z @ z
        distances = np.sqrt((offsets * offsets).sum(axis=1))
        values = (distances**3 + BENDING * products**2) @ self._weights + self._level + z @ self._slopes
        basis = 3 * distances[:, None] * offsets + 2 * BENDING * products[:, None] * self._Z
        return self._base + values, (basis.T @ self._weights + self._slopes).T


def _chosen(steps: Array, residuals: Array) -> np.ndarray:
    """The nearest points that lie apart, the centre first."""
    n, distance = steps.shape[1], np.linalg.norm(steps, axis=1)
    most = min(20 + 10 * n + n * n // 2, 60 + 4 * n)
    order = np.argsort(distance, kind="stable")
    kept: list[int] = []
    while len(order) and len(kept) < most:
        kept.append(int(order[0]))
        # From afar, a cluster needs fewer of its points.
        order = order[np.linalg.norm(steps[order] - steps[order[0]], axis=1) > max(APART, 0.01 * distance[order[0]])]
    chords = np.linalg.norm(residuals[kept[1:]] - residuals[kept[0]], axis=1) / distance[kept[1:]]
    is_calm = chords <= EXPLODING * chords[: 3 * n].max(initial=0.0)
    return np.array(kept)[np.append(True, is_calm | (not chords[: 3 * n].any()))]
