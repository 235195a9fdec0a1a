"""What a sweep saves against fresh estimations, and how a grid's cost grows. python -m benchmarks.sweeps [cost|grid]"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import estimation
from benchmarks.measure import HERE, SMM, lines_in, measured, scratch_folder, write_cheap_project

# A panel with persistent and transitory income shocks, 200 people for 20 years: four parameters and six moments.
INCOME = """
import numpy as np
from numba import njit

@njit(cache=True)
def panel(mean, rho, persistent, transitory, shocks):
    income = np.empty(shocks.shape[:2])
    for i in range(income.shape[0]):
        state = 0.0
        for t in range(income.shape[1]):
            state = rho * state + persistent * shocks[i, t, 0]
            income[i, t] = np.exp(mean + state + transitory * shocks[i, t, 1])
    return income

class Income:
    def __init__(self, seed):
        self.shocks = np.random.default_rng(seed).standard_normal((200, 20, 2))

    def __call__(self, params):
        income = panel(*params.values(), self.shocks)
        log = np.log(income) - np.log(income).mean()
        lags = {f"covariance_{k}": (log[:, k:] * log[:, : 20 - k]).mean() for k in (0, 1, 2, 5)}
        return {"mean": income.mean(), "growth": np.diff(log).std(), **lags}
"""
SIMULATION = {
    "model": "income.py:Income",
    "parameters": {"mean": (0.1, 2), "rho": (0, 0.99), "persistent": (0.01, 1), "transitory": (0.01, 1)},
    "targets": {
        "mean": 3,
        "growth": 0.35,
        "covariance_0": 0.2,
        "covariance_1": 0.15,
        "covariance_2": 0.13,
        "covariance_5": 0.09,
    },
}


def cost(name: str, spec: object) -> None:
    here = {"workers": 0, "tracking": "off"}
    cells = estimation.sweep(spec, targets="5%", **here).cells
    del cells["baseline"]
    fresh_evaluations, gaps = 0, []
    for cell in cells.values():
        fresh = estimation.run(spec, targets=cell["targets"], inference="off", **here)
        fresh_evaluations += fresh.evaluations
        gaps += [abs(cell["estimates"][p] / value - 1) for p, value in fresh.estimates.items()]
    ours = sum(cell["evaluations"] for cell in cells.values())
    print(
        f"{name}: {len(cells)} cells took {ours:,} evaluations and fresh runs {fresh_evaluations:,}, "
        f"1 to {fresh_evaluations / ours:.0f}. The estimates differ by at most {max(gaps):.1e}, relatively."
    )


def grid() -> None:
    write_cheap_project(parameters=3)
    values = np.linspace(0.8, 1.2, 10).round(3).tolist()
    for axes in (2, 3):
        targets = ", ".join(f"m{i}: {{scale: {values}}}" for i in range(axes))
        command = (*SMM, "sweep", "spec.yaml", "--set", f"sweep={{targets: {{{targets}}}, combine: grid}}", *HERE)
        print(f"{10**axes:5,} cells: {measured(*command, '--out', axes)}")
    with subprocess.Popen([*command, "--out", "killed"], stderr=subprocess.DEVNULL) as process:
        while lines_in("killed/journal.jsonl") < lines_in("3/journal.jsonl") / 2:
            time.sleep(0.5)
        process.kill()
    measured(*SMM, "resume", "killed", *HERE)
    is_same = Path("killed/sweep.csv").read_bytes() == Path("3/sweep.csv").read_bytes()
    print(f"killed half way and resumed: sweep.csv is {'identical' if is_same else 'DIFFERENT'}")


with scratch_folder():
    if "grid" not in sys.argv:
        Path("income.py").write_text(INCOME)
        cost("employment", "employment")
        cost("income panel", SIMULATION)
    if "cost" not in sys.argv:
        grid()
