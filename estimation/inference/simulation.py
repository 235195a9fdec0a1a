"""The noise that a model's own random draws put into its moments, measured by evaluating it at several seeds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from estimation.arrays import Array

CHANCE = 0.002  # a measurement contradicts a stated ratio if chance would give it this seldom,
MATERIAL = 1.1  # and if the variances that follow differ by this factor
STANDS_OUT = 4.0  # a direction with so many times the noise of all the others is not averaged with them


@dataclass(frozen=True, eq=False)
class SeedNoise:
    seeds: tuple[int, ...]
    samples: Array  # (seeds, moments), at the estimate
    replications: int

    @property
    def dof(self) -> int:
        return len(self.seeds) - 1

    @property
    def deviations(self) -> Array:
        return deviations(self.samples, self.replications)


def deviations(samples: Array, replications: int) -> Array:
    """F, shape (moments, seeds), such that FF' is the covariance of a mean of so many replications."""
    centred = np.where(np.ptp(samples, axis=0) == 0, 0.0, samples - samples.mean(axis=0))
    return np.asarray(centred.T / np.sqrt((len(samples) - 1) * replications))


class Share(NamedTuple):
    """1/S: the simulation's variance over the data's. It is about a multiple of a chi-squared on `dof`."""

    value: float
    dof: float

    @classmethod
    def of(cls, whitened: Array, k: int) -> "Share":
        """From deviations in k directions, in units of the data's errors. Noise in few of those is known less well."""
        seeds, total = whitened.shape[1], float(np.sum(whitened**2))
        if not total or (R := seeds - 1) < 2:
            return cls(total / max(k, 1), 1.0)
        squares = (np.sum((whitened.T @ whitened) ** 2) - total**2 / R) * R**2 / ((R - 1) * (R + 2))  # unbiased
        return cls(total / k, R * float(np.clip(total**2 / max(squares, total**2 / k), 1, k)))

    def is_above(self, stated: float) -> bool:
        return 1 + self.value > MATERIAL * (1 + stated) and self._below(stated) > 1 - CHANCE

    def is_below(self, stated: float) -> bool:
        return MATERIAL * (1 + self.value) < 1 + stated and self._below(stated) < CHANCE

    def _below(self, stated: float) -> float:
        return float(chdtr(self.dof, self.dof * self.value / stated)) if stated else 1.0


def chi_square(misses: Array, by_seed: Array, k: int) -> float:
    """Of misses in k directions, when the seeds add noise. Both are in units of the data's errors.

    A few seeds cannot tell a whole covariance. So their noise is spread evenly, but for directions that stand out.
    """
    directions, sizes, _ = np.linalg.svd(by_seed, full_matrices=False)
    variances, apart = sizes[: min(k, by_seed.shape[1] - 1)] ** 2, 0
    while apart < len(variances) - 1 and variances[apart] > STANDS_OUT * variances[apart + 1 :].sum():
        apart += 1
    along = directions[:, :apart].T @ misses
    rest = misses - directions[:, :apart] @ along
    return float(along**2 @ (1 / (1 + variances[:apart])) + rest @ rest / (1 + variances[apart:].sum() / (k - apart)))


def is_feigned(slopes: Array) -> bool:
    """Whether whitened slopes along one direction, shape (seeds, k), differ between seeds as much as from zero."""
    return bool(len(slopes) * np.sum(slopes.mean(axis=0) ** 2) < 6 * np.sum(slopes.var(axis=0, ddof=1)))
