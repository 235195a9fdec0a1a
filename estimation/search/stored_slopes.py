"""Slopes at a point from the points that are already evaluated around it."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.search.neighbourhood import Neighbourhood
from estimation.search.protocol import Answer
from estimation.search.surrogate import MANY, noisy_guess

FARTHEST = 0.1  # in the cube. Slopes that are no better than differences over this distance are not given
FITS = 3  # each may move the surrogate's choices by one step


class StoredSlopes(NamedTuple):
    """In the cube."""

    slopes: Array  # (m, n)
    errors: Array  # (m, n): about one standard deviation of each
    reach: Array  # (n,): the distance of a difference that would be as good
    is_noisy: bool


def most_used(n: int) -> int:
    """How many of the nearest points are worth passing."""
    return 3 * Neighbourhood(n).size


def stored_slopes(centre: Array, base: Array, points: Array, values: Array, noise_radius: float) -> StoredSlopes | None:
    """Of m quantities that are `base` at the centre and `values` at the points, which include it.

    None if the points do not surround it well enough.
    """
    n, distance = len(centre), norm(points - centre, axis=1)
    if (distance > 0).sum() <= n:
        return None
    rates = np.abs(values - base)[distance > 0] / np.maximum(distance[distance > 0, None], noise_radius)
    unit = np.quantile(rates, 0.75, axis=0)  # so that no moment counts for more through its units
    unit = np.where(unit > 0, unit, np.where(rates.any(axis=0), rates.max(axis=0), 1.0))
    near = Neighbourhood(n)
    if noise_radius:
        near.guess = noisy_guess(noise_radius)
    near.add(Answer(points, (values - base) / unit), centre)
    for _ in range(FITS if n <= MANY else 1):
        model = near.model(centre, np.zeros(len(base)))
    blur, directions = model.blur
    if not blur[0] <= FARTHEST:
        return None
    reach, scale = norm(blur[:, None] * directions, axis=0), model.unit * unit[:, None]
    errors = np.outer(model.noise / model.eta**2, reach) * scale
    return StoredSlopes(model.lift(model.J) * scale, errors, reach, model.noisy and noise_radius > 0)
