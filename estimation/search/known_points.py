"""Picking up from points that an earlier search evaluated, perhaps under other targets or weights."""

from collections import Counter

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.problem.space import Space
from estimation.search import probes
from estimation.search.budget import keys, losses
from estimation.search.descent import Ending, Steps
from estimation.search.least_squares import LeastSquares, Plan
from estimation.search.own_size import anchors
from estimation.search.protocol import Answer
from estimation.search.surrogate import ETAS, Surrogate
from estimation.search.trust_region import best_step

CLOSE_OPENING = 1e-3


class Resumed(LeastSquares):
    """Least squares among known points. It probes only where they leave it in doubt."""

    def _open(self) -> Steps:
        if self._fit().blur[0][0] > max(5 * probes.OPENING, 4 * ETAS[self.near.guess.eta]):
            yield from super()._open()


class Adopted(Resumed):
    """The same, from an end of the very same problem. Noise that was already averaged away there is not again."""

    def _over(self, plan: Plan) -> bool:
        model = plan.model
        if not self.effort and model.noisy and self.known is not None:
            crowd = (norm(self.known.points - self.point, axis=1) < 4 * model.eta).sum()
            if crowd >= self.settling * (self.n + 1) / 2:
                self.noise, self.noise_radius, self.settling = float(norm(model.noise)) * model.unit, model.eta, 0
                return True
        return super()._over(plan)


class Refinement(Resumed):
    """The same, for many re-estimations side by side: frugal whatever the width, and quick to admit defeat."""

    noisy_patience, settling, is_frugal = 1.5, 2, True

    def _open(self) -> Steps:
        """With no known neighbours, a smooth model's first slopes are best taken close to the start."""
        if self.near.guess.eta == 0 and len(self.near.good.points) == 1:
            yield from self._ask(self.region.project(probes.opening(self.start, CLOSE_OPENING)))
        yield from super()._open()

    def _guessing(self, model: Surrogate, length: float) -> bool:
        return not model.noisy and length < model.blur[0][0] < 0.01

    def _over(self, plan: Plan) -> bool:
        model = plan.model
        if not self.leading:
            reach = best_step(model, 0.3, *self.region.walls(self.point))
            if self.loss - 3 * model.gain(reach) * model.unit**2 - 2 * self.roughness > 1.05 * self.rival:
                self.ending = Ending.BEATEN
                return True
        return super()._over(plan)


def lowest_around(known: Answer, radius: float, most: int, below: float = np.inf) -> list[int]:
    """The known points that have no better one within the radius, best first."""
    loss = losses(known.residuals)
    waiting, found = loss < below, list[int]()
    for _ in range(20 * most):
        if len(found) == most or not waiting.any():
            break
        i = int(np.where(waiting, loss, np.inf).argmin())
        near = norm(known.points - known.points[i], axis=1) < radius
        if loss[near].min() >= loss[i]:
            found.append(i)
        waiting &= ~near
    return found


def earlier_ends(known: Answer) -> list[int]:
    """The best known point, and the others near which a local search converged: those beside a tight crowd."""
    best, *others = lowest_around(known, 0.05, 50)
    ends = [best]
    for i in others:
        near = known.points[norm(known.points - known.points[i], axis=1) < 0.05][-100:]
        if (norm(near[:, None] - near, axis=2) < 0.003).sum(axis=1).max() > near.shape[1]:
            ends.append(i)
    return ends


def earlier_starts(known: Answer, space: Space, width: int) -> Array:
    """The known points at which a least-squares search began, told by its opening probes.

    If nothing was polished, the run may have been cut off early, so the starts of its last rounds are left out.
    """
    points, n = known.points, known.points.shape[1]
    index = {key: i for i, key in enumerate(keys(points, 9))}
    focused = [i for i, name in enumerate(space.names) if name in space.focus]
    axes = list(dict.fromkeys([*focused, *range(min(n, 3))]))
    found = np.full((len(axes), len(points)), -1)
    for row, axis in zip(found, axes, strict=True):
        moved = points + probes.OPENING * probes.inward(points) * (np.arange(n) == axis)
        row[:] = [index.get(key, -1) for key in keys(moved, 9)]
    began = (found >= 0).sum(axis=0) >= min(n, 2)
    began &= (found[: len(focused)] >= 0).all(axis=0)  # a start in a coarser cube did not search this one
    began[found[:, began][found[:, began] >= 0]] = False  # a probe is not a start
    origin = space.to_unit(anchors(space)[0])  # points crowd there that were only drawn to it
    if max(Counter(keys(points[norm(points - origin, axis=1) > 1e-3], 4)).values(), default=0) <= n:
        began[-8 * width :] = False
    return points[began]
