"""Runs a search in this process, on a residual function of the user's units."""

from dataclasses import dataclass

import numpy as np

from estimation.problem.space import Space
from estimation.search import methods
from estimation.search.budget import relocated
from estimation.search.protocol import Answer, Outcome
from estimation.spec.search_settings import SearchSettings


@dataclass
class Run:
    space: Space
    outcome: Outcome
    batches: list
    history: Answer  # like the batches, in the cube of `space`, whatever focus the search took
    aheads: list

    @property
    def x(self):
        return self.outcome.space.from_unit(self.outcome.minima[0].point)

    @property
    def loss(self):
        return self.outcome.minima[0].loss

    @property
    def asked(self):
        return np.concatenate(self.batches)

    @property
    def evaluations(self):
        return sum(map(len, self.batches))


def box(lower, upper, start=None, log=None, A=None, b=None):
    lower, upper = np.array(lower, float), np.array(upper, float)
    n = len(lower)
    return Space(
        tuple(f"x{i}" for i in range(n)),
        lower,
        upper,
        np.zeros(n, bool) if log is None else np.array(log),
        np.full(n, np.nan) if start is None else np.array(start, float),
        np.zeros((0, n)) if A is None else np.array(A, float),
        np.zeros(0) if b is None else np.array(b, float),
    )


def drive(space, search, residuals, evaluated=lambda points: points):
    """`evaluated` maps the points asked for to those that are answered."""
    batches, answers, aheads = [], [], []
    try:
        batch = next(search)
        while True:
            points = evaluated(batch.points)
            with np.errstate(all="ignore"):
                r = np.array([np.atleast_1d(residuals(x)) for x in batch.space.from_unit(points)], float)
                r[~np.isfinite((r * r).sum(axis=1))] = np.nan
            batches.append(batch.points if batch.space is space else space.to_unit(batch.space.from_unit(batch.points)))
            aheads.append(batch.ahead)
            answers.append(relocated(Answer(points, r), batch.space, space))
            batch = search.send(Answer(points, r))
    except StopIteration as end:
        answers = answers or [Answer(np.zeros((0, space.n)), np.zeros((0, 0)))]
        history = Answer(np.concatenate([a.points for a in answers]), np.concatenate([a.residuals for a in answers]))
        return Run(space, end.value, batches, history, aheads)


def run(space, residuals, seed=0, budget=None, known=None, **keys):
    settings = SearchSettings(**keys)
    methods.check(space, settings)
    budget = settings.budget(space.n) if budget is None else budget
    return drive(space, methods.search(space, settings, seed, budget, known), residuals)


def rescored(earlier, residuals):
    """An earlier run's points, as another residual function scores them."""
    points = earlier.history.points
    return Answer(points, np.array([np.atleast_1d(residuals(x)) for x in earlier.space.from_unit(points)]))


def valley(x):
    """Rosenbrock's residuals. Their root is (1, ..., 1)."""
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])
