"""Time to the answer on 16 to 1,024 workers, SIMULATED, and a check of the simulation against real Ray workers.

python -m benchmarks.scaling [sweep | multistart | check ...] [--real-workers N] [--workers N ...] [--seconds S ...]

The real searches run once on `employment`, and their requests and CPU times are recorded. The real scheduler and
journal then play them on a virtual clock, with the cost of a call to a Ray worker as measured here. Evaluations last as
long as a slower model's would, and vary as much as those of `house_lock` do. Starting the workers is not counted.
A sweep is played with the driver alone, and with deputies: real processes, each with a simulated core.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil

from benchmarks.measure import CHEAP_MODEL, scratch_folder, write_cheap_project
from benchmarks.scaling.tape import Tape
from benchmarks.scaling.virtual import Dispatch, VirtualDeputy, VirtualPool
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

WORKERS = [16, 64, 256, 1024]
IN_FLIGHT, MANY_CALLS, SPARE_CPUS = 4, 1024, 8  # for timing a call, and a look; and on the driver's node
SECONDS = [1, 7, 60]  # of a mean evaluation: about the default and the fine grid of house_lock, and a slower model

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
    """A call's CPU is that of all the driver's threads, with several calls in flight as in a busy run."""
    write_cheap_project()
    problem = open_problem("spec.yaml")
    with real_pool(problem, IN_FLIGHT) as pool:
        costs = []
        for most, calls in ((IN_FLIGHT, 200), (1, 500), (IN_FLIGHT, 2000)):
            began, cpu, done = time.perf_counter(), time.process_time(), 0
            while done < calls or pool.busy:
                while pool.busy < most and done < calls:
                    pool.submit([Point(problem.setups[0], (0.0,) * 8)])
                done += len(pool.collect(0.2, 0))
            costs.append(((time.perf_counter() - began) / done, (time.process_time() - cpu) / done))
        one, many = looks()
    (wall, alone), (_, cpu) = costs[1:]
    print(
        f"A lone call takes {1e3 * wall:.2f} ms, {1e3 * alone:.2f} of them the driver's CPU; one of several, "
        f"{1e3 * cpu:.2f}."
    )
    print(f"A look at one call takes {1e3 * one:.2f} ms, and at {MANY_CALLS:,} calls {1e3 * many:.2f}.")
    return Dispatch(max(cpu - one, 0), max(wall - cpu, 0), one, (many - one) / MANY_CALLS)


def looks() -> Iterator[float]:
    import ray

    class Sleeper:
        def sleep(self) -> None:
            time.sleep(1000)

    sleeper: Any = ray.remote(num_cpus=0)(Sleeper).remote()
    calls = [sleeper.sleep.remote() for _ in range(MANY_CALLS)]
    for count in (1, MANY_CALLS):
        began = time.thread_time()
        for _ in range(100):
            ray.wait(calls[:count], timeout=0)
        yield (time.thread_time() - began) / 100
    ray.kill(sleeper)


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

    def repeat_cells(self, times: int) -> None:
        """Each copy thinks as long as its cell did, and asks for points of its own that take as long."""

        def moved(copy: int, point: Point) -> Point:
            if point.key in self._baseline.evaluations:
                return point
            other = point._replace(values=(point.values[0] * (1 + copy * 1e-11), *point.values[1:]))
            self._known[other.key] = self._known[point.key]
            return other

        cells = next(request for _, request in self.tape.steps if isinstance(request, dict))
        own = list(cells.items())
        cells |= {f"{name} {i}": tape.with_points(partial(moved, i)) for i in range(1, times) for name, tape in own}
        self.evaluations = len(self._known) - len(self._baseline.evaluations)

    def _task(self) -> Task[Any]:
        if self._cells:
            return sweep_cells(self._stages, self._cells)
        return estimate_stages(new_stages(self.problem, lambda _: TaskLog()))

    def _here(self, store: Memory, task: Task[Any]) -> None:
        with closing(Scheduler(store, lambda: InProcessPool(self.problem.models, capture=False))) as scheduler:
            scheduler.run(task)

    def _timed(self, pool: Pool, task: Task[Any], clock: Callable[[], float], **deputies: Any) -> float:
        Path("journal").unlink(missing_ok=True)
        with closing(JournalWriter(Path("journal"), Path("log"))) as journal:
            journal.evaluations |= self._baseline.evaluations
            began = clock()
            Scheduler(journal, lambda: pool, clock=clock, **deputies).run(task)
            return clock() - began

    def simulated(self, workers: int, seconds: float, spare_cpus: int = 0) -> tuple[float, float, float]:
        """The time to the answer, its efficiency against one worker that is never idle, and the driver's load."""
        pool = VirtualPool(workers, self._known, duration(seconds), dispatch())
        task = self.tape.played(pool.think, are_apart=bool(self._cells))
        total = self._timed(pool, task, pool.now, spare_cpus=spare_cpus, new_deputy=partial(VirtualDeputy, pool))
        return total, pool.inside / (workers * total), 1 - pool.waited / total

    def real(self, pool: Pool) -> float:
        return self._timed(pool, self._task(), time.perf_counter)


def grid(names: list[str], steps: int) -> dict[str, Any]:
    return {"targets": {name: {"scale": np.linspace(0.95, 1.05, steps).tolist()} for name in names}, "combine": "grid"}


def table(job: Job, sizes: list[int] = WORKERS, spare_cpus: int = 0) -> None:
    relative_times(), dispatch()
    print(f"{job.evaluations:,} evaluations. Minutes, efficiency and the driver's load, by seconds an evaluation:")
    print("| Workers | " + " | ".join(f"{seconds} s" for seconds in SECONDS) + " |")
    for workers in sizes:
        rows = [job.simulated(workers, seconds, spare_cpus) for seconds in SECONDS]
        cells = [f"{total / 60:,.1f}, {efficiency:.0%}, {load:.0%}" for total, efficiency, load in rows]
        print(f"| {workers:,} | " + " | ".join(cells) + " |", flush=True)


def sweep(_: int) -> None:
    names = list(open_problem("employment").targets.names[:3])
    job = Job(open_problem("employment", dotted={"sweep": grid(names, 7)}))
    job.repeat_cells(12)
    for spare_cpus in (0, SPARE_CPUS):
        print(f"A grid of 343 cells, twelve times over, with {spare_cpus} spare CPUs beside the driver.")
        table(job, WORKERS, spare_cpus)


def multistart(_: int) -> None:
    for starts, width, workers in [(100, 16, []), (3000, 4096, WORKERS), (3000, 2048, WORKERS[-1:])]:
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
    parser.add_argument("--workers", type=int, nargs="+", default=WORKERS)
    parser.add_argument("--seconds", type=int, nargs="+", default=SECONDS)
    arguments = parser.parse_args()
    WORKERS[:], SECONDS[:] = list(arguments.workers), list(arguments.seconds)
    if set(arguments.parts) - set(parts):
        sys.exit(__doc__)
    os.environ["NUMBA_NUM_THREADS"] = "1"
    with scratch_folder(), thread_limit(1):
        for part in arguments.parts or parts:
            parts[part](arguments.real_workers)
