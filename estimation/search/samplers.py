"""The samplers of method optuna, asked and told in batches.

Optuna's Sobol and CMA-ES samplers wrap SciPy's engine and the `cmaes` package, and rebuild them for every trial, at a
hundred times the cost of a draw. So those two are run directly here, under Optuna's keywords.
"""

import warnings
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.search.budget import losses
from estimation.search.descent import LOOSE, TIGHT, Descent, Ending, Steps
from estimation.search.optuna_adapter import Tpe, tpe_keywords
from estimation.search.protocol import Answer
from estimation.search.region import Region

NAMES = {"tpe": "TPESampler", "cmaes": "CmaEsSampler", "sobol": "QMCSampler"}
KEYWORDS = {
    "sobol": ["seed", "scramble", "qmc_type"],
    "cmaes": ["seed", "x0", "sigma0", "popsize", "n_startup_trials", "use_separable_cma", "lr_adapt"],
}
IDLE_KEYWORDS = {  # Optuna's, about warnings, pruning and integer parameters, none of which occur here
    "sobol": ["warn_asynchronous_seeding", "warn_independent_sampling"],
    "cmaes": ["warn_independent_sampling", "consider_pruned_trials", "with_margin"],
}


class Engine(Protocol):
    """Proposes points of the unit cube, and learns from their values, which it may only rank."""

    def ask(self, count: int) -> Array: ...

    def tell(self, points: Array, values: Array) -> None:
        """The values of the points last asked for, or, with none outstanding, of points that it did not propose."""


class Sampler:
    """An engine whose points keep to the constraints."""

    def __init__(self, region: Region, kind: str, settings: Mapping[str, Any], seed: int, width: int) -> None:
        self.region, self._rng = region, np.random.default_rng(seed)
        keywords: dict[str, Any] = {"seed": seed}
        keywords |= {k: v for k, v in settings.items() if k not in IDLE_KEYWORDS.get(kind, ())}
        self._engine: Engine
        if kind == "cmaes":
            self._engine = CmaEs(region, width, **keywords)
        else:
            self._engine = {"tpe": Tpe, "sobol": Quasirandom}[kind](region.n, **keywords)
        self._queued = self._first = self._wanted = self._allowed = np.zeros((0, region.n))

    def add(self, answer: Answer) -> None:
        """Tell it of points that it did not propose."""
        self._engine.tell(answer.points, losses(answer.residuals))

    def enqueue(self, point: Array) -> None:
        self._queued = point[None]

    def ask(self, count: int) -> Array:
        self._first, self._queued = self._queued, self._queued[:0]
        self._wanted = self._engine.ask(count - len(self._first)).reshape(-1, self.region.n)
        if isinstance(self._engine, Quasirandom) and (outside := ~self.region.contains(self._wanted)).any():
            self._wanted[outside] = self.region.redrawn(self._wanted[outside], self._rng)  # or all would lie on walls
        self._allowed = self.region.project(self._wanted)
        return np.vstack([self._first, self._allowed])

    def tell(self, answer: Answer) -> None:
        """Failed points rank last, so that it learns to avoid them, and a point that had to be moved inside the
        constraints ranks below the point that it was moved to."""
        loss, first = losses(answer.residuals), len(self._first)
        moved = np.linalg.norm(self._wanted - self._allowed, axis=1)
        with np.errstate(over="ignore"):
            self._engine.tell(self._wanted, loss[first:] * (1 + moved))
        if first:
            self._engine.tell(answer.points[:first], loss[:first])


class Quasirandom:
    def __init__(self, n: int, seed: int, scramble: bool = True, qmc_type: str = "sobol") -> None:
        from scipy.stats import qmc

        if qmc_type not in ("sobol", "halton"):
            raise ValueError("qmc_type is sobol or halton")
        self._engine = (qmc.Sobol if qmc_type == "sobol" else qmc.Halton)(n, seed=seed, scramble=scramble)

    def ask(self, count: int) -> Array:
        with warnings.catch_warnings(action="ignore"):  # that the count is no power of two
            return self._engine.random(count)

    def tell(self, points: Array, values: Array) -> None:
        pass


