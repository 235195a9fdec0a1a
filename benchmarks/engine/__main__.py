"""What the engine itself costs, on two Ray workers with the journal and MLflow on. The machine must be idle.

benchmarks/with-peers engine [driver | busy | throughput | start | compile ...]
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.measure import (
    CHEAP_MODEL,
    SMM,
    measured,
    quiet_ray,
    scratch_folder,
    started,
    write_cheap_project,
)

# It spends a set amount of CPU time. By the clock it takes longer, if another process has its core meanwhile.
BUSY_MODEL = """
import random
solve = moments

def moments(params):
    began, cpu = time.time(), time.thread_time()
    seconds = float(os.environ["SECONDS"]) * float(os.environ["SPREAD"]) ** random.Random(str(params)).random()
    while time.thread_time() < cpu + seconds:
        pass
    with open("calls", "a") as calls:
        print(began, time.time(), seconds, file=calls)
    return solve(params)
"""
JITTED_MODEL = """
import time
import numpy as np
from numba import njit
from numba.core import event

@njit
def simulate(rho, sigma, shocks):
    income = np.zeros(len(shocks))
    for t in range(1, len(shocks)):
        income[t] = rho * income[t - 1] + sigma * shocks[t]
    return income.var(), (income[1:] * income[:-1]).mean()

def moments(params, seed):
    with event.install_recorder("numba:compile") as compiling:
        found = simulate(params["x0"] / 3, params["x1"], np.random.default_rng(seed).standard_normal(1000))
    with open("calls", "a") as calls:
        print(time.time(), len(compiling.buffer) // 2, file=calls)
    return {f"m{i}": found[i % 2] for i in range(12)}
"""
FIRST_CALL = """
solve = moments

def moments(params):
    with open("calls", "a") as calls:
        print(time.time(), 0, file=calls)
    return solve(params)
"""
ENDLESS = {"starts": 10**6}  # so that only the budget ends it
SEARCHES = {
    "auto, width 16": ENDLESS,
    "auto, width 256": ENDLESS | {"width": 256},
    "Optuna's Sobol sampler, width 256": {"method": "optuna", "sampler": "sobol", "local": "none", "width": 256},
}


def smm(evaluations: int, search: dict, *more: str) -> tuple[str, ...]:
    settings = json.dumps(search | {"max_evaluations": evaluations})
    return (*SMM, "run", "spec.yaml", "--workers", "2", "--set", f"search={settings}", "--set", "inference=off", *more)


def peer(*arguments: object) -> float:
    command = [sys.executable, "-P", str(Path(__file__).with_name("peer.py")), *map(str, arguments)]
    return float(subprocess.run(command, env=quiet_ray(), capture_output=True, check=True).stdout.split()[-1])


def calls() -> np.ndarray:
    """What the model noted since the last look, a row for each call."""
    rows = np.loadtxt("calls", ndmin=2)
    os.remove("calls")
    return rows


def driver() -> None:
    """CPU for each evaluation, from its proposal to its line in history.csv: a long run's less a short one's."""
    few, many = 512, 20_512
    fixed = min(measured(*smm(few, ENDLESS)).cpu for _ in range(2))
    for name, search in SEARCHES.items():
        extra = measured(*smm(many, search)).cpu - fixed
        print(f"{name:40}{1e3 * extra / (many - few):8.2f} ms", flush=True)
    for name in ("actor_loop", "ray_tune"):
        print(f"{name:40}{1e3 * peer(name):8.2f} ms", flush=True)


def busy() -> None:
    def show(name: str) -> None:
        began, ended, seconds = calls().T
        offered = 2 * (ended.max() - began.min())
        print(
            f"{name:60}{(ended - began).sum() / offered:.1%} by the clock, {seconds.sum() / offered:.1%} by CPU",
            flush=True,
        )

    def ours(name: str, command: tuple[str, ...], seconds: float, spread: float) -> None:
        os.environ.update(SECONDS=str(seconds), SPREAD=str(spread))
        subprocess.run(command, capture_output=True, check=True)
        show(name)

    Path("model.py").write_text(CHEAP_MODEL + BUSY_MODEL)
    os.environ.update(SECONDS="0", SPREAD="1")
    subprocess.run(smm(1000, {"starts": 1}, "--out", "baseline"), capture_output=True, check=True)
    calls()
    ours("50 ms, a run", smm(800, {}), 0.05, 1)
    ours("1 s, a run", smm(192, {}), 1, 1)
    ours("20 to 200 ms, a sweep", (*SMM, "sweep", "baseline", "--targets", "5%", "--workers", "2"), 0.02, 10)
    for width, evaluations in [(16, 480), (2, 160)]:
        ours(f"20 to 200 ms, a run of width {width}", smm(evaluations, {"width": width}), 0.02, 10)
        peer("whole_batches", width, evaluations)
        show(f"20 to 200 ms, a pool that waits for whole batches of {width}")


def throughput(total: int = 100_000) -> None:
    for i, (name, search) in enumerate(SEARCHES.items()):
        journal, marks, lines, read = Path(f"run{i}", "journal.jsonl"), [], 0, 0
        with started(*smm(total, search, "--out", journal.parent.name)) as process:
            while lines < total and process.poll() is None:
                time.sleep(0.05)
                if journal.exists():
                    with journal.open("rb") as file:
                        file.seek(read)
                        new = file.read()
                    lines, read = lines + new.count(b"\n"), read + len(new)
                    marks += [(lines, time.time())] * bool(new)
        counts, times = np.array(marks).T
        tenths = total / 10 / np.diff(np.interp(np.linspace(counts[0], total, 11), counts, times))
        rate = (counts[-1] - counts[0]) / (times[-1] - times[0])
        print(f"{name:40}{rate:8,.0f} a second; first tenth {tenths[0]:,.0f}, last {tenths[-1]:,.0f}", flush=True)


def start() -> None:
    """Seconds from typing the command to the end of the first evaluation, and to the return of a bare ray.init."""
    times: dict[str, list[float]] = {"ray.init alone": [], "a model in plain Python": [], "a numba model": []}
    for _ in range(4):
        began = time.time()
        times["ray.init alone"].append(peer("ray_init") - began)
        for name, code in [("a model in plain Python", CHEAP_MODEL + FIRST_CALL), ("a numba model", JITTED_MODEL)]:
            Path("model.py").write_text(code)
            began = time.time()
            subprocess.run(smm(16, {}), capture_output=True, check=True)
            times[name].append(calls()[:, 0].min() - began)
    bare = statistics.median(times["ray.init alone"][1:])
    for name, (_, *warm) in times.items():
        print(f"{name:40}{statistics.median(warm):8.2f} s, {statistics.median(warm) / bare:.2f} times", flush=True)


def compiling() -> None:
    Path("model.py").write_text(JITTED_MODEL)
    for name in ("first run", "second run"):
        began = time.time()
        subprocess.run(smm(16, {}), capture_output=True, check=True)
        when, compiled = calls().T
        print(f"{name:40}{compiled.sum():8.0f} compilations; first result after {when.min() - began:.1f} s", flush=True)


MEASURES = {"driver": driver, "busy": busy, "throughput": throughput, "start": start, "compile": compiling}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(MEASURES):
        sys.exit(__doc__)
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    for wanted in sys.argv[1:] or MEASURES:
        print(f"\n{wanted}")
        with scratch_folder():
            write_cheap_project()
            MEASURES[wanted]()
