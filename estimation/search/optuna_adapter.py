"""Optuna's samplers, asked and told in batches. This is the only module that imports Optuna, and only when called."""

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from estimation.errors import InputError, suggestion
from estimation.problem.arrays import Array
from estimation.search.descent import LOOSE, TIGHT, Descent, Ending, Steps
from estimation.search.ledger import losses
from estimation.search.protocol import Answer
from estimation.search.region import Region

if TYPE_CHECKING:
    import optuna

SAMPLERS = {"tpe": "TPESampler", "cmaes": "CmaEsSampler", "sobol": "QMCSampler"}
BEST_KEPT, RECENT_KEPT = 50, 150  # Optuna's cost per trial grows with its study, so the study is thinned to these


@contextmanager
def _quiet_optuna() -> Iterator[Any]:
    import optuna

    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield optuna
    finally:
        optuna.logging.set_verbosity(level)


class Sampler:
    """An Optuna study over the unit cube."""

    def __init__(self, region: Region, kind: str, settings: Mapping[str, Any], seed: int, width: int) -> None:
        self.region, self.kind = region, kind
        self.names = region.space.names
        self.population = max(4 + int(3 * np.log(region.n)), width)
        defaults: dict[str, dict[str, Any]] = {
            "tpe": {"multivariate": True, "constant_liar": True},
            "cmaes": {"popsize": self.population},
            "sobol": {"scramble": True},
        }
        keywords = {"seed": seed, **defaults[kind], **settings}
        if kind == "cmaes":
            keywords["x0"] = self._centre(keywords.get("x0"))
        with _quiet_optuna() as optuna:
            sampler = getattr(optuna.samplers, SAMPLERS[kind])(**keywords)
            self._axes = {name: optuna.distributions.FloatDistribution(0, 1) for name in self.names}
            self._study = optuna.create_study(study_name="search", sampler=sampler)
        self.population = keywords.get("popsize") or self.population
        self._open: list[Any] = []
        self._moved = np.zeros(0)
        self._told = 0

    def add(self, answer: Answer) -> None:
        """Tell it the best of some points that it did not propose."""
        loss = losses(answer.residuals)
        with _quiet_optuna() as optuna:
            for i in np.argsort(loss, kind="stable")[: BEST_KEPT + RECENT_KEPT]:
                params = self._named(answer.points[i])
                self._study.add_trial(optuna.trial.create_trial(params=params, distributions=self._axes, value=loss[i]))

    def enqueue(self, point: Array) -> None:
        with _quiet_optuna():
            self._study.enqueue_trial(self._named(point))

    def ask(self, count: int) -> Array:
        """The allowed points of `count` new trials."""
        with _quiet_optuna():
            self._open = [self._study.ask(self._axes) for _ in range(count)]
        wanted = np.array([[trial.params[name] for name in self.names] for trial in self._open])
        allowed = self.region.project(wanted)
        self._moved = np.linalg.norm(wanted - allowed, axis=1)
        return allowed

    def tell(self, answer: Answer) -> None:
        """The samplers use ranks only. Failed points rank last, so that they learn to avoid them, and a trial that had
        to be moved inside the constraints ranks below the point that it was moved to."""
        with _quiet_optuna(), np.errstate(over="ignore"):
            for trial, value in zip(self._open, losses(answer.residuals) * (1 + self._moved), strict=True):
                self._study.tell(trial, float(value))
        self._told += len(self._open)
        # A new study would restart the Sobol sequence, and that sampler reads no past trials anyway.
        if self.kind != "sobol" and self._told >= RECENT_KEPT:
            self._thin()

    def _named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, map(float, point), strict=True))

    def _centre(self, x0: Mapping[str, float] | None) -> dict[str, float]:
        """CMA-ES begins at the start, or at its setting `x0`, which is in the user's units."""
        if x0 is None:
            return self._named(self.region.start())
        return self._named(self.region.space.to_unit(np.array([x0[name] for name in self.names], float)))

    def _thin(self) -> None:
        trials = self._study.get_trials(deepcopy=False)
        recent = max(RECENT_KEPT, 3 * self.population) if self.kind == "cmaes" else RECENT_KEPT
        best = sorted(trials[:-recent], key=lambda trial: trial.value)[:BEST_KEPT]
        with _quiet_optuna() as optuna:
            self._study = optuna.create_study(study_name="search", sampler=self._study.sampler)
            self._study.add_trials(sorted(best, key=lambda trial: trial.number) + trials[-recent:])
        self._told = 0


class LocalCmaEs(Descent):
    """Optuna's CMA-ES as a local search."""

    name = "CMA-ES"

    @property
    def appetite(self) -> int:
        return 4 + int(3 * np.log(self.n))

    def run(self) -> Steps:
        first, space = (yield self.start[None]), self.region.space
        settings = {"x0": dict(zip(space.names, space.from_unit(self.start), strict=True)), "sigma0": 0.1}
        sampler = Sampler(
            self.region, "cmaes", settings, int(self.rng.integers(2**31)), min(self.width, 4 * self.appetite)
        )
        sampler.add(first)
        idle, before = 0, self.loss
        while idle < 30 + 10 * self.n and self.loss > 0:
            answer = yield sampler.ask(sampler.population)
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
    with _quiet_optuna() as optuna:
        valid = list(inspect.signature(getattr(optuna.samplers, SAMPLERS[kind])).parameters)
    for name in settings:
        if name not in valid:
            raise InputError(
                f"search.sampler_settings: {SAMPLERS[kind]} has no setting '{name}'. {suggestion(name, valid)}"
            )
    if not settings:
        return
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
            f"search.sampler_settings: Optuna's {SAMPLERS[kind]} fails with {dict(settings)}: "
            f"{type(error).__name__}: {error}. Correct or remove the setting."
        ) from error


def as_study(
    names: Sequence[str], lower: Array, upper: Array, log: Sequence[bool] | np.ndarray, points: Array, losses: Array
) -> "optuna.Study":
    """A history, in the user's units, as a study for Optuna's own plots. A NaN loss makes a failed trial."""
    with _quiet_optuna() as optuna:
        axes = {
            name: optuna.distributions.FloatDistribution(float(low), float(high), log=bool(logged))
            for name, low, high, logged in zip(names, lower, upper, log, strict=True)
        }
        study = optuna.create_study(direction="minimize")
        for x, loss in zip(points, losses, strict=True):
            outcome = {"state": optuna.trial.TrialState.FAIL} if np.isnan(loss) else {"value": float(loss)}
            params = dict(zip(names, map(float, x), strict=True))
            study.add_trial(optuna.trial.create_trial(params=params, distributions=axes, **outcome))
    return study
