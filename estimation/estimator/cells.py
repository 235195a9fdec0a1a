"""The cells of a sweep. Each is estimated again from the baseline's stored evaluations, and all run at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from estimation import result_types as types
from estimation.arrays import named
from estimation.errors import InputError, RunError
from estimation.estimator.breakdown import breakdown
from estimation.estimator.cell_errors import analyses, errors_of
from estimation.estimator.counterfactuals import counterfactuals
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.fit import Fit
from estimation.estimator.reestimation import Findings, estimate_cell
from estimation.estimator.seeds import USE_THE_SEED, gives_same_moments
from estimation.estimator.stages import Stage
from estimation.execution.tasks import Fork, Task
from estimation.model.evaluation import Key
from estimation.notices import Kind, Notice, texts
from estimation.problem.problem import Problem
from estimation.problem.sweep_plan import Cell, Change, plan_breakdowns, shown

MOST_NAMED = 5  # cells in one warning
IN_CELLS = {  # how the sweep sums up the cells that have a warning of each kind
    Kind.JUMP: "The estimate jumps to another basin",
    Kind.TWIN: "Another minimum fits equally well",
    Kind.UNMET: "The targets cannot be met",
    Kind.NO_ESTIMATE: "There is no estimate",
    Kind.MODEL_FAILED: "The model raised errors, hung or crashed",
    Kind.NO_CHANGE: "A target or seed is moved to no effect",
    Kind.UNFINISHED: "The budget ran out",
    Kind.MISSING: "Some counterfactuals or standard errors are missing",
}


class _Done(NamedTuple):
    row: types.Cell
    kinds: set[Kind]  # of its warnings
    keys: list[Key]  # of its evaluations


def sweep_cells(stages: Sequence[Stage], cells: Sequence[Cell]) -> Task[types.Record]:
    """What a sweep adds to the baseline's result."""
    done: dict[str, _Done] = (
        (yield Fork({cell.name: _cell(stages, cell) for cell in cells}, are_apart=True)) if cells else {}
    )
    seen = {key for stage in stages for key in stage.log.statuses}
    fits = [stage.fit for stage in stages if stage.fit is not None]
    rows = {"baseline": _row(Cell("baseline", ()), [fit.problem for fit in fits], fits)}
    log = TaskLog(has_succeeded=True)
    rows["baseline"] = yield from _with_errors(rows["baseline"], stages, fits, log)
    seen.update(log.statuses)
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
    return {"cells": rows, **(yield from _breakdowns(stages, seen))}


def _breakdowns(stages: Sequence[Stage], seen: set[Key]) -> Task[types.Record]:
    if not (wanted := plan_breakdowns(stages[-1].problem)):
        return {"breakdown": {}}
    logs = {pair: TaskLog(has_succeeded=True) for pair in wanted}
    tasks = {pair: breakdown(stages, *pair, Evaluator(stages[-1].problem, log)) for pair, log in logs.items()}
    done = yield Fork({f"breakdown {pair}": task for pair, task in tasks.items()})
    found: dict[str, dict[str, types.Breakdown]] = {}
    for (policy, outcome), log in logs.items():
        own = done[f"breakdown {(policy, outcome)}"] | {"evaluations": len(log.statuses.keys() - seen)}
        found.setdefault(policy, {})[outcome] = own
        seen.update(log.statuses)
        if own["status"] == "failed":
            what = f"The counterfactual '{policy}' has no breakdown point for '{outcome}'."
            stages[-1].log.warn(Kind.MISSING(f"{what} {own['reason']}"))
        elif faults := _faults(log):
            doubt = f"{faults[0].detail} They may have kept the estimate from a shorter way to the other sign."
            own["reason"] = f"{own['reason']} {doubt}".lstrip()
            stages[-1].log.warn(Kind.MODEL_FAILED(f"The breakdown of '{outcome}' in '{policy}' is in doubt. {doubt}"))
    return {"breakdown": found}


def _with_errors(row: types.Cell, stages: Sequence[Stage], fits: Sequence[Fit], log: TaskLog) -> Task[types.Cell]:
    if not stages[-1].problem.sweep.inference:
        return row
    errors, test = errors_of((yield from analyses(stages, fits, log)) if len(fits) == len(stages) else None)
    return row | {"standard_errors": errors, "j_test": test}


def _is_local(problem: Problem) -> bool:
    search = problem.search
    return search.method != "optuna" and (search.starts == 1 or (search.starts is None and search.method != "auto"))


