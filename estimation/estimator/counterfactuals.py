"""The model at the estimate under other parameters or options, in equilibrium again, with delta-method errors."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, RunError
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.minimise import minimise_again
from estimation.estimator.trials import Trial, moment_rows, pick, positions
from estimation.estimator.uncertainty import Uncertainty, answered, estimated_space, moved
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.findings import selected, table
from estimation.inference.jacobian import Jacobian, jacobian
from estimation.inference.sandwich import delta_method, undetermined
from estimation.notices import Kind, Notice, listed
from estimation.problem.problem import Problem
from estimation.result_types import Effect, Record

COLUMNS = ("value", "se", "change", "change_se")
ALONG = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9])  # shares of the way from the old prices to the new


class _Effects(NamedTuple):
    moments: dict[str, Effect]
    prices: dict[str, Effect]
    warnings: list[Notice]


def counterfactuals(
    evaluator: Evaluator, fit: Fit, uncertainty: Uncertainty | None
) -> Task[tuple[Record, list[Notice]]]:
    """Their keys of result.json, and warnings. With no `uncertainty` and no equilibrium, each costs one evaluation."""
    problem, analysis = fit.problem, None if uncertainty is None else uncertainty.analysis
    if analysis is not None and not ((analysis.has_errors or not analysis.n) and np.isfinite(analysis.se).any()):
        analysis = None
    tasks = {name: (problem, partial(_one, name, fit, analysis)) for name in problem.counterfactuals}
    found = (yield from evaluator.fork(tasks)) if tasks else {}
    warnings = [warning for each in found.values() for warning in each.warnings]
    if found and uncertainty is not None and analysis is None and (problem.space.n or problem.inherited):
        warnings.append(Kind.MISSING("The counterfactuals have no standard errors, because the estimates have none."))
    return {
        "counterfactuals": {name: each.moments for name, each in found.items()},
        "counterfactual_parameters": {name: each.prices for name, each in found.items() if each.prices},
    }, warnings


def _one(name: str, fit: Fit, analysis: Analysis | None, evaluator: Evaluator) -> Task[_Effects]:
    best, problem = fit.best, fit.problem
    prices = tuple(problem.equilibrium)
    columns = problem.parameters.columns(prices)
    try:
        markets = (yield from _cleared(evaluator, name, fit)) if prices else None
        if markets is None:
            (trial,) = yield from _evaluate(evaluator, name, best.values[None])
        else:
            trial = markets.best
        reason = f"could not be evaluated ({trial.status}): " + trial.message.strip().rpartition("\n")[2]
    except (RunError, InputError) as error:
        trial, reason = (
            None,
            "has no equilibrium that could be found. " + " ".join(str(error).partition("\n")[0].split()),
        )
    if trial is None or trial.status != "ok":
        unknown = np.full((len(best.names) + len(prices), len(COLUMNS)), np.nan)
        return _effects(best.names, prices, unknown, [Kind.MISSING(f"The counterfactual '{name}' {reason}")])

    own = [*(markets.notices if markets else ()), *_broken_constraints(problem, trial.values)]
    warnings = [each.kind(f"In the counterfactual '{name}', {each.detail[0].lower()}{each.detail[1:]}") for each in own]
    level = np.append(trial.moments, trial.values[columns])
    baseline = np.append(pick(best.names, best.moments, trial.names), best.values[columns])
    cleared = positions(trial.names, tuple(each.moment for each in problem.equilibrium.values()))
    change = level - baseline
    change[cleared] = 0.0  # both are zero to the solver's precision
    se, change_se = np.full((2, len(level)), np.nan)
    if absent := selected(trial.names, np.isnan(trial.moments)):
        warnings.append(
            Kind.MISSING(f"In the counterfactual '{name}', the model gives no finite value for {listed(absent)}.")
        )
    if analysis is not None:
        se, change_se = yield from _errors(evaluator, name, fit, analysis, trial, markets, np.append(level, baseline))
        se[cleared] = change_se[cleared] = 0.0
        lacking = np.isfinite(level) & (np.isnan(se) | (np.isnan(change_se) & np.isfinite(baseline)))
        if lacking.any():
            warnings.append(
                Kind.MISSING(
                    f"In the counterfactual '{name}', {listed(selected(trial.names + prices, lacking))} lack a "
                    "standard error: the model fails nearby, the slopes are mostly noise, or they depend on "
                    "parameters that are not identified."
                )
            )
    numbers = np.column_stack([level, se, change, change_se])
    return _effects(trial.names, prices, numbers, warnings)


def _effects(moments: tuple[str, ...], prices: tuple[str, ...], numbers: Array, warnings: list[Notice]) -> _Effects:
    parts = table(moments, COLUMNS, numbers[: len(moments)]), table(prices, COLUMNS, numbers[len(moments) :])
    return _Effects(*cast(tuple[dict[str, Effect], dict[str, Effect]], parts), warnings)


def changed(problem: Problem, name: str, values: Array) -> Array:
    """Rows of values, with the counterfactual's own in their places."""
    own, values = problem.counterfactuals[name].parameters, values.copy()
    values[..., problem.parameters.columns(list(own))] = list(own.values())
    return values


def _evaluate(evaluator: Evaluator, name: str, values: Array) -> Task[list[Trial]]:
    """The counterfactual, where the baseline would have these rows of values."""
    options = evaluator.problem.counterfactuals[name].options
    return evaluator.evaluate(changed(evaluator.problem, name, values), "counterfactuals", options, targeted=False)


