"""Wall time from typing the command to the first evaluation at the best known loss, on two cores, beside the peers.

benchmarks/with-peers time_to_answer [MODEL ...] [--solvers PATTERN] [--starts N]

Every solver has compiled the model beforehand, and gets the same random starts. The machine must be idle.
"""

import argparse
import math
import os
import re
import statistics
import sys
import time
from pathlib import Path

from benchmarks.measure import SMM, quiet_ray, scratch_folder, started
from benchmarks.time_to_answer import peer
from benchmarks.time_to_answer.problems import PROBLEMS, Problem

OURS = {
    "smm run": (),
    "smm run, width 2": ("--set", "search.width=2"),
    "smm run --workers 0, width 1": ("--set", "search.width=1", "--workers", "0"),
}
COMMANDS = {name: (*SMM, "run", "spec.yaml", "--workers", "2", *flags) for name, flags in OURS.items()}
COMMANDS |= {name: (sys.executable, "-P", peer.__file__, name) for name in peer.PEERS}
LIMITS = {"house_lock": 150}  # seconds
USUAL_LIMIT = 40


def seconds(solver: str, problem: Problem, limit: float) -> float:
    problem.solved.unlink(missing_ok=True)
    began = time.time()
    with started(*COMMANDS[solver], env=None if solver in OURS else quiet_ray()) as process:
        while not problem.solved.exists() and time.time() < began + limit and process.poll() is None:
            time.sleep(0.1)
    return problem.solved.stat().st_mtime - began if problem.solved.exists() else math.inf


def summary(solver: str, problem: Problem, starts: int) -> str:
    """The median and the range. A solver that misses the limit from most starts is not given the others."""
    limit, times = LIMITS.get(problem.name, USUAL_LIMIT), list[float]()
    for seed in range(starts):
        problem.write_spec(seed)
        times.append(seconds(solver, problem, limit))
        if times.count(math.inf) > starts / 2:
            return f"over {limit}"
    low, high = min(times), f"{max(times):.1f}" if max(times) < math.inf else f"over {limit}"
    return f"{statistics.median(times):.1f} ({low:.1f} to {high})"


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmarks/with-peers time_to_answer", description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of {', '.join(PROBLEMS)}; default all")
    parser.add_argument("--solvers", default="", help="run only those whose name matches this pattern")
    parser.add_argument("--starts", type=int, default=3)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: peer.CORES])
    for name in arguments.models or PROBLEMS:
        with scratch_folder():
            problem = Problem(name, Path.cwd())
            problem.write_spec(0)
            first_run = (*SMM, "run", "spec.yaml", "--workers", "0", "--set", "search.max_evaluations=1")
            with (
                started(*first_run, "--set", "inference=off") as ours,
                started(sys.executable, "-P", peer.__file__, "compile") as theirs,
            ):
                ours.wait()
                theirs.wait()
            for solver in COMMANDS:
                if re.search(arguments.solvers, solver):
                    print(f"{name:14}{solver:32}{summary(solver, problem, arguments.starts)}", flush=True)


if __name__ == "__main__":
    main()
