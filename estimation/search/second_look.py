"""Two ways in which least squares can end short of a minimum, tested once, on the best search of all."""

from collections.abc import Generator

import numpy as np
from numpy.linalg import norm

from estimation.problem.arrays import Array
from estimation.search import probes
from estimation.search.descent import LOOSE, Ending
from estimation.search.least_squares import FIRST_RADIUS, LeastSquares
from estimation.search.ledger import losses
from estimation.search.protocol import Answer, Batch
from estimation.search.race import Race
from estimation.search.roughness import SHORTER
from estimation.search.trust_region import linear_step

LEAPS = 0.4 ** np.arange(8)  # shares of the step that the slopes ask for
GOLDEN = 0.382  # where a line is split. Equal steps could look straight at its middle.


def second_look(race: Race) -> Generator[Batch, Answer, None]:
    """Follow the best search past failures that only seemed a wall, and mark it as snagged if its noise is a cusp."""
    while isinstance(end := race.leader, LeastSquares) and end.at_edge and not end.exact:
        answer = yield from race.ledger.ask(_past_failures(end), end.name)
        if not losses(answer.residuals).min() < (1 - LOOSE) * end.loss - 2 * end.roughness:
            break
        end.move_to_best(answer)
        yield from race.polish([end], type(end))
    if isinstance(end, LeastSquares) and not end.exact and (yield from _is_on_cusp(race, end)):
        end.ending = Ending.SNAGGED


def _past_failures(end: LeastSquares) -> Array:
    """A solver may fail at scattered points, and one is enough for a fence. So step as if there were none.

    The probes are for slopes that the failures kept it from measuring.
    """
    points = probes.cloud(end.region, end.rng, end.point, probes.random_axes(end.rng, end.n), 1e-3, 2 * end.n)
    if end.basin is None:
        return points
    unit, walls = np.abs(end.basin.J).max(), end.region.walls(end.point)
    r, J = end.residual / unit, end.basin.J / unit
    length = float(norm(linear_step(r, J, FIRST_RADIUS, *walls)))
    steps = [linear_step(r, J, share * length, *walls) for share in LEAPS if share * length > 1e-9]
    return np.vstack([end.region.project(end.point + np.reshape(steps, (-1, end.n))), points])


def _is_on_cusp(race: Race, end: LeastSquares) -> Generator[Batch, Answer, bool]:
    """An infinite slope at a bound, as of a square root at zero, passes the test for noise. Repeat it further in."""
    on_bound = np.minimum(end.point, 1 - end.point) < end.noise_radius / 10
    if end.basin is None or not on_bound.any():
        return False
    inside = end.region.project(end.point[None] + 2 * end.noise_radius * on_bound * probes.inward(end.point))[0]
    axes = probes.random_axes(end.rng, end.n)
    far = probes.cloud(end.region, end.rng, inside, axes, 2 * end.noise_radius / SHORTER, 1)[0]
    answer = yield from race.ledger.ask(end.region.project(inside + np.outer([0, GOLDEN, 1], far - inside)), end.name)
    first, middle, last = answer.residuals
    is_stepped = (end.basin.J.any(axis=1) & (first == last)).any()
    return bool(not is_stepped and norm(middle - first - GOLDEN * (last - first)) < 0.015 * end.noise)
