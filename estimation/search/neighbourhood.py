"""What one local search remembers: a bounded set of nearby points, so that its cost does not grow with the history."""

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.search.budget import join, losses, rows
from estimation.search.protocol import Answer
from estimation.search.surrogate import ETAS, MANY, Care, Guess, Surrogate, fit
from estimation.search.wall import wall


class Neighbourhood:
    def __init__(self, n: int) -> None:
        self.size = max(min((n + 1) * (n + 2), 120), 2 * n + min(n, MANY) + 3, 24)  # points in a fit
        self.guess = Guess()
        self._good: list[Answer] = []
        self._failed = np.zeros((0, n))

    @property
    def good(self) -> Answer:
        if len(self._good) > 1:
            self._good = [join(self._good)]
        return self._good[0]

    def add(self, answer: Answer, centre: Array) -> None:
        ok = losses(answer.residuals) < np.inf
        if not ok.all():
            failed = np.vstack([self._failed, answer.points[~ok]])
            self._failed = failed[np.argsort(norm(failed - centre, axis=1), kind="stable")[: self.size]]
            answer = rows(answer, ok)
        self._good.append(answer)
        if len(self.good.points) > 3 * self.size:
            self._good = [self._nearest(centre, 2 * self.size)]

    def model(self, centre: Array, base: Array, ceiling: float = np.inf, care: Care = Care.THOROUGH) -> Surrogate:
        """The surrogate around `centre`. Failed points are left out of it, and never given a value."""
        near = self._nearest(centre, self.size)
        model = fit(near.points - centre, near.residuals, base, self.guess, ceiling, care)
        self.guess = model.guess
        return model

    def wall(self, centre: Array, reach: float) -> tuple[Array, float] | None:
        """A wall (normal, distance) that keeps steps from the failures within reach, if there are any."""
        failed = self._failed[norm(self._failed - centre, axis=1) <= reach] - centre
        if not len(failed):
            return None
        good = self.good.points - centre
        return wall(np.vstack([np.zeros(len(centre)), good[norm(good, axis=1) <= reach]]), failed)

    def _nearest(self, centre: Array, count: int) -> Answer:
        distance = norm(self.good.points - centre, axis=1)
        order = np.argsort(distance, kind="stable")
        if len(order) > count:
            # Points much closer than eta show the noise but not the slope, so they get only a quarter of the places.
            cost = np.maximum(distance, ETAS[self.guess.eta] ** 2 / np.maximum(distance, 1e-300))[order]
            cost[: count // 4] = 0
            order = order[np.sort(np.argsort(cost, kind="stable")[:count])]
        return rows(self.good, order)
