"""How a stage comes to its first minima: from reused evaluations, from an earlier run's minima, or from the box."""

from dataclasses import replace

from estimation.errors import RunError
from estimation.estimator.coarse import on_coarse
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.leads import EarlierRun
from estimation.estimator.minimise import minimise, minimise_again, minimise_from
from estimation.estimator.reused import has_reused, reused_trials
from estimation.execution.tasks import Task
from estimation.notices import Kind, listed


def first_fit(evaluator: Evaluator, earlier: EarlierRun | None) -> Task[Fit]:
    problem, log = evaluator.problem, evaluator.log
    stored = yield from reused_trials(evaluator)
    if earlier is None or not problem.space.n or (yield from has_reused(problem.coarse or problem)):
        return (yield from minimise(evaluator, stored))
    found = yield from minimise_from(evaluator, earlier.leads)
    if not found.is_local and found.outcome.converged:
        log.warn(Kind.STORED_WORK(f"The minima of {earlier.name} led nowhere, so the whole box was searched."))
        return found
    new = [name for name in problem.parameters.free if name not in earlier.leads[0].values]
    began = f" That run had no {listed(new)}, which began at its start or the middle of its bounds." if new else ""
    log.warn(
        Kind.STORED_WORK(
            f"The box was not searched again: the search began at the minima of {earlier.name}.{began} A change can "
            "open a better basin elsewhere, so confirm a final estimate with a run that starts from nothing."
        )
    )
    outcome = found.outcome
    if outcome.converged:
        outcome = replace(outcome, reason=f"It started from {earlier.name}, and the box was not searched again.")
    return replace(found, problem=found.problem.local, outcome=outcome)


def coarse_estimate(evaluator: Evaluator, first: Fit, final: Fit) -> Task[Fit | None]:
    """The coarse model's estimate under the final weighting, so that only the options set the two apart.

    Nor may a search that was ended for want of time: its best point is polished first.
    """
    if (coarse := final.coarse or first.coarse) is None:
        return None
    if coarse is final.coarse and coarse.best.values.tobytes() not in evaluator.log.unpolished:
        return coarse
    try:
        return (yield from on_coarse(evaluator.with_problem(final.problem), lambda own: minimise_again(own, coarse)))
    except RunError as error:
        evaluator.log.warn(Kind.MISSING(f"The coarse model has no estimate to compare with the real one's. {error}"))
        return None
