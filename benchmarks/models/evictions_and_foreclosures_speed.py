"""CPU time of the evictions and foreclosures models on one thread: to compile, at the paper's values, and over the box.

python benchmarks/models/evictions_and_foreclosures_speed.py
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).parents[2]


def cpu_ms(model: Callable[..., object], params: dict[str, float]) -> float:
    start = time.process_time()
    model(params)
    return 1000 * (time.process_time() - start)


def main() -> None:
    # Imported late: numba must first be told of the empty cache.
    from ruamel.yaml import YAML
    from scipy.stats import qmc

    import evictions
    import foreclosures
    from estimation import Infeasible

    print(f"{'':28}{'first call, s':>14}{'published, ms':>15}{'box mean, ms':>14}{'worst, ms':>11}{'infeasible':>12}")
    for spec, model in [
        ("evictions/spec", evictions.moments),
        ("foreclosures/steady_state", foreclosures.steady_state_moments),
        ("foreclosures/downturn", foreclosures.moments),
    ]:
        first = cpu_ms(model, {}) / 1000
        published = statistics.median(cpu_ms(model, {}) for _ in range(200))
        parameters = YAML(typ="safe").load(ROOT / "experiments" / f"{spec}.yaml")["parameters"]
        box = {name: bounds for name, bounds in parameters.items() if isinstance(bounds, list)}
        points, times, failed = qmc.Sobol(len(box), seed=0).random(512), [], 0
        for point in qmc.scale(points, *zip(*box.values(), strict=True)):
            try:
                times.append(cpu_ms(model, dict(zip(box, point, strict=True))))
            except Infeasible:
                failed += 1
        mean = statistics.mean(times)
        print(f"{spec:28}{first:14.1f}{published:15.2f}{mean:14.2f}{max(times):11.2f}{failed / len(points):12.0%}")


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "models"))
    with tempfile.TemporaryDirectory() as cache:
        os.environ |= {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        main()
