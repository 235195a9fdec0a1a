"""Where a search may go: the free parameters' box, its map to the unit cube, and linear constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array


class Focus(NamedTuple):
    """Where a parameter needs more of the cube than its bounds would give it: within about `size` of `anchor`.

    Its axis is then even in asinh(asinh((x - anchor) / size)). That is linear near the anchor, which keeps a third of
    the axis or so however wide the bounds are, and it still reaches both bounds.
    """

    anchor: float
    size: float


@dataclass(frozen=True, eq=False)
class Space:
    """The n free parameters. `x` is a point in the user's units and `u` the same point in the unit cube.

    Methods take one point, shape (n,), or many, shape (k, n). The constraints are A x <= b, with fixed parameters
    already moved into b and strict inequalities already tightened. On a log scale, or with a focus, they
    are not linear in u.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array
    log: NDArray[np.bool_]
    start: Array  # NaN where the user gave none
    A: Array  # (constraints, n)
    b: Array
    focus: Mapping[str, Focus] = field(default_factory=dict)  # by name; it takes the place of a log scale
    # Where starts are not drawn evenly over the cube: the range for a parameter with an open side, and for a partial
    # correlation the a of its Beta(a, a) distribution.
    likely: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    bells: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def unit(cls, n: int, start: Array | None = None) -> "Space":
        """The unit cube itself, without constraints."""
        first = np.full(n, np.nan) if start is None else np.asarray(start, float)
        names = tuple(f"x{i}" for i in range(n))
        return cls(names, np.zeros(n), np.ones(n), np.zeros(n, bool), first, np.zeros((0, n)), np.zeros(0))

    @classmethod
    def box(cls, names: tuple[str, ...], lower: Array, upper: Array) -> "Space":
        return replace(cls.unit(len(names)), names=names, lower=lower, upper=upper)

    @property
    def n(self) -> int:
        return len(self.names)

    def focused(self, focus: Mapping[str, Focus]) -> "Space":
        """The same points, laid out otherwise in the cube."""
        return replace(self, focus={**self.focus, **focus}) if focus else self

    def part(self, axes: Sequence[int]) -> "Space":
        """These parameters alone, with the constraints that involve no others."""
        kept = np.array(axes, np.intp)
        own = ~np.delete(self.A, kept, axis=1).any(axis=1)
        lower, upper, log, start = self.lower[kept], self.upper[kept], self.log[kept], self.start[kept]
        names = tuple(self.names[i] for i in axes)
        A, b = self.A[np.ix_(own, kept)], self.b[own]
        return replace(self, names=names, lower=lower, upper=upper, log=log, start=start, A=A, b=b)

    def joined(self, other: "Space") -> "Space":
        """With another's parameters after its own, which no constraint ties to these."""
        arrays = (np.append(getattr(self, key), getattr(other, key)) for key in ("lower", "upper", "log", "start"))
        A = np.vstack([np.pad(self.A, ((0, 0), (0, other.n))), np.pad(other.A, ((0, 0), (self.n, 0)))])
        lower, upper, log, start = arrays
        focus = {**self.focus, **other.focus}
        return Space(self.names + other.names, lower, upper, log, start, A, np.append(self.b, other.b), focus)

    @property
    def narrowed(self) -> "Space":
        """The part in which starts are drawn."""
        low, high = np.reshape([self.likely.get(name, (-np.inf, np.inf)) for name in self.names], (-1, 2)).T
        lower, upper = np.maximum(self.lower, low), np.minimum(self.upper, high)
        lower, upper = np.where(lower < upper, lower, self.lower), np.where(lower < upper, upper, self.upper)
        return replace(self, lower=lower, upper=upper, start=np.full(self.n, np.nan), likely={})

    def evenly(self, u: Array) -> Array:
        """Uniform points of the cube, moved so that they cover each covariance's correlation matrices evenly."""
        if axes := [i for i, name in enumerate(self.names) if self.bells.get(name, 1) != 1]:
            from scipy.special import betaincinv

            u, a = u.copy(), np.array([self.bells[self.names[i]] for i in axes])
            u[..., axes] = betaincinv(a, a, u[..., axes])
        return u

    @cached_property
    def tied(self) -> NDArray[np.bool_]:
        """The parameters that a constraint names."""
        return np.asarray(self.A.any(axis=0))

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """Every limit as a row of A x <= b: the n lower bounds, the n upper bounds, and then the constraints."""
        eye = np.eye(self.n)
        return np.vstack([-eye, eye, self.A]), np.concatenate([-self.lower, self.upper, self.b])

    def distances(self, x: Array) -> Array:
        """How far x is from each of the `limits`, as a share of the box."""
        A, b = self.limits
        return (b - A @ x) / np.maximum(np.linalg.norm(A * self.stretch(x), axis=1), np.finfo(float).tiny)

    def normals(self, binding: NDArray[np.bool_]) -> Array:
        """The rows of A for the constraints among these `limits`."""
        return self.A[binding[2 * self.n :]]

    def room(self, x: Array, j: int) -> tuple[float, float]:
        """How far parameter j alone may fall, and rise."""
        a, slack = self.A[:, j], np.maximum(self.b - self.A @ x, 0)
        below = np.min(slack[a < 0] / -a[a < 0], initial=x[j] - self.lower[j])
        return below, np.min(slack[a > 0] / a[a > 0], initial=self.upper[j] - x[j])

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        """Bounds that every allowed point keeps to: the user's, drawn in as far as each constraint in turn implies."""
        lower, upper, A = self.lower, self.upper, self.A
        for _ in range(2 * len(self.b)):
            spare = (self.b - np.minimum(A * lower, A * upper).sum(axis=1))[:, None]
            room = np.divide(spare, np.abs(A), out=np.full(A.shape, np.inf), where=(A != 0) & (spare > 0))
            lower, upper, before = (
                np.maximum(lower, upper - np.where(A < 0, room, np.inf).min(axis=0)),
                np.minimum(upper, lower + np.where(A > 0, room, np.inf).min(axis=0)),
                upper - lower,
            )
            if (upper - lower >= 0.99 * before).all():
                break
        return (lower, upper) if (lower < upper).all() else (self.lower, self.upper)

    @cached_property
    def _foci(self) -> tuple[NDArray[np.intp], Array, Array]:
        """The focused axes, with their anchors and sizes."""
        axes = [i for i, name in enumerate(self.names) if name in self.focus]
        anchors, sizes = np.reshape([self.focus[self.names[i]] for i in axes], (-1, 2)).T
        return np.array(axes, np.intp), anchors, sizes

    @cached_property
    def _logged(self) -> NDArray[np.bool_]:
        return self.log & np.array([name not in self.focus for name in self.names], bool)

    def _warp(self, x: Array) -> Array:
        warped = np.log(x, out=np.array(x, float), where=self._logged)
        if self.focus:
            axes, anchors, sizes = self._foci
            warped[..., axes] = np.arcsinh(np.arcsinh((warped[..., axes] - anchors) / sizes))
        return warped

    def _unwarp(self, warped: Array) -> Array:
        x = np.exp(warped, out=warped.copy(), where=self._logged)
        if self.focus:
            axes, anchors, sizes = self._foci
            x[..., axes] = anchors + sizes * np.sinh(np.sinh(x[..., axes]))
        return x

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
        x = np.clip(self._unwarp(self._origin + u * self._span), self.lower, self.upper)
        x = np.where(u <= 0, self.lower, np.where(u >= 1, self.upper, x))
        return np.where(u == self.unit_start, self.start, x)

    def stretch(self, x: Array) -> Array:
        """dx/du at x, parameter by parameter."""
        slopes = np.where(self._logged, x, 1.0)
        if self.focus:
            axes, anchors, sizes = self._foci
            z = (x[..., axes] - anchors) / sizes
            slopes[..., axes] = sizes * np.sqrt((1 + z * z) * (1 + np.arcsinh(z) ** 2))
        return self._span * slopes

    def slack(self, x: Array) -> Array:
        """b - A x for each constraint: negative where it is broken."""
        return self.b - x @ self.A.T

    def allows(self, x: Array) -> NDArray[np.bool_]:
        """Whether each point, in the user's units, is inside the bounds and the constraints."""
        inside = ((x >= self.lower) & (x <= self.upper)).all(axis=-1)
        return np.asarray(inside & (x @ self.A.T <= self.b).all(axis=-1))
