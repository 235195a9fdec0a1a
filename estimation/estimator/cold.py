"""Only searches use warm starts. What one found is evaluated again from cold, and those moments count."""

import numpy as np

from estimation.estimator.comparison import STATUS, in_words
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.trials import Trial
from estimation.execution.tasks import Task
from estimation.notices import Kind
from estimation.problem.objective import Stack
from estimation.problem.problem import Problem
from estimation.problem.weighting import standard_errors

PHASE = "from cold"
CURE = "Tighten the solver's tolerance. If the model has several equilibria, turn warm_start off."
# A solver's tolerance may leave a moment this far from its cold value: a share of its standard error, or of its size.
ERRORS, SHARE = 0.01, 1e-3


def from_cold(evaluator: Evaluator, warm: Trial, seen: Stack) -> Task[tuple[Trial, bool]]:
    """The same point from cold, and whether the two agree. If they do not, that is warned of."""
    (cold,) = yield from evaluator.evaluate(warm.values[None], PHASE, need="first")
    if change := difference_from_cold(evaluator.problem, warm, cold, seen):
        evaluator.log.warn(
            Kind.WARM_START(
                f"at the best point, {change}. The search went on from cold, so the result is the cold model's, but "
                f"warm starts may have hidden a better minimum. {CURE}"
            )
        )
    return cold, not change


def difference_from_cold(problem: Problem, warm: Trial, cold: Trial, seen: Stack) -> str:
    """In words; empty if it is no more than a solver's tolerance may leave."""
    name = _differing(problem, warm, cold, seen)
    return "" if name is None else f"from a nearby state and then from cold, {in_words(warm, cold, name)}"


def _differing(problem: Problem, warm: Trial, cold: Trial, seen: Stack) -> str | None:
    """The moment that differs most, if any does by more than is allowed."""
    if cold.status != "ok":
        return STATUS
    objective, needed = problem.objective, np.flatnonzero(problem.objective.needed)
    errors = np.full(len(objective.moments), np.nan)
    errors[: objective.m] = standard_errors(problem.targets, problem.covariance)
    # A moment that is fitted to zero has no size there, so it takes a tenth of what it was elsewhere, or of 1.
    elsewhere = np.fmin(np.nanmax(np.abs(seen.matched[:, needed]), axis=0), 1.0)
    sizes = np.fmax(np.abs(warm.matched[needed]), 0.1 * elsewhere)
    allowed = np.where(errors[needed] > 0, ERRORS * errors[needed], SHARE * sizes)
    excess = np.abs(cold.matched - warm.matched)[needed] / np.maximum(allowed, 1e-150)
    return objective.moments[needed[excess.argmax()]] if excess.max(initial=0.0) > 1 else None
