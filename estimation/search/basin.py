"""What the slopes at a low point tell: whether it fits exactly, and whether another point lies in its basin."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array


@dataclass(frozen=True)
class Basin:
    point: Array
    residual: Array
    J: Array  # the slopes there, not all zero
    noise: float = 0.0  # length of the noise in the residuals

    def allowing(self, noise: float) -> "Basin":
        return replace(self, noise=noise)

    def holds(self, point: Array, residual: Array) -> bool:
        """Whether the slopes still explain the residuals there, and a Newton step on them would land much nearer.

        The second test does not depend on the moments' weights, so one heavy moment cannot hide what the others show.
        """
        change, linear = residual - self.residual, self.J @ (point - self.point)
        missed = change - linear
        steepest = np.abs(self.J).max()
        unit = max(steepest, np.abs(change).max())  # or the norms could overflow
        if norm(missed / unit) > 0.3 * norm(change / unit) + (3 * self.noise + 1e-7 * steepest) / unit:
            return False
        distance = norm(self._inverse @ linear)
        jitter = 1e-5 + 3 * norm(self.noise * self._inverse) / len(residual) ** 0.5
        return bool(distance < 0.2 and norm(self._inverse @ missed) <= 0.3 * distance + jitter)

    @cached_property
    def gap(self) -> float:
        """How far off, in the cube, the worst moment would fit if it alone mattered. Weights and units cancel."""
        return float(np.abs(self.residual / self._steepness).max())

    @cached_property
    def root_distance(self) -> float:
        """How far off the slopes put an exact fit of all moments. Infinite unless one is close.

        A residual that no step can remove counts a hundredfold: it is a misfit, unless as small as a solver's error.
        """
        if self.gap > 1e-4:
            return np.inf
        gaps, slopes = self.residual / self._steepness, self.J / self._steepness[:, None]
        step = np.linalg.lstsq(slopes, gaps, rcond=1e-7)[0]
        return float(max(norm(step), 100 * np.abs(gaps - slopes @ step).max()))

    @cached_property
    def _steepness(self) -> Array:
        steepness = np.abs(self.J).max(axis=1)
        return steepness + 1e-8 * steepness.max()

    @cached_property
    def _inverse(self) -> Array:
        """Of J, leaving out directions that are flat or drowned in noise: they do not tell minima apart."""
        U, sizes, Vt = np.linalg.svd(self.J, full_matrices=False)
        relative, flat = sizes / sizes[0], 1e-7 + 30 * self.noise / sizes[0]
        return (Vt.T * (relative / (relative**2 + flat**2) / sizes[0])) @ U.T
