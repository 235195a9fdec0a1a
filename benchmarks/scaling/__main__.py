"""Time to the answer on 16 to 1,024 workers, SIMULATED, and a check of the simulation against real Ray workers.

python -m benchmarks.scaling [sweep | multistart | check ...] [--real-workers N]

The real searches run once on `employment`, and their requests and CPU times are recorded. The real scheduler and
journal then play them on a virtual clock, with the cost of a call to a Ray worker as measured here. Evaluations last as
long as a slower model's would, and vary as much as those of `house_lock` do. Starting the workers is not counted.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil

from benchmarks.measure import CHEAP_MODEL, scratch_folder, write_cheap_project
from benchmarks.scaling.tape import Tape
from benchmarks.scaling.virtual import Dispatch, VirtualPool
from benchmarks.search.papers import paper
from estimation.estimator.cells import sweep_cells
from estimation.estimator.evaluator import TaskLog
from estimation.estimator.stages import estimate_stages, new_stages
from estimation.execution.pool import InProcessPool, Pool
from estimation.execution.ray_pool import RayPool
from estimation.execution.scheduler import Scheduler
from estimation.execution.tasks import Ask, Task
from estimation.execution.threads import thread_limit
from estimation.model.evaluation import Evaluation, Key, Point
from estimation.problem.problem import Problem
from estimation.problem.sweep_plan import plan_cells
from estimation.record.journal import JournalWriter, Memory
from estimation.workflows.opening import open_problem

WORKERS = (16, 64, 256, 1024)
SECONDS = (1, 7, 60)  # of a mean evaluation: about the default and the fine grid of house_lock, and a slower model

# It sleeps for the time that `duration` gives the simulation.
SLEEPING = """
solve = moments

def moments(params):
    time.sleep(float(os.environ.get("SECONDS", 0)) * {relative}[hash(tuple(params.values())) % {count}])
    return solve(params)
"""


@cache
def relative_times() -> list[float]:
    """Of house_lock at random points of its box, over their mean."""
    model, times = paper("house_lock"), []
    for u in np.random.default_rng(0).random((41, model.box.shape[1])):
        began = time.process_time()
        model.moments(u)
        times.append(time.process_time() - began)
    relative = np.array(times[1:]) / np.mean(times[1:])
    print(f"Evaluations take from {relative.min():.2f} to {relative.max():.2f} times their mean.")
    return relative.tolist()


def duration(seconds: float) -> Callable[[Point], float]:
    relative = relative_times()
    return lambda point: seconds * relative[hash(point.values) % len(relative)]


@contextmanager
def real_pool(problem: Problem, workers: int) -> Iterator[RayPool]:
    with closing(RayPool(problem.models, workers, None)) as pool:
        while pool.size < workers:
            pool.collect(0.1, workers)
        yield pool


@cache
def dispatch() -> Dispatch:
    write_cheap_project()
    problem = open_problem("spec.yaml")
    with real_pool(problem, 1) as pool:
        for calls in (100, 1000):
            began, cpu = time.perf_counter(), time.process_time()
            for _ in range(calls):
                pool.submit([Point(problem.setups[0], (0.0,) * 8)])
                while not pool.collect(0.2, 0):
                    continue
        wall, cpu = (time.perf_counter() - began) / calls, (time.process_time() - cpu) / calls
    print(f"A call to a worker takes {1e3 * wall:.2f} ms, of which {1e3 * cpu:.2f} are the driver's CPU.")
    return Dispatch(cpu, max(wall - cpu, 0))


@dataclass
class Job:
    """A run; or the cells of a sweep, whose baseline is already estimated."""

    problem: Problem

    def __post_init__(self) -> None:
        self._baseline, self._cells = Memory(), plan_cells(self.problem)
        self._stages = new_stages(self.problem, lambda _: TaskLog())
        if self._cells:
            self._here(self._baseline, estimate_stages(self._stages))
        self.tape, store = Tape(), Memory()
        store.evaluations |= self._baseline.evaluations
        self._here(store, self.tape.recording(self._task()))
        self._known: dict[Key, Evaluation] = store.evaluations
        self.evaluations = len(self._known) - len(self._baseline.evaluations)

    def _task(self) -> Task[Any]:
        if self._cells:
            return sweep_cells(self._stages, self._cells)
        return estimate_stages(new_stages(self.problem, lambda _: TaskLog()))

    def _here(self, store: Memory, task: Task[Any]) -> None:
        with closing(Scheduler(store, lambda: InProcessPool(self.problem.models, capture=False))) as scheduler:
            scheduler.run(task)

    def _timed(self, pool: Pool, task: Task[Any], clock: Callable[[], float]) -> float:
        Path("journal").unlink(missing_ok=True)
        with closing(JournalWriter(Path("journal"), Path("log"))) as journal:
            journal.evaluations |= self._baseline.evaluations
            began = clock()
            Scheduler(journal, lambda: pool, clock=clock).run(task)
            return clock() - began

    def simulated(self, workers: int, seconds: float) -> tuple[float, float, float]:
        """The time to the answer, its efficiency against one worker that is never idle, and the driver's load."""
        pool = VirtualPool(workers, self._known, duration(seconds), dispatch())
        total = self._timed(pool, self.tape.played(pool.spend), pool.now)
        return total, pool.inside / (workers * total), 1 - pool.waited / total

    def real(self, pool: Pool) -> float:
        return self._timed(pool, self._task(), time.perf_counter)


