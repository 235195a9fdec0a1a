"""The 53 least-squares problems of Moré and Wild (2009), as optimagic ships them, in four conditions.

smooth   as they are
nan      the model fails on 15% of the box, and one failing disc lies between the start and the solution
rough    repeatable noise, of 3e-4 times the size of the residuals
coarse   the same, of 1e-2
"""

from collections.abc import Callable
from zlib import crc32

import numpy as np
from numpy.linalg import norm
from scipy.optimize import least_squares

from benchmarks.search.scoring import Case
from estimation.arrays import Array

CONDITIONS = ("smooth", "nan", "rough", "coarse")
NOISE = {"rough": 3e-4, "coarse": 1e-2}


def cases(condition: str, seed: int) -> list[Case]:
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return [
        _case(name, problem, condition, seed)
        for name, problem in MORE_WILD_PROBLEMS.items()
        if name != "brown_almost_linear_medium"
    ]


def subset(every: list[Case]) -> list[Case]:
    """Ten small problems, for the solvers that are too slow for all 53."""
    return [case for case in every if case.n <= 7][::3]


def _case(name: str, problem: dict, condition: str, seed: int) -> Case:
    function, x0 = problem["fun"], np.array(problem["start_x"], float)
    if name.startswith("linear_rank_one"):
        best = least_squares(function, x0, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    else:
        best = np.array(problem["solution_x"], float)
    n, m = len(x0), len(function(x0))
    floor = norm(function(best)) ** 2
    drop = norm(function(x0)) ** 2 - floor

    rng = np.random.default_rng([crc32(name.encode()), seed])
    margin = np.max([abs(x0 - best), abs(x0) / 2, abs(best) / 2, np.full(n, 0.01)], axis=0)
    lower = np.minimum(x0, best) - margin * rng.uniform(0.25, 1, n)
    span = np.maximum(x0, best) + margin * rng.uniform(0.25, 1, n) - lower
    start = (x0 - lower) / span
    frequency, phase = 1e4 * rng.normal(size=(m, n)), rng.random(m)
    amplitude = NOISE.get(condition, 0.0) * np.sqrt(12 * drop / m)
    fails = _failures(rng, start, (best - lower) / span) if condition == "nan" else None

    def residuals(u: Array) -> Array:
        if fails is not None and fails(u):
            return np.full(m, np.nan)
        return function(lower + span * u) + amplitude * ((frequency @ u + phase) % 1 - 0.5)

    def solved(u: Array, observed: float) -> bool:
        exact = norm(function(lower + span * u)) ** 2 if amplitude else observed
        return bool(exact <= floor + (1e-3 if condition == "coarse" else 1e-6) * drop)

    return Case(name, start, residuals, solved)


def _failures(rng: np.random.Generator, start: Array, best: Array) -> Callable[[Array], bool]:
    """Two discs and a half-space that together cover 15% of the cube, and spare the start and the solution."""
    n = len(start)
    probes = rng.random((20_000, n))

    def radius(axes: Array, centre: Array) -> float:
        return min(0.125, 0.8 * min(norm(start[axes] - centre), norm(best[axes] - centre)))

    axes = rng.choice(n, 2, replace=False)
    centre = (start + rng.uniform(0.35, 0.65) * (best - start))[axes]
    discs = [(axes, centre, radius(axes, centre))]
    while len(discs) < 2:
        axes, centre = rng.choice(n, 2, replace=False), rng.random(2)
        if radius(axes, centre) == 0.125:
            discs.append((axes, centre, 0.125))

    def in_disc(u: Array) -> Array:
        return np.any([norm(u[..., axes] - centre, axis=-1) < size for axes, centre, size in discs], axis=0)

    alive = probes[~in_disc(probes)]
    while True:
        normal = rng.normal(size=n)
        normal /= norm(normal)
        level = np.quantile(alive @ normal, min(0.85 * len(probes) / len(alive), 1.0))
        if max(start @ normal, best @ normal) < level - 0.02:
            return lambda u: bool(u @ normal > level or in_disc(u))
