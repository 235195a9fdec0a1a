"""Optuna's samplers, asked and told in batches. This is the only module that imports Optuna, and only when called."""

import inspect
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from estimation.errors import InputError, suggestion
from estimation.problem.arrays import Array
from estimation.search.descent import LOOSE, TIGHT, Descent, Steps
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
        defaults: dict[str, Any] = {
            "tpe": {"multivariate": True, "constant_liar": True},
            "cmaes": {"popsize": self.population},
            "sobol": {"scramble": True},
        }[kind]
        keywords = {"seed": seed, **defaults, **settings}
        with _quiet_optuna() as optuna:
            self._axes = {name: optuna.distributions.FloatDistribution(0, 1) for name in self.names}
            self._study = optuna.create_study(
                study_name="search", sampler=getattr(optuna.samplers, SAMPLERS[kind])(**keywords)
            )
        self.population = keywords.get("popsize") or self.population
        self._told = 0

    def add(self, answer: Answer) -> None:
        """Tell it of points that it did not propose."""
        with _quiet_optuna() as optuna:
            for u, loss in zip(answer.points, losses(answer.residuals), strict=True):
                params = dict(zip(self.names, map(float, u), strict=True))
                self._study.add_trial(optuna.trial.create_trial(params=params, distributions=self._axes, value=loss))

    def round(self, count: int) -> Generator[Array, Answer, Answer]:
        """Ask for `count` trials, yield their points and tell the results."""
        with _quiet_optuna():
            trials = [self._study.ask(self._axes) for _ in range(count)]
        wanted = np.array([[trial.params[name] for name in self.names] for trial in trials])
        allowed = self.region.project(wanted)
        answer = yield allowed
        # The samplers use ranks only. Failed points rank last, so that they learn to avoid them, and a point that had
        # to be moved inside the constraints ranks below the point that it was moved to.
        with _quiet_optuna(), np.errstate(over="ignore"):
            values = losses(answer.residuals) * (1 + np.linalg.norm(wanted - allowed, axis=1))
            for trial, value in zip(trials, values, strict=True):
                self._study.tell(trial, float(value))
        self._told += count
        # A new study would restart the Sobol sequence, and that sampler reads no past trials anyway.
        if self.kind != "sobol" and self._told >= RECENT_KEPT:
            self._thin()
        return answer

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
        first = yield self.start[None]
        settings = {"x0": dict(zip(self.region.space.names, map(float, self.start), strict=True)), "sigma0": 0.1}
        sampler = Sampler(
            self.region, "cmaes", settings, int(self.rng.integers(2**31)), min(self.width, 4 * self.appetite)
        )
        sampler.add(first)
        idle, before = 0, self.loss
        while idle < 30 + 10 * self.n and self.loss > 0:
            answer = yield from sampler.round(sampler.population)
            tolerance, smallest = (TIGHT, 1e-9) if self.leading else (LOOSE, 1e-4)
            if self.loss == np.inf:
                self.abandoned = True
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
            rehearsal = sampler.round(6)
            points = next(rehearsal)
            try:
                rehearsal.send(Answer(points, points))
            except StopIteration:
                continue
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
