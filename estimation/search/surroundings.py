"""Looks along lines through minima: for a better basin beside the best, and for a ridge between two that are listed.

Starts that are spread over the whole box drain to the widest basin, and a narrow one next to it gets none of them.
"""

from collections.abc import Generator

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.search.budget import Budget, losses
from estimation.search.descent import LOOSE, Descent
from estimation.search.local_searches import LocalSearches
from estimation.search.protocol import Answer, Batch

DISTANCES = 0.008 * 2.0 ** np.arange(7)  # in the cube, of the points along a ray
PARALLEL = 0.98  # the cosine above which two rays are one

STRAY = 0.3  # slopes have stopped holding where they miss this share of the change in the residuals
CLOSE_BY = 0.25  # two points serve alike if they are this share of their distance from the minimum apart
MOST_STARTS = 6
NEIGHBOURS = 0.05  # minima this near each other are tested for a ridge between them
SPLITS = np.array([0.276, 0.618])  # where. Unequal, so that no row of evenly spaced minima can pass for one
PHASE = "looking around"


def starts_around(budget: Budget, best: Descent, only_dips: bool) -> Generator[Batch, Answer, list[Array]]:
    """Points near the best minimum that may drain to another, the most promising first.

    Each ray moves one parameter, with the others following so as to keep the loss low, as in a profile. It offers the
    place where the loss, having risen, falls again; or else one well beyond where the minimum's slopes stop holding.
    """
    J = np.zeros((len(best.residual), best.n)) if best.slopes is None else best.slopes
    rays = [ray for d in _profile_directions(J) for way in (1, -1) if len(ray := _ray(best, way * d))]
    if not rays:
        return []
    answer = yield from budget.ask(_known_instead(budget, best.point, np.vstack(rays)), PHASE)
    ends, unit = np.cumsum([len(ray) for ray in rays])[:-1], best.loss**0.5
    margin, dips, beyond = 0.01 + 3 * best.roughness / best.loss, [], []
    for points, residuals in zip(np.split(answer.points, ends), np.split(answer.residuals, ends), strict=True):
        solved = losses(residuals) < 1e100 * best.loss
        points, residuals = (
            np.vstack([best.point, points[solved]]),
            np.vstack([best.residual, residuals[solved]]) / unit,
        )
        change = residuals - residuals[0]
        missed = norm(change - (points - best.point) @ J.T / unit, axis=1)
        strays = np.flatnonzero(missed > STRAY * norm(change, axis=1) + 3 * best.noise / unit)
        first = int(len(points) > 1 and losses(residuals)[1] >= 1)  # a chord from the minimum itself cuts the corner
        if dip := lowest_dip(points[first:], residuals[first:], margin):
            dips.append(dip)
        elif len(strays) and not only_dips:
            k = min(strays[0] + 1, len(points) - 1)
            beyond.append((float(losses(residuals)[k]), points[k]))
    ranked = [*sorted(dips, key=lambda start: start[0]), *sorted(beyond, key=lambda start: start[0])]
    return [point for _, point in ranked[:MOST_STARTS]]


def _profile_directions(J: Array) -> list[Array]:
    """The distinct columns of (J'J)^-1, as unit vectors."""
    n = J.shape[1]
    _, sizes, Vt = np.linalg.svd(J / (np.abs(J).max() or 1.0), full_matrices=False)
    ridge = 1e-6 * sizes[0] or 1.0
    columns = np.eye(n) - (Vt.T * (sizes**2 / (sizes**2 + ridge**2))) @ Vt  # a multiple of (J'J + ridge^2)^-1
    directions: list[Array] = []
    for column in columns / norm(columns, axis=1, keepdims=True):
        if all(abs(column @ other) < PARALLEL for other in directions):
            directions.append(column)
    return directions


def _ray(best: Descent, direction: Array) -> Array:
    """Allowed points along a direction, for as long as the walls let them get further."""
    distances = DISTANCES[best.noise_radius / 2 < DISTANCES]
    points = best.region.project(best.point + np.outer(distances, direction))
    gained = np.diff((points - best.point) @ direction, prepend=0.0)
    return points[np.cumprod(gained > 0.15 * distances, dtype=bool)]


def _known_instead(budget: Budget, centre: Array, points: Array) -> Array:
    """The points, or in the place of each a known one that is close by, and free."""
    known = points[:0] if budget.known is None else budget.known.points
    for point in points if len(known) else ():
        distances = norm(known - point, axis=1)
        if distances.min() < CLOSE_BY * norm(point - centre):
            point[:] = known[distances.argmin()]
    return points


def lowest_dip(points: Array, residuals: Array, margin: float) -> tuple[float, Array] | None:
    """The lowest place on a ray that lies below an earlier one, with the residuals taken as linear between points."""
    start, change = residuals[:-1], np.diff(residuals, axis=0)
    share = np.clip(-(start * change).sum(axis=1) / np.maximum(losses(change), 1e-300), 0, 1)
    lowest = losses(start + share[:, None] * change)
    is_dip = lowest < (1 - margin) * np.maximum.accumulate(losses(start))
    if not is_dip.any():
        return None
    k = int(np.where(is_dip, lowest, np.inf).argmin())
    return float(lowest[k]), points[k] + share[k] * (points[k + 1] - points[k])


def merge_neighbours(searches: LocalSearches) -> Generator[Batch, Answer, None]:
    """Lists as one the minima that no ridge divides. Slopes cannot tell, where they vanish or the ends are rough."""
    pairs, listed = [], searches.listed
    for place, end in enumerate(listed[1:], 1):
        better = min(listed[:place], key=lambda other: float(norm(other.point - end.point)))
        is_level = end.loss - better.loss <= 1e3 * LOOSE * end.loss and not end.exact
        if is_level or norm(better.point - end.point) < NEIGHBOURS:
            pairs.append((end, better))
    if not pairs:
        return
    between = np.vstack([end.point + np.outer(SPLITS, better.point - end.point) for end, better in pairs])
    answer = yield from searches.budget.ask(listed[0].region.project(between), PHASE)
    for (end, better), ridge in zip(pairs, losses(answer.residuals).reshape(len(pairs), -1).max(axis=1), strict=True):
        if ridge <= (1 + LOOSE) * end.loss + 2 * max(end.roughness, better.roughness):
            searches.absorb(end, searches.destination(better))
