"""Three ways in which least squares can end short of a minimum, tested once, on the best search of all."""

from collections.abc import Generator

import numpy as np
from numpy.linalg import norm

from estimation.search import probes
from estimation.search.budget import join, losses, rows
from estimation.search.descent import LOOSE, Ending
from estimation.search.least_squares import FIRST_RADIUS, LeastSquares
from estimation.search.local_searches import LocalSearches
from estimation.search.protocol import Answer, Batch
from estimation.search.roughness import SHORTER
from estimation.search.trust_region import linear_step

LEAPS = 0.4 ** np.arange(8)  # shares of the step that the slopes ask for
GOLDEN = 0.382  # where a line is split. Equal steps could look straight at its middle.


def second_look(searches: LocalSearches) -> Generator[Batch, Answer, None]:
    """Follow the best search past false noise and false walls, and mark it as snagged if its noise is a cusp."""
    if isinstance(end := searches.leader, LeastSquares) and not end.exact and not searches.believes_noise(end):
        yield from searches.polish([end], LeastSquares)  # afresh, without the far points that misled it
    while isinstance(end := searches.leader, LeastSquares) and end.at_edge and not end.exact:
        answer = yield from _past_failures(searches, end)
        if not losses(answer.residuals).min() < (1 - LOOSE) * end.loss - 2 * end.roughness:
            break
        end.move_to_best(answer)
        yield from searches.polish([end], type(end))
    if isinstance(end, LeastSquares) and end.loss > 0 and (yield from _is_on_cusp(searches, end)):
        end.ending = Ending.SNAGGED


def _past_failures(searches: LocalSearches, end: LeastSquares) -> Generator[Batch, Answer, Answer]:
    """A solver may fail at scattered points, and one is enough for a wall. So step as if there were none.

    The slopes are first measured again, along new axes, as the failures may have hidden some.
    """
    axes, size = probes.random_axes(end.rng, end.n), max(1e-4, end.noise_radius)
    probed = yield from searches.budget.ask(
        probes.cloud(end.region, end.rng, end.point, axes, size, 2 * end.n), end.name
    )
    good = rows(probed, losses(probed.residuals) < np.inf)
    offsets = good.points - end.point
    J = np.zeros((len(end.residual), end.n)) if end.slopes is None else end.slopes
    J = J + np.linalg.lstsq(offsets, good.residuals - end.residual - offsets @ J.T, rcond=1e-3)[0].T
    unit, walls = np.abs(J).max() or 1.0, end.region.walls(end.point)
    r, J = end.residual / unit, J / unit
    length = float(norm(linear_step(r, J, FIRST_RADIUS, *walls)))
    if length < 1e-9:
        return probed
    steps = np.array([linear_step(r, J, share * length, *walls) for share in LEAPS])
    return join([probed, (yield from searches.budget.ask(end.region.project(end.point + steps), end.name))])


def _is_on_cusp(searches: LocalSearches, end: LeastSquares) -> Generator[Batch, Answer, bool]:
    """An infinite slope at a bound, as of a square root at zero, passes the test for noise. Repeat it further in."""
    on_bound = np.minimum(end.point, 1 - end.point) < end.noise_radius / 10
    if end.basin is None or not on_bound.any():
        return False
    inside = end.region.project(end.point[None] + 2 * end.noise_radius * on_bound * probes.inward(end.point))[0]
    axes = probes.random_axes(end.rng, end.n)
    far = probes.cloud(end.region, end.rng, inside, axes, 2 * end.noise_radius / SHORTER, 1)[0]
    answer = yield from searches.budget.ask(
        end.region.project(inside + np.outer([0, GOLDEN, 1], far - inside)), end.name
    )
    first, middle, last = answer.residuals
    is_stepped = (end.basin.J.any(axis=1) & (first == last)).any()
    return bool(not is_stepped and norm(middle - first - GOLDEN * (last - first)) < 0.015 * end.noise)
