"""Whether the moments at the estimate depend on what the model was asked before.

A solver that starts from its last answer can stay in one equilibrium through a whole local search. So a new worker
evaluates the estimate first, and again after each of two points that are as unlike it as any that the search saw.
"""

from collections.abc import Sequence

import numpy as np

from estimation.arrays import Array
from estimation.estimator.comparison import OTHER_MACHINE, difference, least_sizes
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.trials import Trial
from estimation.execution.tasks import Ask, Task
from estimation.model.evaluation import Point
from estimation.model.fingerprint import digest
from estimation.notices import Kind

PHASE = "confirming the estimate"
NEAR = 0.1  # of the range that was tried; closer than this, noise would pass for a jump


def begin_confirming(evaluator: Evaluator, fit: Fit) -> Task[list[Point]]:
    """Sets one worker to it, while the others go on with inference. Returns the points, for `confirm`."""
    log, problem = evaluator.log, evaluator.problem
    log.to_repeat = None  # if the search needed a single round, this check serves for that one too
    trials = [fit.best]
    for other in _unlike(fit):
        trials += [other, fit.best]
    # The numbers are this estimate's own, so that a call made for another, before a larger budget, stands in for none.
    first = 2 + int(digest(fit.best.values)[:6], 16)
    points = [Point(problem.setups[0], tuple(t.values.tolist()), first + i) for i, t in enumerate(trials)]
    yield Ask([], PHASE, ahead=points, where="new")
    return points


def confirm(evaluator: Evaluator, points: Sequence[Point]) -> Task[None]:
    stored = [evaluation for _, evaluation in (yield Ask([point._replace(repeat=0) for point in points], PHASE))]
    least, names = least_sizes(stored), evaluator.problem.targets.names
    for before, (point, after) in zip(stored, (yield Ask(points, PHASE, where="new")), strict=True):
        is_judged = after.status not in ("timeout", "crashed")  # those depend on the machine
        if is_judged and (change := difference(before, after, OTHER_MACHINE, names, least)):
            where = "the estimate" if point.values == points[0].values else "a point of the search"
            evaluator.log.warn(
                Kind.NOT_DETERMINISTIC(
                    f"when {where} was evaluated again after other calls, {change}. The estimate and its standard "
                    "errors cannot be trusted. Keep nothing from call to call: a solver that starts from its last "
                    "answer may end in another equilibrium. Draw all shocks from the `seed` argument, and leave the "
                    "data as it is while a run is going."
                )
            )
            return


def _unlike(fit: Fit) -> list[Trial]:
    """The two successes that are likeliest to lie in another equilibrium than the estimate.

    That shows as a jump in the moments. So one is the point that a plane through the estimate explains least, for its
    distance. The other is the one whose moments are farthest.
    """
    values, matched, _ = fit.table
    usable = np.flatnonzero([trial.status == "ok" for trial in fit.trials] & (values != fit.best.values).any(axis=1))
    if not len(usable):
        return []
    steps, changes = _scaled(values[usable] - fit.best.values), _scaled(matched[usable] - fit.best.matched)
    distance = np.linalg.norm(steps, axis=1, keepdims=True)
    weights = 1 / np.maximum(distance, 1e-6)
    unexplained = changes - steps @ np.linalg.lstsq(steps * weights, changes * weights, rcond=None)[0]
    jump = int((abs(unexplained) / np.maximum(distance, NEAR)).max(axis=1).argmax())
    farthest = [i for i in np.argsort(-(changes**2).sum(axis=1), kind="stable")[:2] if i != jump]
    return [fit.trials[usable[i]] for i in [jump, *farthest[:1]]]


def _scaled(columns: Array) -> Array:
    columns = np.nan_to_num(columns)
    return columns / np.maximum(abs(columns).max(axis=0), np.finfo(float).tiny)
