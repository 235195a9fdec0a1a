"""One evaluation, in this process, with nothing recorded."""

import sys
from collections.abc import Mapping
from contextlib import closing, redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from estimation.arrays import named
from estimation.errors import InputError, suggestion
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.stages import inheriting
from estimation.execution.pool import InProcessPool
from estimation.execution.scheduler import Scheduler
from estimation.execution.threads import thread_limit
from estimation.problem.parameter_inputs import entry_values
from estimation.problem.problem import FinishedStage, Problem
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json, to_json
from estimation.record.journal import Memory
from estimation.search.region import Region
from estimation.workflows.opening import PathLike, open_problem
from estimation.workflows.summary import labels, untargeted


def evaluate_once(
    spec: PathLike | Mapping[str, Any], at: Mapping[str, float], keywords: Mapping[str, Any], dotted: Mapping[str, Any]
) -> dict[str, Any]:
    """Parameters that `at` leaves out take a run's estimate, or else their start, or the middle of their bounds."""
    problem = open_problem(spec, keywords, dotted)
    blocks = {
        name: value for name, value in at.items() if any(block.name == name for block in problem.parameters.blocks)
    }
    at = {name: value for name, value in at.items() if name not in blocks}
    at |= entry_values(problem.document, ("--at",), blocks, problem.parameters)
    for name, value in at.items():
        if name not in problem.parameters.names:
            raise InputError(f"--at {name}: there is no such parameter. {suggestion(name, problem.parameters.names)}")
        if isinstance(value, bool | str) or not np.isscalar(value) or not np.isfinite(value):
            raise InputError(f"--at {name}: {value!r} is not a finite number.")
    estimated = _parameters_of_run(spec)
    values = {name: estimated.get(name, value) for name, value in default_values(problem).items()}
    values |= {name: float(value) for name, value in at.items()}
    chosen = np.array([{**problem.parameters.fixed, **values}[name] for name in problem.parameters.names])
    problem = replace(inheriting(problem, values), needs_rows="")
    memory = Memory()
    scheduler = Scheduler(
        memory,
        lambda: InProcessPool(
            {role: model for role, model in problem.models.items() if "." not in role}, capture=False
        ),
    )
    with thread_limit(1), redirect_stdout(sys.stderr), closing(scheduler):
        (trial,) = scheduler.run(Evaluator(problem).evaluate(chosen[None], "evaluating"))
    record = {
        "status": trial.status,
        "message": trial.message,
        "loss": float(problem.objective.loss(trial)) if trial.status == "ok" else None,
        "parameters": named(problem.parameters.names, trial.values),
        "moments": named(trial.names, trial.moments),
        "targets": named(problem.targets.names, problem.targets.values),
        "untargeted": untargeted(problem, trial),
        "labels": labels(problem),
        "seconds": sum(evaluation.seconds for evaluation in memory.evaluations.values()),
    }
    return dict(orjson.loads(to_json(record)))


def _parameters_of_run(spec: PathLike | Mapping[str, Any]) -> dict[str, float]:
    """Empty unless `spec` is the folder of a run that has a result."""
    if isinstance(spec, Mapping) or not (run := RunDirectory.at(spec)).provenance.is_file():
        return {}
    result = read_json(run.result) or {}
    return {**result.get("inherited", {}), **result.get("estimates", {})}


def default_values(problem: Problem) -> dict[str, float]:
    """A value for each parameter that is not fixed in the spec. An earlier stage is not estimated for this."""
    earlier = problem.earlier
    passed = earlier.passes_on if isinstance(earlier, FinishedStage) else default_values(earlier) if earlier else {}
    values = {name: passed[name] for name in problem.inherited}
    parameters = inheriting(problem, passed).parameters
    if parameters.blocks or parameters.kept.dependents:  # the middle of the bounds would break their rules
        space = parameters.space
        return values | parameters.estimates(
            parameters.values(space.from_unit(Region(space).start()) if space.n else space.start)
        )
    for name, entry in parameters.free.items():
        middle = (entry.lower * entry.upper) ** 0.5 if entry.log else (entry.lower + entry.upper) / 2
        values[name] = middle if entry.start is None else entry.start
    return values