def _cell(stages: Sequence[Stage], cell: Cell) -> Task[_Done]:
    log = TaskLog(has_succeeded=True)
    findings = Findings()
    problems, fits, lost = findings.problems, findings.fits, findings.lost
    try:
        yield from estimate_cell(stages, cell, log, findings)
        yield from _check_for_no_change(stages, cell, problems, log)
        policies, notes = types.Record(), list[Notice]()
        if not lost:
            evaluator = Evaluator(problems[-1], log)
            policies, notes, _ = yield from counterfactuals(evaluator, fits[-1], None, stages[-1].solutions)
    except (RunError, InputError) as error:
        reason, row = " ".join(_without_traceback(str(error))), _row(cell, problems, fits)
        row |= {"status": "failed", "loss": None, "reason": reason, "estimates": {}, "moments": {}}
        if len(problems) == len(fits):  # the cell's problem could not even be formed
            row |= {"targets": {}, "changes": {}}
        return _Done((yield from _with_errors(row, stages, (), log)), {Kind.NO_ESTIMATE}, list(log.statuses))
    row = _with_policies(_row(cell, problems, fits), policies)
    row |= {"predicted": findings.predicted, "jumped": findings.jumped}
    row = yield from _with_errors(row, stages, fits, log)
    if lost:
        for block in (row["estimates"], row["parameters"], row["predicted"], row["standard_errors"] or {}):
            block.update(dict.fromkeys(block.keys() & set(lost)))
        reason = f"The remaining moments do not identify {', '.join(lost)}."
        row |= {"status": "unidentified", "jumped": False, "reason": reason}
        return _Done(row, {Kind.UNIDENTIFIED}, list(log.statuses))
    news = [notice for notice in log.warnings if all(notice not in stage.log.warnings for stage in stages)]
    notes = [*([Kind.UNFINISHED(row["reason"])] if row["reason"] else []), *notes, *news, *_faults(log)]
    row["reason"] = " ".join(texts(notes))
    kinds = {each.kind for each in notes if each.kind is not Kind.MISSING or each not in stages[-1].log.warnings}
    return _Done(row, kinds | ({Kind.JUMP} if row["jumped"] else set()), list(log.statuses))


def _check_for_no_change(stages: Sequence[Stage], cell: Cell, problems: Sequence[Problem], log: TaskLog) -> Task[None]:
    """A change that cannot reach the loss would pass for robustness."""
    for change in cell.changes:
        if change.kind == "target":
            problem = next(problem for problem in problems if problem.depth == change.depth)
            own = np.isin(problem.targets.names, change.targets)
            if not problem.objective.targeted[own].any() and all(other.kind != "without" for other in cell.changes):
                log.warn(Kind.NO_CHANGE(f"'{change.name}' is not in the loss."))
            elif change.scale and not np.any(change.value) and not problem.targets.values[own].any():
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


def _row(cell: Cell, problems: Sequence[Problem], fits: Sequence[Fit]) -> types.Cell:
    """The last stage's names come first, and win where two stages share one."""
    unconverged = [found.outcome.reason for found in fits if not found.outcome.converged]
    last = fits[-1] if fits and len(fits) == len(problems) else None
    return {
        "status": "budget" if unconverged else "converged",
        "reason": " ".join(unconverged),
        "loss": last.loss if last else None,
        "evaluations": 0,
        "changes": {change.axis: _shown(change, problems) for change in cell.changes},
        "estimates": last.estimates if last else {},
        "parameters": _merged([found.estimates | found.problem.parameters.fixed for found in fits]),
        "targets": _merged([_targets(problem) for problem in problems]),
        "moments": named(last.best.names, last.best.moments) if last else {},
        "predicted": {},
        "jumped": False,
        "counterfactuals": {},
        "counterfactual_parameters": {},
        "standard_errors": None,
        "j_test": None,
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


def _shown(change: Change, problems: Sequence[Problem]) -> Any:
    if change.kind == "target":
        values = _merged([_targets(problem) for problem in problems])
        return [values.get(name) for name in change.members] if change.members else values.get(change.name)
    return change.name if change.kind in ("table", "weighting", "without") else shown(change.value)


def _warnings(done: Mapping[str, _Done]) -> Iterator[Notice]:
    for kind, what in IN_CELLS.items():
        if names := [name for name, cell in done.items() if kind in cell.kinds]:
            word, more = "for" if kind is Kind.NO_ESTIMATE else "in", "; and more" * (len(names) > MOST_NAMED)
            yield kind(f"{what} {word} {len(names):,} of the sweep's cells: {'; '.join(names[:MOST_NAMED])}{more}.")
