"""A problem as every solver sees it, and the meter that counts what a solver spends on it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from estimation.arrays import Array

ROUND = 16  # points that may be evaluated at once


@dataclass(frozen=True)
class Case:
    name: str
    start: Array  # in the unit cube
    residuals: Callable[[Array], Array]  # NaN where the model fails
    solved: Callable[[Array, float], bool]  # of the best point observed, and its observed loss

    @property
    def n(self) -> int:
        return len(self.start)


class Stop(BaseException):
    """Solved, or out of budget. Not an Exception, so that no solver can catch it."""


class Meter:
    """Points are clipped to the cube, repeats are free, and up to 16 new points asked together are one round."""

    def __init__(self, case: Case, max_evaluations: float = np.inf, max_rounds: float = np.inf) -> None:
        self.case, self.max_evaluations, self.max_rounds = case, max_evaluations, max_rounds
        self.evaluations = self.rounds = self._repeats = 0
        self.solved = False
        self.best = np.inf
        self._seen: dict[bytes, Array] = {}

    def __call__(self, points: Array, same_round: bool = False) -> Array:
        """Residuals for points of shape (k, n). A serial solver passes `same_round` within its first simplex."""
        points, new = np.clip(points, 0, 1), 0
        for u in points:
            if u.tobytes() in self._seen:
                self._repeats += 1
                if self._repeats > 20_000:
                    raise Stop
                continue
            opens_round = new % ROUND == 0 and not (same_round and new == 0)
            if self.evaluations >= self.max_evaluations or (opens_round and self.rounds >= self.max_rounds):
                raise Stop
            self.rounds += opens_round
            self.evaluations, new = self.evaluations + 1, new + 1
            with np.errstate(all="ignore"):
                r = self.case.residuals(u)
                loss = float(r @ r)
            self._seen[u.tobytes()] = r if loss < 1e200 else np.full(len(r), np.nan)
            if loss < min(self.best, 1e200):
                self.best, self.solved = loss, self.case.solved(u, loss)
                if self.solved:
                    raise Stop
        return np.array([self._seen[u.tobytes()] for u in points])


Solver = Callable[[Meter, int], None]


def measure(solver: Solver, case: Case, seed: int, **limits: float) -> tuple[float, float]:
    """The evaluations and rounds that solved the case; infinite if it was not solved."""
    meter = Meter(case, **limits)
    with suppress(Stop):
        solver(meter, seed)
    return (meter.evaluations, meter.rounds) if meter.solved else (np.inf, np.inf)
