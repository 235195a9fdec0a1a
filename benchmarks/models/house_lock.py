"""The house-lock model's speed at the preset `refit`. Wall times need a quiet machine with two free cores.

python benchmarks/models/house_lock.py grids      CPU time and memory of one evaluation, on one thread
python benchmarks/models/house_lock.py threads    wall time on the fine grid, on one thread and on two
python benchmarks/models/house_lock.py run        wall time of `smm run house_lock` on two workers, compiling included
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


def evaluate(grid: str | list[int], threads: int) -> tuple[float, float, float, str]:
    """The least CPU and wall seconds of a few evaluations, the process's peak memory in GB, and the moments."""
    import numba

    import house_lock

    numba.set_num_threads(threads)
    house_lock.moments({}, grid=TINY)  # compiles, or loads the compiled code
    cpu, wall = [], []
    for _ in range(REPEATS):
        started = time.process_time(), time.perf_counter()
        moments = house_lock.moments({}, grid=grid, preset="refit")
        cpu.append(time.process_time() - started[0])
        wall.append(time.perf_counter() - started[1])
    return min(cpu), min(wall), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, json.dumps(moments)


def in_a_new_process(grid: str | list[int], threads: int = 1) -> tuple[float, float, float, str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(evaluate, grid, threads).result()


def grids() -> None:
    in_a_new_process(TINY)  # so that the compiler's memory is not counted
    print(f"{'grid':10}{'CPU, s':>8}{'peak, GB':>10}")
    for grid in ("coarse", "default", "fine"):
        cpu, _, memory, _ = in_a_new_process(grid)
        print(f"{grid:10}{cpu:8.2f}{memory:10.2f}", flush=True)


def threads() -> None:
    (_, one, _, first), (_, two, _, second) = (in_a_new_process("fine", count) for count in (1, 2))
    print(f"One thread {one:.2f} s, two {two:.2f} s: {one / two:.2f} times as fast. Same digits: {first == second}.")


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [str(Path(sys.executable).with_name("smm")), "run", "house_lock", "--workers", "2", "--json"]
        started = time.perf_counter()
        done = subprocess.run(
            command, cwd=folder, env=os.environ | {"SMM_CACHE_DIR": folder}, stdout=subprocess.PIPE, check=True
        )
        seconds, result = time.perf_counter() - started, json.loads(done.stdout)
    print(f"{result['status']}: loss {result['loss']:.1e} after {result['evaluations']} evaluations, {seconds:.0f} s.")


# This file has the model's name, so the model must come first on the path, in the child processes too.
sys.path.insert(0, str(ROOT / "models"))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["grids", "threads", "run"])
    what = parser.parse_args().what
    os.environ |= {"NUMBA_NUM_THREADS": "2" if what == "threads" else "1", "OPENBLAS_NUM_THREADS": "1"}
    {"grids": grids, "threads": threads, "run": run}[what]()
