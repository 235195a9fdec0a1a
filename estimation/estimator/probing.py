"""How inference's generators, which speak of coordinates, have their points evaluated."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from estimation.arrays import Array
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.trials import Trial
from estimation.execution.tasks import Task
from estimation.inference.first_order import Inheritance
from estimation.problem.in_step import Probe
from estimation.problem.problem import Problem
from estimation.problem.space import Space

T = TypeVar("T")

LEAST_ALLOWANCE = 40  # points for each parameter
MOST_KNOWN = 3000


def allowance(fit: Fit) -> int:
    """The most points that one of inference's dearer parts may cost: what the search did, as a rule."""
    return max(len(fit.trials), LEAST_ALLOWANCE * fit.problem.space.n)


def known_trials(evaluator: Evaluator, fit: Fit) -> list[Trial]:
    """The successes of the search and of inference so far. Of very many, the latest and those that fit best."""
    log = evaluator.log
    trials = {trial.values.tobytes(): trial for trial in log.trusted((*fit.trials, *log.trials.values()))}
    found = [trial for trial in trials.values() if trial.status == "ok"]
    if len(found) <= MOST_KNOWN:
        return found
    earlier, objective = found[: -MOST_KNOWN // 2], fit.problem.objective
    losses = [objective.data_loss(trial.matched[: objective.m]) for trial in earlier]
    return [*(earlier[i] for i in np.argsort(losses, kind="stable")[: MOST_KNOWN // 2]), *found[-MOST_KNOWN // 2 :]]


def estimated_space(problem: Problem, x: Array, inherited: Inheritance) -> tuple[Space, Array]:
    """The coordinates and then the inherited parameters, which may move four standard errors; and their values."""
    values = np.array([problem.parameters.fixed[name] for name in inherited.names], float)
    reach = np.maximum(4 * np.sqrt(np.diag(inherited.covariance)), 1e-3 * np.abs(values))
    return problem.space.joined(Space.box(inherited.names, values - reach, values + reach)), np.append(x, values)


def answered(probe: Probe[T], evaluate: Callable[[Array], Task[Array]]) -> Task[T]:
    """Runs one of inference's generators as a task."""
    try:
        points = next(probe)
        while True:
            points = probe.send((yield from evaluate(points)))
    except StopIteration as stop:
        result: T = stop.value
        return result


def moved(fit: Fit, fixed: Sequence[str], points: Array) -> Array:
    """The values of all parameters at points that hold coordinates, and then these fixed parameters."""
    parameters, n = fit.problem.parameters, fit.problem.space.n
    rows = []
    for point in points:
        own = zip(fixed, point[n:].tolist(), strict=True)
        changes = {name: value for name, value in own if value != parameters.fixed[name]}
        is_estimate = not changes and np.array_equal(point[:n], fit.x)
        rows.append(fit.best.values if is_estimate else parameters.at(point[:n], changes))
    return np.array(rows)
