"""Runs at the edge of what is promised, on synthetic problems.

python -m benchmarks.size moments [--evaluations N]    peak memory with 1,000 moments: run, resume, report and load
python -m benchmarks.size parameters [N ...]           the search's own time for an evaluation
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.measure import HERE, SMM, scratch_folder
from benchmarks.search.ours_alone import count, drive
from estimation.arrays import Array
from estimation.execution.threads import thread_limit
from estimation.problem.space import Space
from estimation.search.methods import search
from estimation.spec.search_settings import SearchSettings

MODEL = """
import numpy as np
A = np.random.default_rng(0).normal(size=(1000, 10)) / 3

def moments(params):
    return {"m": np.exp(A @ np.array(list(params.values())))}
"""
LOAD = "import estimation; print(estimation.load('run').summary())"


def peak(label: str, *command: object) -> None:
    with open("log", "w") as log:
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(Path("log").read_text())
    print(f"| {label} | {usage.ru_maxrss / 2**20:.2f} GB | {usage.ru_utime + usage.ru_stime:.0f} s |", flush=True)


def moments(evaluations: int) -> None:
    """Ten moments are untargeted, so the targeted ones are not those stored. A sample takes most of the run."""
    Path("model.py").write_text(MODEL)
    rng = np.random.default_rng(0)
    values = np.exp(rng.normal(size=(1000, 10)) / 3 @ np.full(10, 0.3)) + 0.01 * rng.normal(size=1000)
    Path("targets.csv").write_text("moment,value,se\n" + "".join(f"m[{i}],{values[i]},0.01\n" for i in range(990)))
    boxes = ", ".join(f"x{i}: [-1, 1]" for i in range(10))
    settings = f"{{method: optuna, sampler: sobol, trials: {evaluations}, width: 256, starts: 10}}"
    Path("spec.yaml").write_text(
        f"model: model.py\nparameters: {{{boxes}}}\ntargets: targets.csv\nsearch: {settings}\n"
    )
    print("| | Peak memory | CPU |")
    peak("Run", *SMM, "run", "spec.yaml", "--out", "run", *HERE)
    print(f"{sum(file.stat().st_size for file in Path('run').glob('*.*')) / 1e9:.1f} GB on disk")
    peak("Report", *SMM, "report", "run")
    for name in ("result.json", "history.csv"):
        Path("run", name).unlink()
    peak("Load, when killed", sys.executable, "-c", LOAD)
    peak("Report, when killed", *SMM, "report", "run")
    peak("Resume", *SMM, "resume", "run", *HERE)


def parameters(n: int) -> None:
    """`auto` at width 16 with 2n moments, for 12.5n evaluations. That covers its first descent and more."""
    rng = np.random.default_rng(0)
    A, truth, error = rng.normal(size=(2 * n, n)) / n**0.5, rng.uniform(0.2, 0.8, n), 0.01 * rng.normal(size=2 * n)

    def residuals(u: Array) -> Array:
        z = 3 * A @ (u - truth)
        return z + 0.5 * np.sin(z) + 0.2 * z * z + error

    with thread_limit(1):
        outcome, answers, seconds = drive(
            search(Space.unit(n), SearchSettings(), 0, int(12.5 * n)), residuals, keep=False
        )
    each = 1e3 * seconds.sum() / count(answers)
    print(f"| {n} | {each:.1f} ms | {seconds.max():.1f} s | {outcome.minima[0].loss:.8g} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["moments", "parameters"])
    parser.add_argument("counts", nargs="*", type=int, default=[50, 100, 200, 400])
    parser.add_argument("--evaluations", type=int, default=100_000)
    arguments = parser.parse_args()
    if arguments.part == "moments":
        with scratch_folder():
            moments(arguments.evaluations)
    else:
        print("| Parameters | For an evaluation | Slowest round | Loss |")
        for size in arguments.counts:
            parameters(size)
