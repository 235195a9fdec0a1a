"""How soon the provisional answer comes, and how near it and its errors are to the final ones.

python -m benchmarks.provisional [--seeds N] [SPEC | FILE.py:NAME ...]

FILE.py:NAME is a function `problem(NAME)` that gives a model, its parameters and its targets.
"""

import argparse
import runpy
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from benchmarks.measure import CHEAP_MODEL
from estimation.estimator.evaluator import TaskLog
from estimation.estimator.provisional import Provisional
from estimation.estimator.stages import estimate_stages, new_stages
from estimation.execution.pool import InProcessPool
from estimation.execution.scheduler import Scheduler
from estimation.execution.tasks import Task
from estimation.execution.threads import thread_limit
from estimation.record.journal import Memory
from estimation.workflows.opening import open_problem

SHOCKS = np.random.default_rng(0).standard_normal((12, 2000))


def percentiles(params: dict[str, float]) -> dict[str, float]:
    """Synthetic and rough: an income process, by percentiles and by counts of simulated people."""
    income = before = np.zeros(SHOCKS.shape[1])
    for shock in SHOCKS:
        before, income = income, params["drift"] + params["rho"] * income + params["sigma"] * shock
    found = [*np.percentile(income, [10, 50, 90]), np.mean(income > 0), np.mean((income > 0.5) & (before > 0.5))]
    found.append(np.median(np.abs(income - before)))
    return {f"m{i}": float(value) for i, value in enumerate(found)}


def spec_of(name: str) -> Any:
    if name == "percentiles":
        exact = percentiles({"drift": 0.05, "rho": 0.8, "sigma": 0.3})
        targets = {
            key: {"value": value + 0.01 * (-1) ** i, "se": 0.015} for i, (key, value) in enumerate(exact.items())
        }
        boxes = {"drift": (-0.3, 0.3), "rho": (0, 0.99), "sigma": (0.05, 1)}
        return {"model": percentiles, "parameters": boxes, "targets": targets}
    if name == "basins":
        exec(CHEAP_MODEL, defined := {})  # type: ignore[var-annotated]
        targets = {f"m{i}": {"value": 0.1 * (i + 1), "se": 0.1} for i in range(12)}
        return {"model": defined["moments"], "parameters": {f"x{i}": (-2, 2) for i in range(8)}, "targets": targets}
    file, colon, case = name.partition(":")
    return (
        dict(zip(("model", "parameters", "targets"), runpy.run_path(file)["problem"](case), strict=True))
        if colon
        else name
    )


def measure(spec: Any, seed: int) -> Iterator[float]:
    """Rounds to the first answer, to the right one and to the end; then the right one's worst error in an error."""
    problem = open_problem(spec, {"seed": seed, "counterfactuals": {}})
    stages = new_stages(problem, lambda _: TaskLog(on_best=lambda *_: None))
    stage, shown = stages[-1], dict[Provisional, int]()

    def watched(task: Task[None]) -> Task[None]:
        answer = None
        while True:
            try:
                request = task.send(answer)
            except StopIteration:
                return
            if stage.provisional is not None:
                shown.setdefault(stage.provisional, stage.log.rounds)
            answer = yield request

    with closing(Scheduler(Memory(), lambda: InProcessPool(problem.models, capture=False))) as scheduler:
        scheduler.run(watched(estimate_stages(stages)))
    assert stage.fit is not None
    margin = 0.1 if problem.weighting.scheme.by_errors else 0.01 * stage.fit.loss + 1e-8
    right = next(each for each in shown if each.fit.loss <= stage.fit.loss + margin)
    early, final = (each.report["standard_errors"] or {} for each in (right.uncertainty, stage.uncertainty))
    ratios = [(early.get(name) or np.inf) / se for name, se in final.items() if se]
    yield from (min(shown.values()), shown[right], stage.log.rounds, max((abs(r - 1) for r in ratios), default=np.nan))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("specs", nargs="*", default=["employment", "foreclosures", "basins", "percentiles"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    print("| | First answer | The right one | Whole run | Largest gap in an error |")
    with thread_limit(1):
        for name in arguments.specs:
            first, right, whole, gaps = np.array([[*measure(spec_of(name), seed)] for seed in range(arguments.seeds)]).T
            cells = [", ".join(f"{count:.0f}" for count in column) for column in (first, right, whole)]
            print(f"| {name} | {' | '.join(cells)} | {', '.join(f'{gap:.1%}' for gap in gaps)} |", flush=True)
