"""The head start that a search gets from another run's evaluations."""

from collections import defaultdict

import numpy as np

from estimation.estimator.evaluator import Evaluator
from estimation.estimator.matrices import with_matrices
from estimation.estimator.trials import Trial
from estimation.execution.tasks import REUSED, StoredPoints, Task
from estimation.model.evaluation import Evaluation, Point
from estimation.notices import Kind
from estimation.problem.problem import Problem

Replications = list[tuple[Point, Evaluation]]


def _reused(problem: Problem) -> Task[tuple[list[Replications], bool]]:
    """The points of this problem, and whether there are any of its model and options at all."""
    ways = [problem.setups, problem.searched.setups]  # a cold evaluation serves a search that has warm starts too
    by_point: dict[tuple[float, ...], dict[str, Evaluation]] = defaultdict(dict)
    for (setup, values, _), evaluation in (yield StoredPoints(REUSED)).values():
        by_point[values][setup] = evaluation
    points = []
    for values, found in sorted(by_point.items()):
        setups = next((way for way in ways if all(setup.key in found for setup in way)), ())
        if setups and problem.parameters.holds(np.array(values)):
            points.append([(Point(setup, values), found[setup.key]) for setup in setups])
    return points, any(problem.setups[0].key in found for found in by_point.values())


def has_reused(problem: Problem) -> Task[bool]:
    return bool((yield from _reused(problem))[0])


def reused_trials(evaluator: Evaluator) -> Task[list[Trial]]:
    """The evaluations that `--reuse` copied, as far as they are points of this problem."""
    problem = evaluator.problem
    points, has_others = yield from _reused(problem)
    trials = [evaluator.averaged(replications, REUSED) for replications in points]
    trials = [evaluator.lined_up(trial) for trial in (yield from with_matrices(problem, trials, REUSED))]
    if has_others and not trials:
        evaluator.log.warn(
            Kind.STORED_WORK("No stored evaluation was reused: the fixed parameters, bounds or replications differ.")
        )
    log = evaluator.log
    log.has_succeeded |= any(trial.status == "ok" for trial in trials)  # `recheck` has tried some of them again
    if not log.has_succeeded:
        for trial in trials:
            log.returned.note(trial.names)
        log.returned.refuse_unknown(problem, is_final=False)
    return trials
