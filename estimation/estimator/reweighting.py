"""The later steps of two_step and iterated weighting, and what they add to the errors."""

from dataclasses import replace

import numpy as np

from estimation.arrays import Array
from estimation.errors import RunError
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.matrices import covariance_at, covariance_moves, covariances_at
from estimation.estimator.minimise import minimise, minimise_again
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.finite_sample import MATERIAL
from estimation.inference.sandwich import delta_method
from estimation.notices import Kind
from estimation.problem.problem import Problem
from estimation.problem.weighting import STEPWISE, build_weighting

MOST_STEPS = 50
# Iteration ends when a step moves the fit by less than this many standard errors. A rough loss cannot do as well.
SETTLED, SETTLED_IF_ROUGH = 1e-5, 0.1
SMOOTH_STEP = 0.1  # of the slopes' own, for a difference to one side


def reweighted(evaluator: Evaluator, fit: Fit, baseline: Fit | None = None) -> Task[Fit]:
    """Estimates again under the inverse of the covariance at the last estimate. Other weightings need nothing.

    New weights can favour another basin, so the second step both refines the first step's minima and searches anew.
    Given the final fit of a `baseline` that differs little, it only checks the minima of the two.
    """
    choice = fit.problem.weighting_choice
    if not isinstance(choice, str) or choice not in STEPWISE:
        return fit
    for step in range(2, MOST_STEPS + 1):
        before = fit
        try:
            V = yield from covariance_at(before.problem, before.best)
        except RunError as error:
            return _unfinished(evaluator, before, f"Step {step} of the {choice} weighting was not taken. {error}")
        follows = before.best.values, replace(before.problem.weighting, follows=None)
        weighting = replace(
            build_weighting("optimal", before.problem.targets, V), kind=choice, inverts=V, follows=follows
        )
        problem = replace(before.problem, weighting=weighting)
        fit = yield from _minimised(evaluator, problem, before, baseline)
        if step == 2 and baseline is None:
            fit = yield from _searched_afresh(evaluator, fit, before)
        move = np.linalg.norm(weighting.residuals((fit.best.matched - before.best.matched)[: problem.objective.m]))
        settled = move <= (SETTLED_IF_ROUGH if fit.outcome.noise_radius > 0 else SETTLED)
        moves = covariance_moves(problem, fit.best)
        if choice == "two_step" or not moves or settled or not fit.outcome.converged:
            break
    else:
        reason = f"The iterated weighting had not settled after {MOST_STEPS} steps. Consider two_step."
        fit = _unfinished(evaluator, fit, reason)
    for warning in weighting.warnings:
        evaluator.log.warn(Kind.ASSUMPTION(warning))
    return fit


def _minimised(evaluator: Evaluator, problem: Problem, before: Fit, baseline: Fit | None) -> Task[Fit]:
    """One step, from the last step's minima and stored moments. All the steps share one budget."""
    spent = len(evaluator.log.trials)
    if spent >= problem.budget:
        return (yield from minimise(evaluator.with_problem(problem), before.trials, 0))
    starts = [minimum.values for minimum in before.minima]
    if baseline is not None and before.problem.weighting.inverts is None:
        starts = [before.best.values, *(minimum.values for minimum in baseline.minima)]
        if problem.shares_moments_with(baseline.problem):
            before = replace(before, trials=[*before.trials, *map(evaluator.match, baseline.trials)])
    return (yield from minimise_again(evaluator.with_problem(problem), before, starts, problem.budget - spent))


def _searched_afresh(evaluator: Evaluator, local: Fit, first_step: Fit) -> Task[Fit]:
    """The better of `local` and a new global search, if the spec asks for one. Its opening sample is in the journal."""
    problem, spent = local.problem, len(evaluator.log.trials)
    if problem.search.method not in ("auto", "optuna") and (problem.search.starts or 1) == 1:
        return local
    out_of_budget = replace(local.outcome, converged=False, reason="The budget ran out in the second weighting step.")
    if spent >= problem.budget:
        return replace(local, outcome=out_of_budget)
    try:
        fresh = yield from minimise(evaluator.with_problem(problem), budget=problem.budget - spent)
    except RunError:  # the budget ended before it found a point with a solution
        return replace(local, outcome=out_of_budget)
    if fresh.loss > local.loss * (1 + 1e-9):
        found = local if fresh.outcome.converged else replace(local, outcome=out_of_budget)
    else:
        found = fresh
    trials = {trial.values.tobytes(): trial for trial in (*first_step.trials, *local.trials, *fresh.trials)}
    return replace(found, trials=list(trials.values()))


def _unfinished(evaluator: Evaluator, fit: Fit, reason: str) -> Fit:
    evaluator.log.warn(Kind.UNFINISHED(reason))
    return replace(fit, outcome=replace(fit.outcome, converged=False, reason=reason))


def with_first_step(evaluator: Evaluator, fit: Fit, analysis: Analysis) -> Task[Analysis]:
    """With the noise that reaches the estimate through weights taken from an earlier one (Windmeijer, 2005).

    For iterated weights that earlier estimate is the estimate itself. It costs the covariance at n more points.
    """
    problem, weighting, linear = fit.problem, fit.problem.weighting, analysis.loose
    moves = covariance_moves(problem, fit.best)
    if not moves or weighting.follows is None or weighting.inverts is None or analysis.j_test is None:
        return analysis
    (values, first), space, own = weighting.follows, problem.space, linear.jacobian
    x, sizes = problem.parameters.x(values), np.nan_to_num(own.steps * np.where(own.rough, 0.5, SMOOTH_STEP))
    rooms = np.array([space.room(x, j) for j in range(space.n)]).reshape(-1, 2)
    steps = np.minimum(sizes, rooms.max(axis=1) / 2) * np.where(rooms[:, 1] >= rooms[:, 0], 1, -1)
    points = problem.parameters.values(x + np.diag(steps))
    if problem.covariance_function is None:
        trials = yield from evaluator.evaluate(points, "slopes")
    else:
        trials = [fit.best._replace(values=row) for row in points]

    def pull(V: Array) -> Array:
        other = replace(problem.objective, weighting=build_weighting("optimal", problem.targets, V)).weights
        return other.pull_back(other.residuals(analysis.gaps))[other.used] @ linear.G[other.used]

    forces, before = np.zeros((space.n, space.n)), pull(weighting.inverts)
    for j, V in enumerate((yield from covariances_at(problem, trials))):
        if steps[j] and np.isfinite(V[np.ix_(weighting.used, weighting.used)]).all():
            forces[:, j] = (pull(V) - before) / steps[j]
    if weighting.kind == "two_step":
        earlier = replace(
            linear, weighting=replace(problem.objective, weighting=first).weights, curvature=None
        ).sensitivity
    else:
        earlier = np.asarray(np.linalg.solve(np.eye(space.n) + linear.inverse_hessian @ forces, linear.sensitivity))
    L = linear.bent(linear.sensitivity)
    with np.errstate(all="ignore"):
        V = np.nan_to_num(analysis.over_rows(weighting.inverts))
        change = delta_method(linear.bent(linear.sensitivity, forces @ earlier), V) / delta_method(L, V) - 1
    return analysis.amended(reweighting=forces @ earlier) if (np.abs(change) > MATERIAL).any() else analysis
