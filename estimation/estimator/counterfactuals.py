"""The counterfactuals as result.json has them: `solutions` gives their values, and the delta method their errors."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from estimation import result_types as types
from estimation.arrays import Array
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.inheritance import Uncertainty
from estimation.estimator.solution_slopes import slopes_of
from estimation.estimator.solutions import Solution, solution_of
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.findings import selected, table
from estimation.inference.jacobian import Jacobian
from estimation.inference.sandwich import undetermined
from estimation.notices import Kind, Notice, listed
from estimation.problem.scenario import Scenario

COLUMNS = ("value", "se", "change", "change_se")


class Counterfactuals(NamedTuple):
    record: types.Record  # their keys of result.json
    warnings: list[Notice]
    solutions: Mapping[str, Solution]


class _Effects(NamedTuple):
    solution: Solution
    numbers: Array  # the `COLUMNS`, for each of the solution's names
    warnings: list[Notice]


def no_counterfactuals() -> types.Record:
    return types.Record(counterfactuals={}, counterfactual_parameters={}, counterfactual_settings={})


def counterfactuals(
    evaluator: Evaluator, fit: Fit, uncertainty: Uncertainty | None, near: Mapping[str, Solution] = {}
) -> Task[Counterfactuals]:
    """With no `uncertainty` they have no errors. `near` is that of `solutions`."""
    problem, analysis = fit.problem, None if uncertainty is None else uncertainty.analysis
    if analysis is not None and not ((analysis.has_errors or not analysis.n) and np.isfinite(analysis.se).any()):
        analysis = None
    tasks = {name: (problem, partial(_one, name, fit, analysis, near.get(name))) for name in problem.counterfactuals}
    found = (yield from evaluator.fork(tasks)) if tasks else {}
    warnings = _of_curves_once(found)
    if found and uncertainty is not None and analysis is None and (problem.space.n or problem.inherited):
        warnings.append(Kind.MISSING("The counterfactuals have no standard errors, because the estimates have none."))
    record = no_counterfactuals()
    for name, (solution, numbers, _) in found.items():
        moments, solved = np.split(numbers, [len(solution.moments)])
        record["counterfactuals"][name] = _table(solution.moments, moments)
        if len(solved):
            record["counterfactual_parameters"][name] = _table(solution.scenario.solved, solved)
        if solution.scenario.goal or solution.scenario.curve:
            record["counterfactual_settings"][name] = _settings(solution, problem.counterfactuals)
    return Counterfactuals(record, warnings, {name: each.solution for name, each in found.items()})


def _one(name: str, fit: Fit, analysis: Analysis | None, near: Solution | None, evaluator: Evaluator) -> Task[_Effects]:
    solution = yield from solution_of(name, fit, near, evaluator)
    warnings, (se, change_se) = list(solution.notices), np.full((2, len(solution.level)), np.nan)
    if analysis is not None and solution.values is not None:
        slopes, by_seed = yield from slopes_of(evaluator, fit, analysis, solution)
        se, change_se = _errors(solution, slopes, by_seed, analysis)
        if by_seed is not None and (np.isnan(by_seed[: len(se)]).any(axis=1) & np.isfinite(se)).any():
            failure = "the model fails at some other seeds, so its errors leave out its own simulation's noise."
            warnings.append(Kind.UNDERSTATED(f"In the counterfactual '{name}', {failure}"))
        lacking = np.isfinite(solution.level) & (np.isnan(se) | (np.isnan(change_se) & np.isfinite(solution.baseline)))
        if lacking.any():
            flat = "the goal is flat there, " * (solution.scenario.goal is not None)
            warnings.append(
                Kind.MISSING(
                    f"In the counterfactual '{name}', {listed(selected(solution.names, lacking))} lack a standard "
                    f"error: the model fails nearby, {flat}the slopes are mostly noise, or they depend on parameters "
                    "that have no error."
                )
            )
        se[solution.on_bound] = change_se[solution.on_bound] = np.nan
    return _Effects(solution, np.column_stack([solution.level, se, solution.change(fit), change_se]), warnings)


def _errors(solution: Solution, slopes: Jacobian, by_seed: Array | None, analysis: Analysis) -> tuple[Array, Array]:
    """Of the levels and of the changes. This is the one place where a counterfactual's slopes become errors."""
    both = np.append(solution.level, solution.baseline)
    level_blank, baseline_blank = np.split(undetermined(slopes, both, analysis.sandwich, analysis.blind), 2)
    level, before = np.split(np.where(np.diag(analysis.sandwich) > 0, slopes.slopes, 0.0), 2)
    own = None if by_seed is None else by_seed[: len(level)]
    net = None if by_seed is None else by_seed[: len(level)] - by_seed[len(level) :]
    after = slopes.part(slice(len(level)), slice(None))
    se, change_se = (
        analysis.unless_for_want(analysis.errors_of(*each), after) for each in ((level, own), (level - before, net))
    )
    return se + level_blank, change_se + level_blank + baseline_blank


def _of_curves_once(found: Mapping[str, _Effects]) -> list[Notice]:
    """The warnings. What several points of a curve say alike is said for the first, with a list of the others."""
    alike: dict[tuple[str, str], list[tuple[str, Notice]]] = {}
    for name, (solution, _, warnings) in found.items():
        curve = name if solution.scenario.curve is None else solution.scenario.curve.name
        for notice in warnings:
            alike.setdefault((curve, notice.detail.replace(f"'{name}'", "")), []).append((name, notice))
    return [
        first.kind(first.detail + f" The same holds in {listed([name for name, _ in others])}." * bool(others))
        for (_, first), *others in alike.values()
    ]


def _table(names: tuple[str, ...], numbers: Array) -> dict[str, types.Effect]:
    return cast(dict[str, types.Effect], table(names, COLUMNS, numbers))


def _settings(solution: Solution, others: Mapping[str, Scenario]) -> types.CounterfactualSettings:
    goal, curve = solution.scenario.goal, solution.scenario.curve
    return {
        "maximize": goal.moment if goal and goal.sign > 0 else None,
        "minimize": goal.moment if goal and goal.sign < 0 else None,
        "over": list(solution.scenario.chosen),
        "equilibrium": {price: each.moment for price, each in solution.scenario.equilibrium.items()},
        "lies_on": list(
            dict.fromkeys(each.curve.name for each in others.values() if each.curve and solution.scenario.lies_on(each))
        ),
        "on_limit": dict(solution.on_limit),
        "curve": curve.name if curve else None,
        "along": curve.parameter if curve else None,
        "value": curve.at if curve and not curve.is_scaled else None,
        "scale": curve.at if curve and curve.is_scaled else None,
    }
