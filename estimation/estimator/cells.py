"""The cells of a sweep. Each is estimated again from the baseline's stored evaluations, and all run at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from estimation import result_types as types
from estimation.arrays import Array, named
from estimation.errors import InputError, RunError
from estimation.estimator.basins import has_jumped, new_twin, staying
from estimation.estimator.counterfactuals import counterfactuals
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.fit import Fit
from estimation.estimator.minimise import minimise_again
from estimation.estimator.reweighting import reweighted
from estimation.estimator.seeds import USE_THE_SEED, gives_same_moments
from estimation.estimator.stages import Stage, inheriting, passed_on
from estimation.estimator.uncertainty import assess
from estimation.estimator.unmet import unmet_targets
from estimation.execution.tasks import Fork, Task
from estimation.inference.findings import selected
from estimation.inference.linearisation import Linearisation, first_order_change, lost_parameters
from estimation.model.evaluation import Key
from estimation.notices import Kind, Notice, texts
from estimation.problem.problem import FinishedStage, Problem
from estimation.problem.sweep_plan import Cell, shown
from estimation.spec.inference_settings import InferenceSettings

MOST_NAMED = 5  # cells in one warning
IN_CELLS = {  # how the sweep sums up the cells that have a warning of each kind
    Kind.JUMP: "The estimate jumps to another basin",
    Kind.TWIN: "Another minimum fits equally well",
    Kind.UNMET: "The targets cannot be met",
    Kind.NO_ESTIMATE: "There is no estimate",
    Kind.MODEL_FAILED: "The model raised errors, hung or crashed",
    Kind.NO_CHANGE: "A target or seed is moved to no effect",
    Kind.UNFINISHED: "The budget ran out",
}


class _Done(NamedTuple):
    row: types.Cell
    kinds: set[Kind]  # of its warnings
    keys: list[Key]  # of its evaluations


@dataclass
class _Findings:
    """What estimating a cell's stages again has shown."""

    predicted: dict[str, float] = field(default_factory=dict)
    jumped: bool = False
    lost: list[str] = field(default_factory=list)  # the parameters that it leaves unidentified


def sweep_cells(stages: Sequence[Stage], cells: Sequence[Cell]) -> Task[types.Record]:
    """What a sweep adds to the baseline's result."""
    done: dict[str, _Done] = yield Fork({cell.name: _cell(stages, cell) for cell in cells})
    seen = {key for stage in stages for key in stage.log.statuses}
    fits = [stage.fit for stage in stages if stage.fit is not None]
    rows = {"baseline": _row(Cell("baseline", ()), [fit.problem for fit in fits], fits)}
    rows["baseline"] = _with_policies(rows["baseline"], stages[-1].counterfactuals) | {"evaluations": len(seen)}
    for name, (row, _, keys) in done.items():  # a point that several cells needed counts for the first
        rows[name] = row | {"evaluations": len(set(keys) - seen)}
        seen.update(keys)
    stages[-1].log.warnings.extend(_warnings(done))
    last = stages[-1].problem
    for name in dict.fromkeys(c.name for cell in cells for c in cell.changes if c.kind == "parameter" and c.depth):
        if name not in last.parameters.names and any(s.problem.model.path == last.model.path for s in stages[:-1]):
            stages[-1].log.warn(
                Kind.ASSUMPTION(
                    f"'{name}' is swept in an earlier stage only. If this stage's model uses it too, list it here as "
                    "well."
                )
            )
    if any(fit.problem.space.n and _is_local(fit.problem) for fit in fits):
        stages[-1].log.warnings.append(
            Kind.ASSUMPTION(
                "The baseline came from one local search, so the cells cannot find a jump to another basin. "
                "The default search, `auto`, looks for the other minima."
            )
        )
    return {"cells": rows}


def _is_local(problem: Problem) -> bool:
    search = problem.search
    return search.method != "optuna" and (search.starts == 1 or (search.starts is None and search.method != "auto"))


def _cell(stages: Sequence[Stage], cell: Cell) -> Task[_Done]:
    log = TaskLog(has_succeeded=True)
    problems: list[Problem] = []
    fits: list[Fit] = []
    findings = _Findings()
    lost = findings.lost
    first = stages[0].problem.earlier
    passed = first.passes_on if isinstance(first, FinishedStage) else {}
    try:
        for stage in stages:
            assert stage.fit is not None
            problem = cell.applied_to(stage.problem)
            if any(passed[name] != problem.parameters.fixed[name] for name in problem.inherited):
                problem = inheriting(problem, passed)
            problems.append(problem)
            found = stage.fit
            if problem is not stage.problem:
                log.trials.clear()  # each stage has its own budget
                found = yield from _estimate_again(Evaluator(problem, log), stage, findings)
            if set(lost) & set(problem.inherited):  # what rests on an arbitrary value is arbitrary too
                lost += [name for name in problem.parameters.free if name not in lost]
            fits.append(found)
            passed = passed_on(found)
        yield from _check_for_no_change(stages, cell, problems, log)
        policies, notes = types.Record(), list[Notice]()
        if not lost:
            evaluator = Evaluator(problems[-1], log)
            policies, notes = yield from counterfactuals(evaluator, fits[-1], None)
    except (RunError, InputError) as error:
        reason, row = " ".join(_without_traceback(str(error))), _row(cell, problems, fits)
        row |= {"status": "failed", "loss": None, "reason": reason, "estimates": {}, "moments": {}}
        if len(problems) == len(fits):  # the cell's problem could not even be formed
            row |= {"targets": {}, "changes": {}}
        return _Done(row, {Kind.NO_ESTIMATE}, list(log.statuses))
    row = _with_policies(_row(cell, problems, fits), policies)
    row |= {"predicted": findings.predicted, "jumped": findings.jumped}
    if lost:
        for block in (row["estimates"], row["parameters"], row["predicted"]):
            block.update(dict.fromkeys(block.keys() & set(lost)))
        reason = f"The remaining moments do not identify {', '.join(lost)}."
        row |= {"status": "unidentified", "jumped": False, "reason": reason}
        return _Done(row, {Kind.UNIDENTIFIED}, list(log.statuses))
    news = [notice for notice in log.warnings if all(notice not in stage.log.warnings for stage in stages)]
    notes = [*([Kind.UNFINISHED(row["reason"])] if row["reason"] else []), *notes, *news, *_faults(log)]
    row["reason"] = " ".join(texts(notes))
    return _Done(row, {notice.kind for notice in notes} | ({Kind.JUMP} if row["jumped"] else set()), list(log.statuses))