def _cleared(evaluator: Evaluator, name: str, fit: Fit) -> Task[Fit]:
    """The counterfactual's equilibrium, from the estimate's prices outwards. RunError if it has none."""
    problem = fit.problem
    values = changed(problem, name, fit.best.values)
    markets = problem.markets(values, problem.counterfactuals[name].options)
    found = yield from minimise_again(evaluator.with_problem(markets), fit, [values])
    if not found.outcome.converged:
        raise RunError(found.outcome.reason)
    if (yield from _may_be_another_branch(evaluator, name, fit, found)):
        doubt = Kind.RIVAL(
            "the equilibrium that was found may not be the one that the estimate's moves to. Narrow the prices' bounds "
            "to one branch, or make the change in smaller steps."
        )
        return replace(found, notices=(*found.notices, doubt))
    return found


def _may_be_another_branch(evaluator: Evaluator, name: str, fit: Fit, markets: Fit) -> Task[bool]:
    """Along one branch, the markets come ever nearer to clearing on the way from the old prices to the new.

    They also answer to the prices in the same direction as they did before.
    """
    problem, space = fit.problem, markets.problem.space
    columns, moments = problem.parameters.columns(space.names), markets.problem.objective.moments
    old, new = fit.best.values[columns], markets.x
    if np.abs(space.to_unit(new) - space.to_unit(old)).max() <= max(1e-3, 10 * markets.outcome.noise_radius):
        return False
    values = np.tile(fit.best.values, (len(ALONG), 1))
    values[:, columns] = old + ALONG[:, None] * (new - old)
    after = moment_rows((yield from _evaluate(evaluator, name, values)), moments)
    (before,) = moment_rows((yield from evaluator.evaluate(values[1:2], "counterfactuals", targeted=False)), moments)
    units = np.abs(after).max(axis=0) + np.finfo(float).tiny
    misses = np.linalg.norm(after / units, axis=1)
    return bool((np.diff(misses) > 0.02 * misses.max()).any() or (before / units) @ (after[-1] / units) > 0)


def _broken_constraints(problem: Problem, values: Array) -> list[Notice]:
    """A counterfactual may leave the region that the estimate had to be in, but seldom means to."""
    broken = problem.parameters.broken_by(values)
    return [Kind.ASSUMPTION(f"the model was called outside the constraint {text!r}.") for text in broken]


def _errors(
    evaluator: Evaluator, name: str, fit: Fit, analysis: Analysis, trial: Trial, markets: Fit | None, both: Array
) -> Task[tuple[Array, Array]]:
    """The errors of the levels and of the changes. `both` are the moments and the prices, after and before.

    Both models are moved by the same steps, so shared noise cancels. The counterfactual's prices are moved by steps of
    their own, which tell how they must follow the other parameters for the markets to stay cleared.
    """
    problem, inherited = fit.problem, analysis.inherited
    space, x = estimated_space(problem, fit.x, inherited)
    n, columns = space.n, problem.parameters.columns(tuple(problem.equilibrium))
    if markets is not None:
        space, x = space.joined(markets.problem.space), np.append(x, markets.x)

    def evaluate(points: Array) -> Task[Array]:
        before = moved(fit, inherited.names, points[:, :n])
        after = before.copy()
        if markets is not None:
            after[:, columns] = markets.problem.parameters.values(points[:, n:])[:, columns]
        new = moment_rows((yield from _evaluate(evaluator, name, after)), trial.names)
        old = moment_rows((yield from evaluator.evaluate(before, "counterfactuals", targeted=False)), trial.names)
        return np.hstack([new, after[:, columns], old, before[:, columns]])

    found = yield from answered(jacobian(space, x, both, np.isfinite(both)), evaluate)
    if markets is not None:
        found = _in_equilibrium(found, n, positions(trial.names, markets.problem.objective.moments))
    level_blank, baseline_blank = np.split(undetermined(found, both, analysis.sandwich, analysis.blind), 2)
    level, before = np.split(np.where(np.diag(analysis.sandwich) > 0, found.slopes, 0.0), 2)
    se = delta_method(level, analysis.sandwich) + level_blank
    return se, delta_method(level - before, analysis.sandwich) + level_blank + baseline_blank


def _in_equilibrium(found: Jacobian, n: int, cleared: np.ndarray) -> Jacobian:
    """The slopes in the first n columns, when the prices in the others move so as to keep these rows at zero.

    By the implicit function theorem, d prices = -C_p⁻¹ C_x dx.
    """
    own, by_price = found.part(slice(None), slice(n)), found.part(slice(None), slice(n, None))
    C_p = by_price.slopes[cleared]
    units = np.linalg.norm(C_p * by_price.steps, axis=1, keepdims=True)
    is_regular = np.isfinite(C_p).all() and units.all() and np.linalg.cond(C_p * by_price.steps / units) < 1e8
    inverse = np.linalg.pinv(C_p / units) / units.T if is_regular else np.full(C_p.T.shape, np.nan)
    moves = -inverse @ own.slopes[cleared]
    doubts = np.abs(inverse) @ (own.errors[cleared] + by_price.errors[cleared] @ np.abs(moves))
    slopes = own.slopes + by_price.slopes @ moves
    errors = own.errors + by_price.errors @ np.abs(moves) + np.abs(by_price.slopes) @ doubts
    return replace(own, slopes=slopes, errors=errors)
