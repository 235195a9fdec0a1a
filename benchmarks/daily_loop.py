"""What --start-from, warm starts and a coarse model save. All runs are in this process, so CPU time is all of theirs.

python benchmarks/daily_loop.py edits     evaluations after an edit, against one local search from the middle of the box
python benchmarks/daily_loop.py warm      CPU time of a whole run of house_lock, with warm starts and without
python benchmarks/daily_loop.py coarse    evaluations of house_lock's default grid, from the box alone

With --keep DIR the runs stay there, and one that has finished is not made again.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path
from typing import Any

os.environ |= {"SMM_FIGURES": "off", "OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}

import numpy as np

import estimation

HERE: dict[str, Any] = {"workers": 0, "tracking": "off"}
SEARCH = ["starting", "refining", "scaling", "sampling", "least squares", "looking around", "Nelder-Mead", "from cold"]
PEOPLE = 4000
SIZES = [(2, 4, False), (4, 4, False), (4, 8, False), (8, 14, False), (3, 6, True), (5, 9, True)]
EDITS = {"none": 1e-12, "small": 0.01, "large": 0.1}  # about half a standard error in each moment, and five


def synthetic(params: dict[str, float], m: int, counts: bool, edit: float) -> dict[str, float]:
    """Smooth moments, or the shares of simulated people who fall below them."""
    x, rng = np.array(list(params.values())), np.random.default_rng(len(params))
    A, B = rng.normal(size=(2, m, len(x)))
    y = A @ x + 0.5 * np.sin(B @ x) + edit * np.cos(3 * A @ x / len(x) ** 0.5)
    y = (rng.normal(size=(m, PEOPLE)) < y[:, None] / len(x) ** 0.5).mean(axis=1) if counts else y
    return {f"m{i}": value for i, value in enumerate(y)}


def searched(result: estimation.Result) -> int:
    return int(result.history.stage.isin(SEARCH).sum())


def row(name: str, edit: str, started: estimation.Result, fresh: estimation.Result) -> None:
    each = len(fresh.estimates) + 1
    counts = f"{searched(started) / each:8.1f}{searched(fresh) / each:8.0f}"
    print(f"{name:28}{edit:8}{counts}{started.loss:12.6g}{fresh.loss:12.6g}", flush=True)


def edits(folder: Path) -> None:
    print(f"{'':36}{'evaluations/(n+1)':>16}{'loss':>24}\n{'model':28}{'edit':8}" + f"{'from':>8}{'fresh':>8}")
    for n, m, counts in SIZES:
        rng, se = np.random.default_rng(1), 0.005 if counts else 0.02
        truth = synthetic({f"p{i}": x for i, x in enumerate(rng.uniform(0.3, 0.7, n))}, m, counts, 0.0)
        spec = {
            "model": synthetic,
            "parameters": {f"p{i}": [0, 1] for i in range(n)},
            "targets": {name: {"value": value + se * rng.normal(), "se": se} for name, value in truth.items()},
            "options": {"m": m, "counts": counts, "edit": 0.0},
            "search": "least_squares",
        }
        name = f"{'counts' if counts else 'smooth'}, n = {n}, m = {m}"
        first = estimation.run(spec, out=folder / name, inference=False, **HERE)
        for edit, size in EDITS.items():
            changed = {"set": {"options.edit": size}, "inference": False, **HERE}
            fresh = estimation.run(spec, out=folder / f"{name}, {edit}", **changed)
            row(name, edit, estimation.run(spec, start_from=first, **changed), fresh)


def timed(spec: str, out: Path, **keys: Any) -> estimation.Result:
    estimation.evaluate(spec, options={"grid": [8, 3, 1]})  # compiles
    began = time.process_time()
    result = estimation.run(spec, out=out, **keys, **HERE)
    seconds = time.process_time() - began
    print(f"{out.name}: {result.status}, loss {result.loss:.1e}, {result.evaluations} evaluations, {seconds:.0f} CPU s")
    print(f"  {dict(result.history.stage.value_counts().items())}", flush=True)
    return result


def warm(folder: Path) -> None:
    for name, is_warm in (("warm", True), ("cold", False)):
        timed("house_lock", folder / name, set={"evaluation.warm_start": is_warm})


def coarse(folder: Path) -> None:
    result = timed("house_lock/default_grid", folder / "coarse to fine")
    print(f"{searched(result)} evaluations of the default grid: {searched(result) / 9:.1f}(n + 1)\n\n{result}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["edits", "warm", "coarse"])
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        kept = (arguments.keep or Path(temporary)).resolve()
        os.chdir(temporary)
        {"edits": edits, "warm": warm, "coarse": coarse}[arguments.what](kept)
