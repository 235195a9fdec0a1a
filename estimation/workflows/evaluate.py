"""One evaluation, in this process, with nothing recorded."""

import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from estimation.errors import InputError, suggestion
from estimation.execution.pool import InProcessPool
from estimation.execution.scheduler import Scheduler
from estimation.execution.threads import thread_limit
from estimation.problem.problem import FinishedStage, Problem
from estimation.record.files import to_json
from estimation.record.journal import Memory
from estimation.workflows.evaluator import Evaluator
from estimation.workflows.fit import loss
from estimation.workflows.summary import labels, named, untargeted


def evaluate_once(problem: Problem, at: Mapping[str, float]) -> dict[str, Any]:
    """Parameters that `at` leaves out take their start, or else the middle of their bounds."""
    for name, value in at.items():
        if name not in problem.parameters.names:
            raise InputError(f"--at {name}: there is no such parameter. {suggestion(name, problem.parameters.names)}")
        if isinstance(value, bool | str) or not np.isscalar(value) or not np.isfinite(value):
            raise InputError(f"--at {name}: {value!r} is not a finite number.")
    values = default_values(problem) | {name: float(value) for name, value in at.items()}
    problem = replace(problem, parameters=problem.parameters.fixing(values))
    memory = Memory()
    scheduler = Scheduler(memory, lambda: InProcessPool({"model": problem.models["model"]}, capture=False))
    with thread_limit(1), redirect_stdout(sys.stderr):
        (trial,) = scheduler.run(Evaluator(problem).evaluate(problem.parameters.values(np.zeros((1, 0))), "evaluating"))
    record = {
        "status": trial.status,
        "message": trial.message,
        "loss": float(loss(problem, trial.matched)) if trial.status == "ok" else None,
        "parameters": named(problem.parameters.names, trial.values),
        "moments": named(trial.names, trial.moments),
        "targets": named(problem.targets.names, problem.targets.values),
        "untargeted": untargeted(problem, trial),
        "labels": labels(problem),
        "seconds": sum(evaluation.seconds for evaluation in memory.evaluations.values()),
    }
    return dict(orjson.loads(to_json(record)))


def default_values(problem: Problem) -> dict[str, float]:
    """A value for each parameter that is not fixed in the spec. An earlier stage is not estimated for this."""
    earlier = problem.earlier
    passed = earlier.passes_on if isinstance(earlier, FinishedStage) else default_values(earlier) if earlier else {}
    values = {name: passed[name] for name in problem.inherited}
    for name, entry in problem.parameters.free.items():
        middle = (entry.lower * entry.upper) ** 0.5 if entry.log else (entry.lower + entry.upper) / 2
        values[name] = middle if entry.start is None else entry.start
    return values
