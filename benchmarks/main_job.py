"""`smm run employment`: wall time and memory, cold and warm, and where the time goes. Beside it, a bare ray.init."""

import json
import statistics
import sys
import time
from pathlib import Path

from measure import SMM, measured, scratch_folder

BARE_RAY = """
from estimation.execution.ray_session import import_ray
import os
os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_REPORT_URL="disabled", HOME=os.getcwd())
open("ray_bootstrap_config.yaml", "w").write("{}")
ray = import_ray()
ray.init(address="local", include_dashboard=False)
ray.get(ray.remote(lambda: 0).remote())
open("first_task", "w")
"""


def one_run(name: str) -> float:
    began = time.time()
    cost = measured(*SMM, "run", "employment", "--out", name)
    folder = Path(name)
    first_round = json.loads((folder / "trace.jsonl").read_text().partition("\n")[0])["time"]
    moments = [began, (folder / "provenance.json").stat().st_mtime, first_round]
    moments += [(folder / "journal.jsonl").stat().st_mtime, (folder / "result.json").stat().st_mtime, began + cost.wall]
    phases = ("imports and checks", "Ray, workers and first round", "search and inference", "tables", "figures, MLflow")
    print(f"{name}: {cost.wall:.1f} s, {cost.memory:.0f} MB")
    print(
        "  "
        + "; ".join(
            f"{phase} {end - start:.1f}" for phase, start, end in zip(phases, moments, moments[1:], strict=False)
        )
    )
    return first_round - began


with scratch_folder(figures=True):
    one_run("cold")
    ratios = []
    for i in range(3):
        ours, began = one_run(f"warm-{i}"), time.time()
        measured(sys.executable, "-c", BARE_RAY)
        ratios.append(ours / (Path("first_task").stat().st_mtime - began))
    print(f"time to the first round, over ray.init's to its first task: {statistics.median(ratios):.2f}")
    print(f"smm --help: {min(measured(*SMM, '--help').cpu for _ in range(3)):.2f} s CPU")
