"""Keeps a resumed search on its stored path when another CPU or library changes the last digits of its proposals."""

import numpy as np

from estimation.execution.tasks import Recall, Task
from estimation.problem.arrays import Array
from estimation.problem.fingerprint import digest
from estimation.problem.space import Space
from estimation.workflows.evaluator import Evaluator

SAME_PROPOSAL = 1e-7  # distance in the unit cube within which a proposal is taken to be the stored one


class Diverged(Exception):
    """A resumed search asked for a point that is not the one it asked for before."""


class Trail:
    """The points that one search asked for before the run was stopped, by their position in its sequence."""

    def __init__(self, evaluator: Evaluator, name: str, stored: dict[int, Array]) -> None:
        self._evaluator, self._name, self._stored = evaluator, name, stored
        self._asked = 0

    @classmethod
    def recall(cls, evaluator: Evaluator, known: Array | None = None) -> Task["Trail"]:
        """`known` are the points that a later search builds on. After a larger budget they differ, and so does it."""
        problem = evaluator.problem
        evaluator.account.searches += 1
        name = problem.role(f"search {evaluator.account.searches}") + ("" if known is None else f" {digest(known)[:8]}")
        parameters, keys = problem.parameters, {setting.key for setting in problem.settings}
        fixed = [(i, parameters.fixed[p]) for i, p in enumerate(parameters.names) if p in parameters.fixed]
        stored = {
            position // len(problem.settings): np.array(values)
            for position, ((setting, values, _), _evaluation) in sorted((yield Recall(name)).items())
            if setting in keys and all(values[i] == value for i, value in fixed)
        }
        return cls(evaluator, name, stored)

    @property
    def position(self) -> tuple[str, int]:
        return self._name, self._asked * len(self._evaluator.problem.settings)

    @property
    def stored_values(self) -> Array:
        return np.array(list(self._stored.values()))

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
        self._evaluator.account.warn(
            "On resuming, the search proposed points that differ from the stored ones in their last digits, as it "
            "can on another CPU or with other library versions. The stored points were used."
        )
        return before
