"""A run estimated again with a cell's changes, from the baseline's stored evaluations."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from estimation.arrays import Array, named
from estimation.errors import RunError
from estimation.estimator.basins import has_jumped, new_twin, staying
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.fit import Fit
from estimation.estimator.inheritance import Uncertainty
from estimation.estimator.minimise import minimise_again
from estimation.estimator.reweighting import reweighted
from estimation.estimator.stages import Stage, inheriting, passed_on
from estimation.estimator.uncertainty import analysed
from estimation.estimator.unmet import unmet_targets
from estimation.execution.tasks import Task
from estimation.inference.findings import selected
from estimation.inference.linearisation import Linearisation, first_order_change, lost_parameters
from estimation.notices import Kind, texts
from estimation.problem.problem import FinishedStage, Problem
from estimation.problem.sweep_plan import Cell


@dataclass
class Findings:
    """What estimating a cell's stages again has shown. It is filled in as they go, as one of them may fail."""

    problems: list[Problem] = field(default_factory=list)
    fits: list[Fit] = field(default_factory=list)
    predicted: dict[str, float] = field(default_factory=dict)
    jumped: bool = False
    lost: list[str] = field(default_factory=list)  # the parameters that it leaves unidentified


def estimate_cell(stages: Sequence[Stage], cell: Cell, log: TaskLog, findings: Findings) -> Task[None]:
    """A stage that the cell does not reach keeps its fit. RunError or InputError if one has no estimate."""
    first, lost = stages[0].problem.earlier, findings.lost
    passed = first.passes_on if isinstance(first, FinishedStage) else {}
    for stage in stages:
        assert stage.fit is not None
        problem = cell.applied_to(stage.problem)
        if any(passed[name] != problem.parameters.fixed[name] for name in problem.inherited):
            problem = inheriting(problem, passed)
        findings.problems.append(problem)
        found = stage.fit
        if problem is not stage.problem:
            log.trials.clear()  # each stage has its own budget
            found = yield from _estimate_again(Evaluator(problem, log), stage, findings)
        if set(lost) & set(problem.inherited):  # what rests on an arbitrary value is arbitrary too
            lost += [name for name in problem.parameters.free if name not in lost]
        findings.fits.append(found)
        passed = passed_on(found)


def _estimate_again(evaluator: Evaluator, stage: Stage, findings: Findings) -> Task[Fit]:
    assert stage.fit is not None and stage.first_fit is not None
    problem, baseline = evaluator.problem, stage.first_fit
    _check_names(problem, baseline)
    starts = [minimum.values for minimum in baseline.minima]
    predicted = _prediction(stage, problem)
    if predicted is not None and baseline is stage.fit and not problem.shares_moments_with(baseline.problem):
        values = baseline.best.values.copy()
        values[problem.parameters.is_free] = predicted
        x = np.clip(problem.parameters.x(values), problem.space.lower, problem.space.upper)
        if problem.space.allows(x):
            starts[0] = problem.parameters.values(x)
    first = staying((yield from minimise_again(evaluator, baseline, starts)), stage.fit)
    last = yield from reweighted(evaluator, first, stage.fit)
    found = staying(last, stage.fit)
    for name, value in new_twin(found, stage.fit).items():
        evaluator.log.warn(Kind.TWIN(f"with {name} at {value:.4g}."))
    if not unmet_targets(stage.fit) and (unmet := unmet_targets(found)):
        evaluator.log.warn(
            Kind.UNMET(" ".join(["The baseline meets its targets, and this cell does not.", *texts(unmet)]))
        )
    for notice in found.notices:
        evaluator.log.warn(notice)
    if predicted is not None:
        findings.predicted |= named(tuple(problem.parameters.free), predicted)
    jumped = has_jumped(found, stage.fit, is_traced=last is first and baseline is stage.fit)
    findings.jumped |= jumped
    findings.lost += yield from _lost(evaluator, stage, found, jumped)
    return found


