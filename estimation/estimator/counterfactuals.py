"""The model at the estimate under other parameters or options, with delta-method errors."""

from functools import partial
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.estimator.evaluator import Evaluator, Trial, pick
from estimation.estimator.fit import Fit
from estimation.estimator.uncertainty import Uncertainty, answered, estimated_space, moment_rows, moved
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.findings import selected, table
from estimation.inference.jacobian import jacobian
from estimation.inference.sandwich import delta_method, undetermined
from estimation.notices import Kind, Notice, listed

COLUMNS = ("value", "se", "change", "change_se")


def counterfactuals(
    evaluator: Evaluator, fit: Fit, uncertainty: Uncertainty | None
) -> Task[tuple[dict[str, Any], list[Notice]]]:
    """result.json's `counterfactuals`, and warnings. With no `uncertainty`, each costs one evaluation."""
    if not fit.problem.counterfactuals:
        return {}, []
    analysis = None if uncertainty is None else uncertainty.analysis
    if analysis is not None and not ((analysis.has_errors or not analysis.n) and np.isfinite(analysis.se).any()):
        analysis = None
    tasks = {name: (fit.problem, partial(_one, name, fit, analysis)) for name in fit.problem.counterfactuals}
    found = yield from evaluator.fork(tasks)
    warnings = [warning for _, notes in found.values() for warning in notes]
    if uncertainty is not None and analysis is None and (fit.problem.space.n or fit.problem.inherited):
        warnings.append(Kind.MISSING("The counterfactuals have no standard errors, because the estimates have none."))
    return {name: block for name, (block, _) in found.items()}, warnings


def _one(
    name: str, fit: Fit, analysis: Analysis | None, evaluator: Evaluator
) -> Task[tuple[dict[str, Any], list[Notice]]]:
    best = fit.best
    (trial,) = yield from _evaluate(evaluator, name, best.values[None])
    if trial.status != "ok":
        reason = trial.message.strip().rpartition("\n")[2]
        nulls = table(best.names, COLUMNS, np.full((len(best.names), len(COLUMNS)), np.nan))
        return nulls, [Kind.MISSING(f"The counterfactual '{name}' could not be evaluated ({trial.status}): {reason}")]

    baseline = pick(best.names, best.moments, trial.names)
    se, change_se = np.full((2, len(trial.names)), np.nan)
    warnings = []
    if absent := selected(trial.names, np.isnan(trial.moments)):
        warnings.append(
            Kind.MISSING(f"In the counterfactual '{name}', the model gives no finite value for {listed(absent)}.")
        )
    if analysis is not None:
        se, change_se = yield from _errors(evaluator, name, fit, analysis, trial, baseline)
        lacking = np.isfinite(trial.moments) & (np.isnan(se) | (np.isnan(change_se) & np.isfinite(baseline)))
        if lacking.any():
            warnings.append(
                Kind.MISSING(
                    f"In the counterfactual '{name}', {listed(selected(trial.names, lacking))} lack a standard error: "
                    "the model fails nearby, the slopes are mostly noise, or they depend on parameters that are not "
                    "identified."
                )
            )
    columns = np.column_stack([trial.moments, se, trial.moments - baseline, change_se])
    return table(trial.names, COLUMNS, columns), warnings


def _evaluate(evaluator: Evaluator, name: str, values: Array) -> Task[list[Trial]]:
    """The counterfactual, where the baseline would have these rows of values."""
    problem = evaluator.problem
    change = problem.counterfactuals[name]
    values = moved(problem, values, tuple(change.parameters), np.tile([*change.parameters.values()], (len(values), 1)))
    return evaluator.evaluate(values, "counterfactuals", change.options, targeted=False)


def _errors(
    evaluator: Evaluator, name: str, fit: Fit, analysis: Analysis, trial: Trial, baseline: Array
) -> Task[tuple[Array, Array]]:
    """The errors of the levels and of the changes. Both models are moved by the same steps, so shared noise cancels."""
    space, x = estimated_space(fit.problem, fit.x, analysis.inherited)

    def evaluate(points: Array) -> Task[Array]:
        values = moved(fit.problem, fit.best.values, space.names, points)
        changed = yield from _evaluate(evaluator, name, values)
        unchanged = yield from evaluator.evaluate(values, "counterfactuals", targeted=False)
        return np.hstack([moment_rows(changed, trial.names), moment_rows(unchanged, trial.names)])

    moments = np.append(trial.moments, baseline)
    found = yield from answered(jacobian(space, x, moments, np.isfinite(moments)), evaluate)
    level_blank, baseline_blank = np.split(undetermined(found, moments, analysis.sandwich, analysis.blind), 2)
    level, before = np.split(np.where(np.diag(analysis.sandwich) > 0, found.slopes, 0.0), 2)
    se = delta_method(level, analysis.sandwich) + level_blank
    return se, delta_method(level - before, analysis.sandwich) + level_blank + baseline_blank