def _check_for_no_change(stages: Sequence[Stage], cell: Cell, problems: Sequence[Problem], log: TaskLog) -> Task[None]:
    """A change that cannot reach the loss would pass for robustness."""
    for change in cell.changes:
        if change.kind == "target":
            problem = next(problem for problem in problems if problem.depth == change.depth)
            i = problem.targets.names.index(change.name)
            if not problem.objective.targeted[i] and all(other.kind != "without" for other in cell.changes):
                log.warn(Kind.NO_CHANGE(f"'{change.name}' is not in the loss."))
            elif change.scale and not change.value and problem.targets.values[i] == 0:
                log.warn(Kind.NO_CHANGE(f"'{change.name}' is 0, and stays 0 when scaled. Move it by `se` or `values`."))
        if change.kind == "seed" and any(change.value != stage.problem.seed for stage in stages):
            for stage in stages:
                assert stage.fit is not None
                reseeded = Evaluator(replace(stage.problem, seed=change.value), log)
                if not (yield from gives_same_moments(reseeded, stage.fit.best)):
                    break
            else:
                log.warn(Kind.NO_CHANGE(f"the moments do not depend on the seed. {USE_THE_SEED}"))


def _faults(log: TaskLog) -> list[Notice]:
    """Points that the model failed at, and not for want of a solution, may have kept the search from a better fit."""
    faults = ", ".join(f"{count} {status}" for status, count in log.failures.items() if status != "infeasible")
    return [Kind.MODEL_FAILED(f"Evaluations that failed: {faults}.")] if faults else []


def _without_traceback(message: str) -> list[str]:
    return [line for line in message.splitlines() if line and not line.startswith((" ", "Traceback", "`smm"))]


def _estimate_again(evaluator: Evaluator, stage: Stage, findings: _Findings) -> Task[Fit]:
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
    bare = replace(
        problem, inference=InferenceSettings(fixed_parameters=False), parameters=replace(problem.parameters, errors={})
    )
    bare = bare if problem.weighting.is_continuous else replace(bare, covariance_function=None)
    cell = yield from assess(evaluator, replace(found, problem=bare), None)
    now, then = ((each.report["identification"] or {}).get("unidentified", []) for each in (cell, stage.uncertainty))
    return [name for name in now if name not in then]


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


def _row(cell: Cell, problems: Sequence[Problem], fits: Sequence[Fit]) -> types.Cell:
    """The last stage's names come first, and win where two stages share one."""
    unconverged = [found.outcome.reason for found in fits if not found.outcome.converged]
    last = fits[-1] if fits and len(fits) == len(problems) else None
    return {
        "status": "budget" if unconverged else "converged",
        "reason": " ".join(unconverged),
        "loss": last.loss if last else None,
        "evaluations": 0,
        "changes": {change.axis: _shown(change.kind, change.name, change.value, problems) for change in cell.changes},
        "estimates": last.estimates if last else {},
        "parameters": _merged([found.estimates | found.problem.parameters.fixed for found in fits]),
        "targets": _merged([_targets(problem) for problem in problems]),
        "moments": named(last.best.names, last.best.moments) if last else {},
        "predicted": {},
        "jumped": False,
        "counterfactuals": {},
        "counterfactual_parameters": {},
    }


def _with_policies(row: types.Cell, found: types.Record) -> types.Cell:
    moments, parameters = found.get("counterfactuals", {}), found.get("counterfactual_parameters", {})
    return row | {"counterfactuals": moments, "counterfactual_parameters": parameters}


def _merged(blocks: list[dict[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for block in reversed(blocks):
        merged |= {name: value for name, value in block.items() if name not in merged}
    return merged


def _targets(problem: Problem) -> dict[str, float]:
    return named(problem.targets.names, np.where(problem.objective.targeted, problem.targets.values, np.nan))


def _shown(kind: str, name: str, value: Any, problems: Sequence[Problem]) -> Any:
    if kind == "target":
        return _merged([_targets(problem) for problem in problems]).get(name)
    if kind in ("table", "weighting", "without"):
        return name
    return shown(value)


def _warnings(done: Mapping[str, _Done]) -> Iterator[Notice]:
    for kind, what in IN_CELLS.items():
        if names := [name for name, cell in done.items() if kind in cell.kinds]:
            word, more = "for" if kind is Kind.NO_ESTIMATE else "in", "; and more" * (len(names) > MOST_NAMED)
            yield kind(f"{what} {word} {len(names):,} of the sweep's cells: {'; '.join(names[:MOST_NAMED])}{more}.")
