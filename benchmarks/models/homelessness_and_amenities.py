"""CPU time of the homelessness and amenities models on one thread, and of their solvers beside the usual ones.

python benchmarks/models/homelessness_and_amenities.py
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

ROOT = Path(__file__).parents[2]


def cpu_ms(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return 1000 * (time.process_time() - start)


def evaluations() -> None:
    from ruamel.yaml import YAML
    from scipy.stats import qmc

    import amenities
    import homelessness

    print(f"{'':26}{'first call, s':>14}{'defaults, ms':>14}{'box mean, ms':>14}")
    for name, spec, model in [
        ("San Francisco", "homelessness/spec", homelessness.moments),
        ("Los Angeles", "homelessness/spec", partial(homelessness.moments, city="los_angeles")),
        ("  with a new stand-in", "homelessness/sorting", partial(homelessness.moments, city="los_angeles")),
        ("Invented city", "amenities/spec", amenities.moments),
    ]:
        first = cpu_ms(partial(model, {})) / 1000
        defaults = statistics.median(cpu_ms(partial(model, {})) for _ in range(500))
        parameters = YAML(typ="safe").load(ROOT / "experiments" / f"{spec}.yaml")["parameters"]
        box = {key: x["bounds"] if isinstance(x, dict) else x for key, x in parameters.items() if x != 0}
        points = qmc.scale(qmc.Sobol(len(box), seed=0).random(512), *zip(*box.values(), strict=True)).tolist()
        mean = statistics.mean(cpu_ms(partial(model, dict(zip(box, point, strict=True)))) for point in points)
        print(f"{name:26}{first:14.1f}{defaults:14.3f}{mean:14.3f}")
    replication = statistics.mean(cpu_ms(partial(amenities.monte_carlo, {}, seed)) for seed in range(50))
    print(f"{'Monte Carlo replication':26}{'':14}{replication:14.1f}")


def side_by_side(name: str, ours: Callable[[], object], usual: Callable[[], object]) -> None:
    import numpy as np

    gap = np.abs(np.subtract(ours(), usual())).max()
    ratio = statistics.median(cpu_ms(usual) / cpu_ms(ours) for _ in range(30))
    print(f"{name} takes {ratio:.0f} times as long as our solver; the answers differ by {gap:.0e}.")


def against_minpack() -> None:
    import numpy as np
    from scipy.optimize import root

    from homelessness.calibration import calibrate
    from homelessness.cities import CITIES
    from homelessness.equilibrium import Scenario, residuals, solve

    market, _, _ = calibrate(CITIES["san_francisco"], {}, "published")
    scenario = Scenario(market.n, np.zeros(5))

    def conditions(x: np.ndarray) -> np.ndarray:
        residuals(x, market, scenario, np.empty((6, 5)), out := np.empty(6))
        return out

    side_by_side(
        "Homelessness: scipy.optimize.root on the same compiled equations",
        lambda: solve(market, scenario).unknowns,
        lambda: root(conditions, np.full(6, 100.0), tol=1e-11).x,
    )


def against_nested_loops() -> None:
    from amenities.city import DEFAULTS
    from amenities.equilibrium import TOLERANCE, adjust_markets, primitives, solve

    households, markets = primitives(DEFAULTS, True)

    def nested() -> object:
        state = solve(households, markets, endogenous=False)
        while adjust_markets(markets, state, 0.0, 0.0, 0.7) > TOLERANCE**2:
            state = solve(households, markets, state, endogenous=False)
        return state.log_a

    side_by_side("Invented city: S.5.2's nesting of the same kernels", lambda: solve(households, markets).log_a, nested)


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "models"))
    with tempfile.TemporaryDirectory() as cache:  # empty, so that the first call compiles; hence the late imports
        os.environ |= {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        evaluations()
        against_minpack()
        against_nested_loops()
