"""Optuna's TPE sampler, and a history as a study. No other module imports Optuna, and this one only when called."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from estimation.arrays import Array

if TYPE_CHECKING:
    import optuna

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


def tpe_keywords() -> list[str]:
    with _quiet_optuna() as optuna:
        return list(inspect.signature(optuna.samplers.TPESampler).parameters)


class Tpe:
    """An Optuna study over the unit cube."""

    def __init__(self, n: int, **keywords: Any) -> None:
        with _quiet_optuna() as optuna:
            sampler = optuna.samplers.TPESampler(**{"multivariate": True, "constant_liar": True, **keywords})
            self._axes = {f"u{i}": optuna.distributions.FloatDistribution(0, 1) for i in range(n)}
            self._study = optuna.create_study(study_name="search", sampler=sampler)
        # In a study with fewer trials than its start-up, TPE draws at random.
        self._recent = max(RECENT_KEPT, keywords.get("n_startup_trials", 0))
        self._open: list[Any] = []
        self._told = 0

    def ask(self, count: int) -> Array:
        with _quiet_optuna():
            self._open = [self._study.ask(self._axes) for _ in range(count)]
        return np.array([[trial.params[name] for name in self._axes] for trial in self._open])

    def tell(self, points: Array, values: Array) -> None:
        with _quiet_optuna() as optuna:
            if self._open:
                for trial, value in zip(self._open, values, strict=True):
                    self._study.tell(trial, float(value))
            else:
                for i in np.argsort(values, kind="stable")[: BEST_KEPT + self._recent]:
                    params = dict(zip(self._axes, points[i].tolist(), strict=True))
                    trial = optuna.trial.create_trial(params=params, distributions=self._axes, value=float(values[i]))
                    self._study.add_trial(trial)
        self._told, self._open = self._told + len(self._open), []
        if self._told >= RECENT_KEPT:
            self._thin()

    def _thin(self) -> None:
        trials = self._study.get_trials(deepcopy=False)
        best = sorted(trials[: -self._recent], key=lambda trial: trial.value)[:BEST_KEPT]
        with _quiet_optuna() as optuna:
            self._study = optuna.create_study(study_name="search", sampler=self._study.sampler)
            self._study.add_trials(sorted(best, key=lambda trial: trial.number) + trials[-self._recent :])
        self._told = 0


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
