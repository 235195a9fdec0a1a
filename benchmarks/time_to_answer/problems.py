"""Writes a bundled model's estimation into a folder, in a form that our command and every peer can run."""

import csv
import shutil
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

from benchmarks.search.papers import BOXES, ROOT, SOLVED, paper

# Each model's options, its fixed parameters, and the loss that counts as the answer: 1% above the best known, or 1e-8.
PROBLEMS = {
    "employment": ({"n_people": 100_000}, {}, 1.01 * 0.39851),
    "evictions": ({}, {}, SOLVED["evictions"]),
    "foreclosures": ({}, {}, 1e-8),
    "house_lock": ({"grid": "coarse"}, {"beta": 0.993}, 1e-8),
}

# Every solver calls this, so the clock stops at the same event for all: the first evaluation that is good enough.
TIMED_MODEL = """
import os
import numpy as np
from {name} import moments as solve

BOX, TARGETS, SCALES = {box}, {targets}, np.array({scales})
SOLVED = {solved!r}

def moments(params):
    found = solve({fixed} | dict(params), **{options})
    if (errors(found) ** 2).sum() <= {goal} and not os.path.exists(SOLVED):
        open(SOLVED, "w").close()
    return found

def errors(found):
    return np.array([found[name] - value for name, value in TARGETS.items()]) / SCALES
"""


class Problem:
    def __init__(self, name: str, folder: Path) -> None:
        options, fixed, goal = PROBLEMS[name]
        self.name, self.folder, self.solved = name, folder, folder / "solved"
        self._paper = known = paper(name, **options)
        table = ROOT / "experiments" / name / ("eight_targets.csv" if name == "house_lock" else "targets.csv")
        rows = csv.DictReader(line for line in table.read_text().splitlines() if not line.startswith("#"))
        self._targets = dict(zip([row["moment"] for row in rows], known.targets.tolist(), strict=True))
        self._scales = np.abs(known.targets if known.scales is None else known.scales).tolist()
        shutil.copytree(ROOT / "models" / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        settings = {"box": BOXES[name], "targets": self._targets, "scales": self._scales, "solved": str(self.solved)}
        code = TIMED_MODEL.format(name=name, fixed=fixed, options=options, goal=goal, **settings)
        (folder / "timed.py").write_text(code)

    def write_spec(self, seed: int) -> None:
        """The peers read their start from it too: a random point at which the model has a solution."""
        start = self._paper.x(self._paper.case(seed).start).tolist()
        box, scales = BOXES[self.name], self._scales
        spec = {
            "model": "timed.py",
            "seed": seed,
            "parameters": {name: {"bounds": list(box[name]), "start": x} for name, x in zip(box, start, strict=True)},
            "targets": {n: {"value": v, "se": s} for (n, v), s in zip(self._targets.items(), scales, strict=True)},
        }
        yaml = YAML(typ="safe")
        yaml.sort_base_mapping_type_on_output = False
        yaml.dump(spec, self.folder / "spec.yaml")
        (self.folder / "start").write_text(" ".join(map(repr, [seed, *start])))
