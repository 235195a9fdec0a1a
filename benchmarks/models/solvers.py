"""CPU time of the homelessness and amenities models' solvers, beside the usual ones.

python benchmarks/models/solvers.py
"""

import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import root

ROOT = Path(__file__).parents[2]


def cpu_ms(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return 1000 * (time.process_time() - start)


def side_by_side(name: str, ours: Callable[[], object], usual: Callable[[], object]) -> None:
    gap = np.abs(np.subtract(ours(), usual())).max()
    ratio = statistics.median(cpu_ms(usual) / cpu_ms(ours) for _ in range(30))
    print(f"{name} takes {ratio:.0f} times as long as our solver; the answers differ by {gap:.0e}.")


def against_minpack() -> None:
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
    against_minpack()
    against_nested_loops()
