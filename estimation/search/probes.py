"""Points that are evaluated for what they tell of slopes, and not in the hope of a lower loss."""

import numpy as np

from estimation.arrays import Array
from estimation.search.region import Region

OPENING = 0.02  # distance of the first probes from a start


def inward(points: Array) -> Array:
    """+1 or -1 for each coordinate: the way to the middle of the cube."""
    return np.where(points < 0.5, 1.0, -1.0)


def opening(start: Array, size: float = OPENING) -> Array:
    """One probe along each axis."""
    return start + size * np.diag(inward(start))


def random_axes(rng: np.random.Generator, n: int) -> Array:
    return np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.choice([-1, 1], (n, 1))


def cloud(region: Region, rng: np.random.Generator, centre: Array, axes: Array, size: float, count: int) -> Array:
    """Probes along the rows of `axes`, then against them, then along random axes. Each first goes the freer way."""
    blocks = [np.zeros((0, region.n))]
    while (missing := count - sum(map(len, blocks))) > 0:
        axes = axes[:missing] if len(blocks) == 1 else random_axes(rng, region.n)[:missing]
        ahead, behind = region.project(centre + size * axes), region.project(centre - size * axes)
        hemmed_in = ((ahead + behind - 2 * centre) * axes).sum(axis=1, keepdims=True) < -0.01 * size
        blocks += [np.where(hemmed_in, behind, ahead), np.where(hemmed_in, ahead, behind)]
    return np.vstack(blocks)[: max(count, 0)]
