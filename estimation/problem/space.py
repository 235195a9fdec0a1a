"""Where a search may go: the free parameters' box, its map to the unit cube, and linear constraints."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from estimation.problem.arrays import Array


@dataclass(frozen=True, eq=False)
class Space:
    """The n free parameters. `x` is a point in the user's units and `u` the same point in the unit cube.

    Methods take one point, shape (n,), or many, shape (k, n). The constraints are A x <= b, with fixed parameters
    already moved into b and strict inequalities already tightened. On a log scale they are not linear in u.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array
    log: NDArray[np.bool_]
    start: Array  # NaN where the user gave none
    A: Array  # (constraints, n)
    b: Array

    @classmethod
    def unit(cls, n: int, start: Array | None = None) -> "Space":
        """The unit cube itself, without constraints."""
        first = np.full(n, np.nan) if start is None else np.asarray(start, float)
        names = tuple(f"x{i}" for i in range(n))
        return cls(names, np.zeros(n), np.ones(n), np.zeros(n, bool), first, np.zeros((0, n)), np.zeros(0))

    @property
    def n(self) -> int:
        return len(self.names)

    def _warp(self, x: Array) -> Array:
        return np.where(self.log, np.log(np.where(self.log, x, 1.0)), x)

    @cached_property
    def _origin(self) -> Array:
        return self._warp(self.lower)

    @cached_property
    def _span(self) -> Array:
        return self._warp(self.upper) - self._origin

    @cached_property
    def unit_start(self) -> Array:
        """The start in the cube; NaN where the user gave none."""
        return self.to_unit(self.start)

    def to_unit(self, x: Array) -> Array:
        return np.clip((self._warp(x) - self._origin) / self._span, 0.0, 1.0)

    def from_unit(self, u: Array) -> Array:
        """The bounds and the user's start come back exactly, not to within rounding."""
        warped = self._origin + u * self._span
        x = np.clip(np.where(self.log, np.exp(np.where(self.log, warped, 0.0)), warped), self.lower, self.upper)
        x = np.where(u <= 0, self.lower, np.where(u >= 1, self.upper, x))
        return np.where(u == self.unit_start, self.start, x)

    def stretch(self, u: Array) -> Array:
        """dx/du, parameter by parameter."""
        return self._span * np.where(self.log, self.from_unit(u), 1.0)

    def slack(self, u: Array) -> Array:
        """b - A x for each constraint: negative where it is broken. Its slope in u is -A * stretch(u)."""
        return self.b - self.from_unit(u) @ self.A.T

    def allows(self, x: Array) -> NDArray[np.bool_]:
        """Whether each point, in the user's units, is inside the bounds and the constraints."""
        inside = ((x >= self.lower) & (x <= self.upper)).all(axis=-1)
        return np.asarray(inside & (x @ self.A.T <= self.b).all(axis=-1))