def grid(names: list[str], steps: int) -> dict[str, Any]:
    return {"targets": {name: {"scale": np.linspace(0.95, 1.05, steps).tolist()} for name in names}, "combine": "grid"}


def table(job: Job, sizes: tuple[int, ...] = WORKERS) -> None:
    relative_times(), dispatch()
    print(f"{job.evaluations:,} evaluations. Minutes, efficiency and the driver's load, by seconds an evaluation:")
    print("| Workers | " + " | ".join(f"{seconds} s" for seconds in SECONDS) + " |")
    for workers in sizes:
        rows = [job.simulated(workers, seconds) for seconds in SECONDS]
        cells = [f"{total / 60:,.1f}, {efficiency:.0%}, {load:.0%}" for total, efficiency, load in rows]
        print(f"| {workers:,} | " + " | ".join(cells) + " |", flush=True)


def sweep(_: int) -> None:
    names = list(open_problem("employment").targets.names[:3])
    print("A grid of 4,096 cells.")
    table(Job(open_problem("employment", dotted={"sweep": grid(names, 16)})))


def multistart(_: int) -> None:
    for starts, width, workers in [(100, 16, ()), (3000, 4096, WORKERS), (3000, 2048, WORKERS[-1:])]:
        search = {"starts": starts, "width": width, "max_evaluations": 10**7}
        job = Job(open_problem("employment", dotted={"search": search}))
        print(f"{starts:,} starts at width {width:,} take {job.evaluations / starts:.0f} evaluations each.")
        if workers:
            print("Points in each heat:", *(len(ask.points) for _, ask in job.tape.steps if isinstance(ask, Ask)))
            table(job, workers)


def check(workers: int, seconds: float = 0.5) -> None:
    """On a synthetic model that sleeps, so that two cores can hold many workers."""
    write_cheap_project()
    dispatch()
    code = CHEAP_MODEL + SLEEPING.format(relative=relative_times(), count=len(relative_times()))
    Path("model.py").write_text(code)
    searches = {"search": {"starts": workers // 2, "width": 2 * workers, "max_evaluations": 40 * workers}}
    cells = {"search": {"starts": 1}, "sweep": grid(["m0", "m1"], round(workers**0.5))}
    jobs = {"multistart": Job(open_problem("spec.yaml", searches)), "sweep": Job(open_problem("spec.yaml", cells))}
    with patch.dict(os.environ, SECONDS=str(seconds)), real_pool(jobs["sweep"].problem, workers) as pool:
        for name, job in jobs.items():
            simulated = job.simulated(workers, seconds)[0]
            psutil.cpu_percent()
            real, load = job.real(pool), psutil.cpu_percent()
            print(
                f"{name}, {job.evaluations:,} points, {workers} workers: {simulated:.1f} s simulated, {real:.1f} real"
            )
            print(f"  The machine's cores were {load:.0f}% busy. The simulation gives each worker a core of its own.")


if __name__ == "__main__":
    parts = {"sweep": sweep, "multistart": multistart, "check": check}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--real-workers", type=int, default=32, help="even a sleeping one takes some CPU")
    arguments = parser.parse_args()
    if set(arguments.parts) - set(parts):
        sys.exit(__doc__)
    os.environ["NUMBA_NUM_THREADS"] = "1"
    with scratch_folder(), thread_limit(1):
        for part in arguments.parts or parts:
            parts[part](arguments.real_workers)
