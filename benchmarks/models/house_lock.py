"""The house-lock model's speed at the preset `refit`. Wall times need a quiet machine with two free cores.

python benchmarks/models/house_lock.py grids      CPU time and memory of one evaluation, on one thread
python benchmarks/models/house_lock.py threads    wall time on the fine grid, on one thread and on two
python benchmarks/models/house_lock.py run        wall time of both calibrations on two workers
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[2]
REPEATS = 3
TINY = [8, 3, 1]


def evaluate(grid: str | list[int], threads: int, repeats: int = REPEATS) -> tuple[float, float, float, str]:
    """The least CPU and wall seconds of a few evaluations, the process's peak memory in GB, and the moments."""
    import numba

    import house_lock

    numba.set_num_threads(threads)
    house_lock.moments({}, grid=TINY)  # compiles, or loads the compiled code
    cpu, wall = [], []
    for _ in range(repeats):
        started = time.process_time(), time.perf_counter()
        moments = house_lock.moments({}, grid=grid, preset="refit")
        cpu.append(time.process_time() - started[0])
        wall.append(time.perf_counter() - started[1])
    return min(cpu), min(wall), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, json.dumps(moments)


def in_a_new_process(grid: str | list[int]) -> tuple[float, float, float, str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(evaluate, grid, 1).result()


def grids() -> None:
    in_a_new_process(TINY)  # so that the compiler's memory is not counted
    print(f"{'grid':10}{'CPU, s':>8}{'peak, GB':>10}")
    for grid in ("coarse", "default", "fine"):
        cpu, _, memory, _ = in_a_new_process(grid)
        print(f"{grid:10}{cpu:8.2f}{memory:10.2f}", flush=True)


def threads() -> None:
    """In pairs, one straight after the other, as a shared machine's speed drifts."""
    evaluate(TINY, 2)
    pairs = [(evaluate("fine", 1, 1), evaluate("fine", 2, 1)) for _ in range(5)]
    gains = sorted(one[1] / two[1] for one, two in pairs)
    same = all(one[3] == two[3] for one, two in pairs)
    print(f"Two threads are {gains[2]:.2f} times as fast ({gains[0]:.2f} to {gains[-1]:.2f}). Same digits: {same}.")


def run() -> None:
    """The first includes compiling."""
    with tempfile.TemporaryDirectory() as folder:
        for spec in ("house_lock", "house_lock/turnover"):
            command = [str(Path(sys.executable).with_name("smm")), "run", spec, "--workers", "2", "--json"]
            started = time.perf_counter()
            done = subprocess.run(
                command, cwd=folder, env=os.environ | {"SMM_CACHE_DIR": folder}, stdout=subprocess.PIPE, check=True
            )
            seconds, result = time.perf_counter() - started, json.loads(done.stdout)
            counts = f"{result['evaluations']} evaluations, {seconds:.0f} s"
            print(f"{spec}, {result['status']}: loss {result['loss']:.1e} after {counts}.", flush=True)


# This file has the model's name, so the model must come first on the path, in the child processes too.
sys.path.insert(0, str(ROOT / "models"))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["grids", "threads", "run"])
    what = parser.parse_args().what
    os.environ |= {"NUMBA_NUM_THREADS": "2" if what == "threads" else "1", "OPENBLAS_NUM_THREADS": "1"}
    {"grids": grids, "threads": threads, "run": run}[what]()
