"""Runs of 10,000 and 100,000 evaluations of a trivial model: the driver's cost, and that of loading and resuming."""

import sys
from pathlib import Path

from benchmarks.measure import HERE, SMM, measured, scratch_folder, write_cheap_project

LOAD = """
import estimation, pandas, sys, time
estimation.load
began = time.process_time()
assert len(estimation.load(sys.argv[1]).history) == int(sys.argv[1])
print(f"{time.process_time() - began:.2f}", file=open("load", "w"))
"""

with scratch_folder():
    write_cheap_project()
    for size in (16, 10_000, 100_000):  # the first shows what any run costs
        search = f"search={{max_evaluations: {size}, width: 256, starts: 100000}}"
        run = measured(
            *SMM, "run", "spec.yaml", "--set", search, "--set", "inference=off", "--out", size, *sys.argv[1:]
        )
        print(f"{size:7,} evaluations: run    {run}")
        print(f"{'':20} resume {measured(*SMM, 'resume', size, *HERE)}")
        for state in ("finished", "killed"):
            load = measured(sys.executable, "-c", LOAD, size)
            print(f"{'':20} load when {state}: {Path('load').read_text().strip()} s CPU, {load.memory:.0f} MB")
            Path(str(size), "result.json").unlink(missing_ok=True)
