"""CPU time of the bundled models on one thread: to compile, to start from the cache, and for one evaluation.

python benchmarks/models/speed.py [MODELS]      MODELS is another copy of the folder models/, to compare with

house_lock has a benchmark of its own.
"""

import importlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

ROOT = Path(__file__).parents[2]
# The function, its options, and the spec whose bounds are the box.
CASES = {
    "employment": ("employment.moments", {}, "employment/spec"),
    "employment, 100,000 people": ("employment.moments", {"n_people": 100_000}, "employment/simulated"),
    "evictions": ("evictions.moments", {}, "evictions/spec"),
    "foreclosures, downturn": ("foreclosures.moments", {}, "foreclosures/downturn"),
    "foreclosures, steady state": ("foreclosures.steady_state_moments", {}, "foreclosures/steady_state"),
    "homelessness": ("homelessness.moments", {}, "homelessness/spec"),
    "homelessness, new stand-ins": ("homelessness.moments", {"city": "los_angeles"}, "homelessness/sorting"),
    "amenities": ("amenities.moments", {}, "amenities/spec"),
}


def cpu_ms(call: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    call(*arguments)
    return 1000 * (time.process_time() - start)


def model_of(case: str) -> Callable[..., object]:
    reference, options, _ = CASES[case]
    package, function = reference.split(".")
    return partial(getattr(importlib.import_module(package), function), **options)


def first_call(case: str) -> float:
    """The seconds that a new process takes to import the model, NumPy and numba with it, and to call it once."""
    return float(subprocess.check_output([sys.executable, __file__, sys.path[0], case]))


def over_the_box(model: Callable[..., object], spec: str) -> list[float]:
    """The times at those of 512 Sobol points where the model has a solution."""
    from ruamel.yaml import YAML
    from scipy.stats import qmc

    from estimation import Infeasible

    given = YAML(typ="safe").load(ROOT / "experiments" / f"{spec}.yaml")["parameters"]
    given = {name: entry.get("bounds") if isinstance(entry, dict) else entry for name, entry in given.items()}
    box, times = {name: bounds for name, bounds in given.items() if isinstance(bounds, list)}, []
    for point in qmc.scale(qmc.Sobol(len(box), seed=0).random(512), *zip(*box.values(), strict=True)).tolist():
        try:
            times.append(cpu_ms(model, dict(zip(box, point, strict=True))))
        except Infeasible:
            continue
    return times


def main() -> None:
    print(f"{'':29}{'first, s':>10}{'cached, s':>11}{'published, ms':>15}{'box mean, ms':>14}{'infeasible':>12}")
    for case, (_, _, spec) in CASES.items():
        first, cached = first_call(case), first_call(case)
        model = model_of(case)
        published = statistics.median(cpu_ms(model, {}) for _ in range(200))
        times = over_the_box(model, spec)
        box = f"{statistics.mean(times):14.3f}{1 - len(times) / 512:12.0%}"
        print(f"{case:29}{first:10.1f}{cached:11.2f}{published:15.3f}{box}", flush=True)
    replications = [cpu_ms(importlib.import_module("amenities").monte_carlo, {}, seed) for seed in range(50)]
    print(f"One replication of the amenities Monte Carlo takes {statistics.mean(replications):.1f} ms.")


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1] if sys.argv[1:] else str(ROOT / "models"))
    if sys.argv[2:]:
        print(cpu_ms(lambda: model_of(sys.argv[2])({})) / 1000)
    else:
        with tempfile.TemporaryDirectory() as cache:  # empty, so that a package's first row compiles
            os.environ |= {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            main()
