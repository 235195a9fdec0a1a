"""Keeps a resumed search on its stored path when another CPU or library changes the last digits of its proposals.

A path that an earlier version stored cannot be followed, as its search proposed other points. They are a head start.
"""

import numpy as np

from estimation.arrays import Array
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.trials import Trial
from estimation.execution.tasks import StoredOrigins, StoredPoints, Task
from estimation.model.fingerprint import digest
from estimation.notices import Kind
from estimation.problem.problem import Problem
from estimation.problem.space import Space

SAME_PROPOSAL = 1e-7  # distance in the unit cube within which a proposal is taken to be the stored one
REVISION = (
    " #2"  # ends the name of a search in the journal. Raise it in any release whose searches propose other points
)


class Diverged(Exception):
    """A resumed search asked for a point that is not the one it asked for before."""


def _stored(problem: Problem, name: str) -> Task[dict[int, Array]]:
    """A search's points by position, as far as they are points of this problem."""
    parameters, keys = problem.parameters, {setup.key for setup in problem.setups}
    fixed = [(i, parameters.fixed[p]) for i, p in enumerate(parameters.names) if p in parameters.fixed]
    return {
        position // len(problem.setups): np.array(values)
        for position, ((setup, values, _), _evaluation) in sorted((yield StoredPoints(name)).items())
        if setup in keys and all(values[i] == value for i, value in fixed)
    }


def of_earlier_version(evaluator: Evaluator) -> Task[list[Trial]]:
    """The points of this problem that an earlier version's searches asked for in this task."""
    problem, points = evaluator.problem, list[Array]()
    for name in (yield StoredOrigins()):
        if name.startswith(problem.role("search ")) and not name.endswith(REVISION):
            points += (yield from _stored(problem, name)).values()
    return (yield from evaluator.evaluate(np.array(points), "recovering")) if points else []


class Replay:
    """The points that one search asked for before the run was stopped, by their position in its sequence."""

    def __init__(self, evaluator: Evaluator, name: str, stored: dict[int, Array]) -> None:
        self._evaluator, self._name, self._stored = evaluator, name, stored
        self._asked = 0

    @classmethod
    def open(cls, evaluator: Evaluator, known: Array | None = None) -> Task["Replay"]:
        """`known` are the points that a later search builds on. After a larger budget they differ, and so does it."""
        problem = evaluator.problem
        evaluator.log.searches += 1
        name = problem.role(f"search {evaluator.log.searches}") + ("" if known is None else f" {digest(known)[:8]}")
        return cls(evaluator, name + REVISION, (yield from _stored(problem, name + REVISION)))

    @property
    def position(self) -> tuple[str, int]:
        return self._name, self._asked * len(self._evaluator.problem.setups)

    def recover(self) -> Task[list[Trial]]:
        """All of its stored points, with any that this process has added."""
        stored = yield from _stored(self._evaluator.problem, self._name)
        return (yield from self._evaluator.evaluate(np.array(list(stored.values())), "recovering"))

    def follow(self, space: Space, points: Array, strict: bool) -> Array:
        """The values of all parameters at the proposed points, each replaced by a stored point that it all but equals.

        At one that is far from the stored point, a strict search is stopped by Diverged, and any other goes its way.
        """
        followed = self.preview(space, points)
        self._asked += len(points)
        if followed is None:
            if strict:
                raise Diverged
            self._stored = {}
        return self._evaluator.problem.parameters.values(space.from_unit(points)) if followed is None else followed

    def preview(self, space: Space, points: Array) -> Array | None:
        """What `follow` will make of the next points. None if they leave the stored path."""
        parameters = self._evaluator.problem.parameters
        proposed = parameters.values(space.from_unit(points))
        if not self._stored:
            return proposed
        before = np.array([self._stored.get(self._asked + i, row) for i, row in enumerate(proposed)])
        if np.array_equal(before, proposed):
            return proposed
        u, v = (space.to_unit(parameters.x(values)) for values in (before, proposed))
        if abs(u - v).max() > SAME_PROPOSAL:
            return None
        self._evaluator.log.warn(
            Kind.STORED_WORK(
                "On resuming, the search proposed points that differ from the stored ones in their last digits, as it "
                "can on another CPU or with other library versions. The stored points were used."
            )
        )
        return before
