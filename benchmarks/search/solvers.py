"""Our searches and their peers, behind one interface. The peers are imported only when they are run.

A peer that stops by itself is restarted from a random feasible point, so none loses for want of restarts. At a failed
point, peers that need residuals get twice those of their latest start, and peers that need a loss get infinity.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from benchmarks.search.scoring import ROUND, Meter, Solver
from estimation.arrays import Array
from estimation.problem.space import Space
from estimation.search.methods import search
from estimation.search.protocol import Answer
from estimation.spec.search_settings import SearchSettings


def ours(**keys: Any) -> Solver:
    settings = SearchSettings(**keys)

    def solve(meter: Meter, seed: int) -> None:
        running = search(Space.unit(meter.case.n, meter.case.start), settings, seed, 10**9)
        with suppress(StopIteration):
            batch = next(running)
            while True:
                batch = running.send(Answer(batch.points, meter(batch.space.from_unit(batch.points))))

    return solve


def _restarted(local: Callable[[Meter, Array], None]) -> Solver:
    def solve(meter: Meter, seed: int) -> None:
        rng, start = np.random.default_rng(seed), meter.case.start
        while True:
            try:
                local(meter, start)
            except (ValueError, ArithmeticError):  # a peer's breakdown is a restart, unless it never got going
                if meter.evaluations <= 1:
                    raise
            while np.isnan(meter((start := rng.random(meter.case.n))[None])).any():
                continue

    return solve


def _penalised(start: Array, meter: Meter, points: Array, same_round: bool = False) -> Array:
    r = meter(points, same_round)
    failed = np.isnan(r).any(axis=1, keepdims=True)
    return np.where(failed, 2 * meter(start[None]), r) if failed.any() else r


def _losses(meter: Meter, points: Array, same_round: bool = False) -> Array:
    return np.nan_to_num((meter(points, same_round) ** 2).sum(axis=1), nan=np.inf)


def _serial(meter: Meter, evaluate: Callable[[Meter, Array, bool], Array]) -> Callable[[Array], Array]:
    """A one-point function for a serial solver, whose first simplex counts as one round."""
    calls = 0

    def function(u: Array) -> Array:
        nonlocal calls
        calls += 1
        return evaluate(meter, u[None], 1 < calls <= meter.case.n + 1)[0]

    return function


def scipy_nelder_mead(meter: Meter, start: Array) -> None:
    from scipy.optimize import minimize

    options = {"adaptive": True, "xatol": 1e-8, "fatol": np.inf, "maxfev": 10**6, "maxiter": 10**6}
    minimize(_serial(meter, _losses), start, method="Nelder-Mead", bounds=[(0, 1)] * len(start), options=options)


def scipy_least_squares(step: float) -> Callable[[Meter, Array], None]:
    def local(meter: Meter, start: Array) -> None:
        from scipy.optimize import least_squares

        def jacobian(u: Array) -> Array:
            h = np.where(u + step <= 1, step, -step)
            r = meter(np.vstack([u, u + np.diag(h)]))
            return (r[1:] - r[0]).T / h

        jacobian(start)  # the start and its first slopes are one round
        least_squares(lambda u: meter(u[None])[0], start, jacobian, bounds=(0, 1))

    return local


def dfols(noisy: bool) -> Callable[[Meter, Array], None]:
    def local(meter: Meter, start: Array) -> None:
        from dfols import solve  # GPL: run as a peer here, and used nowhere else

        box = np.zeros(len(start)), np.ones(len(start))
        residuals = _serial(meter, partial(_penalised, start))
        solve(residuals, start, bounds=box, maxfun=10**5, objfun_has_noise=noisy, do_logging=False)

    return local


def cma_es(population: int | None) -> Callable[[Meter, Array], None]:
    def local(meter: Meter, start: Array) -> None:
        from cmaes import CMA

        box = np.array([[0.0, 1.0]] * len(start))
        cma = CMA(start, 1 / 6, box, seed=meter.evaluations, population_size=population)  # Optuna's default sigma
        while not cma.should_stop():
            points = np.array([cma.ask() for _ in range(cma.population_size)])
            cma.tell(list(zip(points, np.minimum(_losses(meter, points), 1e30), strict=True)))

    return local


def tranquilo(width: int) -> Callable[[Meter, Array], None]:
    """In parallel it gets its line search, without which it would test one candidate a round."""
    parallel = {"n_cores": width, "acceptance_decider": "classic_line_search"} if width > 1 else {}

    def local(meter: Meter, start: Array) -> None:
        from tranquilo.tranquilo import _tranquilo  # the entry point that optimagic uses

        def batch(points: list[Array], *_: Any) -> list[Array]:
            return list(_penalised(start, meter, np.array(points)))

        _tranquilo("least_squares", batch, start, np.zeros(len(start)), np.ones(len(start)), **parallel)

    return local


OURS = {f"auto, width {width}": ours(width=width) for width in (16, 8, 2, 1)}
PEERS = {
    "DFO-LS, default": _restarted(dfols(noisy=False)),
    "DFO-LS, noise mode": _restarted(dfols(noisy=True)),
    "SciPy least_squares, default": _restarted(scipy_least_squares(1.5e-8)),
    "SciPy least_squares, step 0.01": _restarted(scipy_least_squares(0.01)),
    "SciPy Nelder-Mead": _restarted(scipy_nelder_mead),
    "CMA-ES, default population": _restarted(cma_es(None)),
    "CMA-ES, population 16": _restarted(cma_es(ROUND)),
}
SLOW_PEERS = {"tranquilo, serial": _restarted(tranquilo(1)), "tranquilo, batch 16": _restarted(tranquilo(ROUND))}
