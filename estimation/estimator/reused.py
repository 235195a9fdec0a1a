"""The head start that a search gets from another run's evaluations."""

from collections import defaultdict
from typing import Any

import numpy as np

from estimation.estimator.evaluator import Evaluator
from estimation.estimator.matrices import with_matrices
from estimation.estimator.trials import Trial
from estimation.execution.tasks import REUSED, StoredPoints, Task
from estimation.model.evaluation import Point
from estimation.notices import Kind


def reused_trials(evaluator: Evaluator) -> Task[list[Trial]]:
    """The evaluations that `--reuse` copied, as far as they are points of this problem."""
    problem = evaluator.problem
    ways = [problem.setups, problem.searched.setups]  # a cold evaluation serves a search that has warm starts too
    stored = yield StoredPoints(REUSED)
    by_point: dict[tuple[float, ...], dict[str, Any]] = defaultdict(dict)
    for (setup, values, _), evaluation in stored.values():
        by_point[values][setup] = evaluation
    trials = []
    for values, found in sorted(by_point.items()):
        setups = next((way for way in ways if all(setup.key in found for setup in way)), ())
        if setups and problem.parameters.holds(np.array(values)):
            trials.append(evaluator.averaged([(Point(s, values), found[s.key]) for s in setups], REUSED))
    trials = [evaluator.lined_up(trial) for trial in (yield from with_matrices(problem, trials, REUSED))]
    if any(problem.setups[0].key in found for found in by_point.values()) and not trials:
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
