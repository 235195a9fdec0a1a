"""The head start that a search gets from another run's evaluations."""

from collections import defaultdict
from typing import Any

import numpy as np

from estimation.estimator.evaluator import Evaluator, Trial
from estimation.execution.tasks import REUSED, Recall, Task
from estimation.model.evaluation import Point


def reused_trials(evaluator: Evaluator) -> Task[list[Trial]]:
    """The evaluations that `--reuse` copied, as far as they are points of this problem."""
    problem = evaluator.problem
    stored = yield Recall(REUSED)
    by_point: dict[tuple[float, ...], dict[str, Any]] = defaultdict(dict)
    for (setting, values, _), evaluation in stored.values():
        by_point[values][setting] = evaluation
    parameters, trials = problem.parameters, []
    for values, found in sorted(by_point.items()):
        if all(setting.key in found for setting in problem.settings):
            x = parameters.x(np.array(values))
            if tuple(parameters.values(x)) == values and problem.space.allows(x):
                trials.append(evaluator.trial([(Point(s, values), found[s.key]) for s in problem.settings], REUSED))
    if any(problem.settings[0].key in found for found in by_point.values()) and not trials:
        evaluator.account.warn("No stored evaluation was reused: the fixed parameters, bounds or replications differ.")
    account = evaluator.account
    account.has_succeeded |= any(trial.status == "ok" for trial in trials)  # `recheck` has tried some of them again
    if not account.has_succeeded:
        for trial in trials:
            account.returned.note(trial.names)
        account.returned.refuse_unknown(problem, is_final=False)
    return trials
