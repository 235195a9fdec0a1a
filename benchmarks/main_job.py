"""`smm run employment`: wall time and memory, cold and warm, and where the time goes."""

import json
import time
from pathlib import Path

from benchmarks.measure import SMM, measured, scratch_folder


def one_run(name: str) -> None:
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


with scratch_folder(figures=True):
    one_run("cold")
    for i in range(3):
        one_run(f"warm-{i}")
    print(f"smm --help: {min(measured(*SMM, '--help').cpu for _ in range(3)):.2f} s CPU")
