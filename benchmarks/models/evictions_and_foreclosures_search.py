"""Does the default search solve these papers' estimations from the box alone, whatever its seed?

python benchmarks/models/evictions_and_foreclosures_search.py
"""

import tempfile
from pathlib import Path

import estimation

# The least loss of each, as an independent implementation finds it, and how near counts as reaching it.
PROBLEMS = {
    "evictions": (0.0580, 1e-4),
    "evictions/recovery": (0.0, 1e-12),
    "foreclosures/steady_state": (0.0, 1e-12),
    "foreclosures/downturn": (0.0, 1e-12),
}


def main(folder: Path) -> None:
    print(f"{'':27}seed  reached       loss  evaluations  infeasible  on a bound  other minima")
    for spec, (best, tolerance) in PROBLEMS.items():
        for seed in range(5):
            fit = estimation.run(spec, seed=seed, out=folder / f"{spec}-{seed}", workers=0, tracking="off")
            reached = "yes" if abs(fit.loss - best) < tolerance else "NO"
            bounds = ", ".join(fit.identification["on_bound"]) or "-"
            others = " ".join(f"{minimum['loss']:.4f}" for minimum in fit.minima[1:8])
            counts = f"{fit.evaluations:13}{fit.failures.get('infeasible', 0):12}"
            print(f"{spec:27}{seed:4}{reached:>9}{fit.loss:11.4g}{counts}{bounds:>12}  {others}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