class CmaEs:
    """It begins at the start, or at `x0`, which is in the user's units. By default a generation fills whole rounds."""

    def __init__(
        self,
        region: Region,
        width: int,
        seed: int,
        x0: Mapping[str, float] | None = None,
        sigma0: float | None = None,
        popsize: int | None = None,
        n_startup_trials: int = 0,
        use_separable_cma: bool = False,
        lr_adapt: bool = False,
    ) -> None:
        import cmaes

        space, n = region.space, region.n
        if use_separable_cma and lr_adapt:
            raise ValueError("use_separable_cma and lr_adapt exclude each other")
        mean = region.start()
        if x0 is not None:
            given = np.array([x0[name] for name in space.names], float)
            if len(x0) != n or not ((space.lower <= given) & (given <= space.upper)).all():
                raise ValueError("x0 takes a value within the bounds for each free parameter, and no others")
            mean = space.to_unit(given)
        kind: Any = cmaes.SepCMA if use_separable_cma and n > 1 else cmaes.CMA
        self._cma = kind(
            mean,
            1 / 6 if sigma0 is None else sigma0,
            bounds=np.tile([0.0, 1.0], (n, 1)),
            n_max_resampling=10 * n,
            seed=seed,
            population_size=-(-population(n) // width) * width if popsize is None else popsize,
            **({"lr_adapt": True} if lr_adapt else {}),
        )
        self._rng, self._startup = np.random.default_rng(seed), n_startup_trials
        self._drawn = 0  # of the outstanding points, the last so many are the strategy's own
        self._generation: list[tuple[Array, float]] = []

    def ask(self, count: int) -> Array:
        uniform = self._rng.random((min(count, self._startup), self._cma.dim))
        self._startup, self._drawn = self._startup - len(uniform), count - len(uniform)
        return np.array([*uniform, *(self._cma.ask() for _ in range(self._drawn))])

    def tell(self, points: Array, values: Array) -> None:
        first, self._drawn = len(points) - self._drawn, 0
        self._generation += zip(points[first:], values[first:], strict=True)
        if len(self._generation) >= self._cma.population_size:
            self._cma.tell(self._generation[-self._cma.population_size :])
            self._generation = []


def population(n: int) -> int:
    """Hansen's default for CMA-ES."""
    return 4 + int(3 * np.log(n))


class LocalCmaEs(Descent):
    name = "CMA-ES"

    @property
    def appetite(self) -> int:
        return population(self.n)

    def run(self) -> Steps:
        yield self.start[None]
        space, size = self.region.space, int(np.clip(self.width, self.appetite, 4 * self.appetite))
        settings = {"x0": dict(zip(space.names, space.from_unit(self.start), strict=True)), "sigma0": 0.1}
        sampler = Sampler(self.region, "cmaes", settings, int(self.rng.integers(2**31)), size)
        idle, before = 0, self.loss
        while idle < 30 + 10 * self.n and self.loss > 0:
            answer = yield sampler.ask(size)
            sampler.tell(answer)
            tolerance, smallest = (TIGHT, 1e-9) if self.leading else (LOOSE, 1e-4)
            if self.loss == np.inf:
                self.ending = Ending.BLIND
                return
            level = losses(answer.residuals).max() - self.loss <= tolerance * self.loss
            if level or np.ptp(answer.points, axis=0).max() < smallest:
                return
            idle, before = (0, self.loss) if self.loss < before * (1 - tolerance) else (idle + 1, before)


def check_sampler(region: Region, kind: str, settings: Mapping[str, Any]) -> None:
    """Refuse settings that the sampler does not have, or fails with in a rehearsal on made-up losses."""
    if not settings:
        return
    valid = tpe_keywords() if kind == "tpe" else KEYWORDS[kind] + IDLE_KEYWORDS[kind]
    for name in settings:
        if name not in valid:
            raise InputError(
                f"search.sampler_settings: {NAMES[kind]} takes no setting '{name}'. {suggestion(name, valid)}"
            )
    if "seed" in settings and settings["seed"] is None:
        raise InputError(
            "search.sampler_settings: without a seed the run could not resume. Give one, or remove the key."
        )
    try:
        sampler = Sampler(region, kind, settings, seed=0, width=1)
        for _ in range(3):
            points = sampler.ask(6)
            sampler.tell(Answer(points, points))
    except Exception as error:
        raise InputError(
            f"search.sampler_settings: {NAMES[kind]} fails with {dict(settings)}: "
            f"{type(error).__name__}: {error}. Correct or remove the setting."
        ) from error