def _check_names(problem: Problem, baseline: Fit) -> None:
    """Another table may name a moment that the model does not have, and every evaluation would then fail."""
    if problem.targets.names != baseline.problem.targets.names and problem.shares_moments_with(baseline.problem):
        Evaluator(problem).match(baseline.best)


def _lost(evaluator: Evaluator, stage: Stage, found: Fit, jumped: bool) -> Task[list[str]]:
    """The parameters that the cell leaves unidentified and the baseline does not.

    The baseline's slopes say so for free if the cell has the same model and moments, and ends in the same basin and
    on the same limits. Else slopes are taken anew.
    """
    assert stage.fit is not None
    problem, before, analysis = found.problem, stage.fit.problem, stage.uncertainty.analysis
    own_fixed = [{n: v for n, v in p.parameters.fixed.items() if n not in p.inherited} for p in (problem, before)]
    if (
        own_fixed[0] == own_fixed[1]
        and problem.options is before.options
        and problem.targets.names == before.targets.names
        and problem.parameters.constraints == before.parameters.constraints
    ):
        if analysis is None:
            if (problem.objective.targeted == before.objective.targeted).all():
                return []
        elif not jumped and _is_on_same_limits(found, analysis.linear):
            variant, H = analysis.linear.under(problem.objective), analysis.H[: analysis.k, : analysis.n]
            return selected(analysis.names, lost_parameters(analysis.linear, variant, H))
    if not problem.space.n:
        return []
    bare = replace(problem, parameters=replace(problem.parameters, errors={}))
    bare = bare if problem.weighting.is_continuous else replace(bare, covariance_function=None)
    try:
        cell = yield from analysed(
            evaluator.with_problem(bare), replace(found, problem=bare), Uncertainty().passed_on(bare), []
        )
        now = selected(cell.names, cell.unidentified)
    except (RunError, ValueError, ArithmeticError):  # the estimate stands, as the baseline's would
        return []
    return [
        name for name in now if name not in (stage.uncertainty.report["identification"] or {}).get("unidentified", [])
    ]


def _is_on_same_limits(found: Fit, baseline: Linearisation) -> bool:
    """Whether the same bounds and constraints hold the estimate. One that it could drift away from does not."""
    problem = found.problem
    objective, noise, holds = problem.objective, found.outcome.noise_radius, baseline.under(problem.objective).holds
    gaps = objective.gaps(found.best)
    here = Linearisation.at(problem.space, found.x, gaps, baseline.jacobian, objective.weights, noise, holds)
    return np.array_equal(here.binding, baseline.binding) and (found.binding is None or (holds == found.binding).all())


def _prediction(stage: Stage, problem: Problem) -> Array | None:
    """The estimate to first order, from the baseline's slopes. None where they say nothing of this change."""
    assert stage.fit is not None
    baseline, before, analysis = stage.fit, stage.fit.problem, stage.uncertainty.analysis
    same_model = [s.key for s in problem.setups] == [s.key for s in before.setups]
    if analysis is None or not same_model or problem.space.names != before.space.names:
        return None
    if problem.targets.names != before.targets.names or problem.parameters.constraints != before.parameters.constraints:
        return None
    weighting = problem.weighting
    if weighting.is_provisional:  # its final weights are not known yet
        if weighting.kind != before.weighting.kind or (weighting.used != before.weighting.used).any():
            return None
        weighting = before.weighting
    objective = replace(before.objective, targets=problem.targets, weighting=weighting)
    H = analysis.H[: analysis.k, : analysis.n]
    found = analysis.estimates + first_order_change(analysis.linear.under(objective), objective.gaps(baseline.best), H)
    slopes = stage.uncertainty.report["fixed_sensitivity"] or {}
    for name, value in problem.parameters.movable.items():
        if step := value - before.parameters.fixed.get(name, np.nan):
            found = found + step * np.array([(slopes.get(p) or {}).get(name) for p in analysis.names], float)
    return found if np.isfinite(found).all() else None
