"""The part of the unit cube that the linear constraints allow: how to stay in it and how to sample it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.problem.space import Space
from estimation.search import sobol
from estimation.search.uniform import walk

ROUNDING = 1e-14  # points keep this relative distance from a constraint, so that rounding cannot carry them over it
WALKS = 64  # points that are drawn at a time where the region is small


class Region:
    """A convex polytope in the user's units. In the cube its walls are curved by a log scale or a focus."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.n = space.n
        self.constrained = len(space.b) > 0
        self._tied: list[int] = np.flatnonzero(space.tied).tolist()

    def check(self) -> None:
        """Raise InputError if the constraints leave no room, or exclude the user's start."""
        if self.constrained:
            self._deepest(np.full(self.n, np.nan))
            self.start()

    def contains(self, u: Array) -> NDArray[np.bool_]:
        inside = ((u >= 0) & (u <= 1)).all(axis=-1)
        return np.asarray(inside & (self._room(u) >= 0).all(axis=-1) if self.constrained else inside)

    def walls(self, u: Array) -> tuple[Array, Array]:
        """Unit normals G and distances h such that, to first order, u + s is allowed when G s <= h."""
        G, h = np.vstack([np.eye(self.n), -np.eye(self.n)]), np.concatenate([1 - u, u])
        if not self.constrained:
            return G, h
        slopes = self.space.A * self.space.stretch(self.space.from_unit(u))
        size = np.linalg.norm(slopes, axis=1)
        size[size == 0] = 1.0
        return np.vstack([G, slopes / size[:, None]]), np.concatenate([h, np.maximum(self._room(u, 2), 0) / size])

    def project(self, points: Array) -> Array:
        """Each of the points, shape (k, n), or an allowed point near it."""
        points = np.clip(points, 0.0, 1.0)
        if self.constrained:
            for i in np.flatnonzero(~self.contains(points)):
                points[i] = self._move_inside(points[i])
        return points

    def start(self) -> Array:
        """The user's start, completed with central values where none was given."""
        given = self.space.unit_start
        u = np.where(np.isnan(given), 0.5, given)
        if self.contains(u) or (not np.isnan(given).any() and self.space.allows(self.space.start)):
            return u
        return self.project(self.space.to_unit(self._deepest(self.space.start))[None])[0]

    def sobol(self, rng: np.random.Generator) -> Iterator[Array]:
        """An endless sequence of allowed points, uniform in the cube: Sobol's, if enough of those are allowed."""
        if (inner := self._likely()) is not None:
            for u in inner.sobol(rng):
                yield self.project(self.space.to_unit(inner.space.from_unit(u[None])))[0]
        for block in map(self.space.evenly, sobol.blocks(self.n, rng)):
            allowed = block[self.contains(block)]
            yield from allowed if len(allowed) >= len(block) // 16 else self.redrawn(block[:WALKS], rng)

    def _likely(self) -> "Region | None":
        """The part of an open space that starts are drawn from, unless the constraints leave no room in it."""
        if self.space.likely:
            with suppress(InputError):
                inner = Region(self.space.narrowed)
                inner.check()
                return inner
        return None

    def redrawn(self, points: Array, rng: np.random.Generator) -> Array:
        """The points, with the parameters that constraints tie drawn anew, uniformly from what is allowed."""
        points, part = points.copy(), self.space.part(self._tied)
        points[:, self._tied] = part.to_unit(walk(part, self.centre[self._tied], len(points), rng))
        return self.project(points)

    @cached_property
    def centre(self) -> Array:
        """The point farthest from every wall, in the user's units."""
        return self._deepest(np.full(self.n, np.nan))

    def _room(self, u: Array, margins: float = 1) -> Array:
        x, A, b = self.space.from_unit(u), self.space.A, self.space.b
        blur = np.abs(x) + self.space.stretch(x)
        return b - x @ A.T - margins * ROUNDING * (blur @ np.abs(A).T)

    def _deepest(self, held: Array) -> Array:
        """The Chebyshev centre over the parameters that are NaN in `held`, with the others held at their values."""
        from scipy.optimize import linprog

        space, free = self.space, np.isnan(held)
        lower, upper = space.reach  # the bounds may dwarf the region, and the solver's tolerance with it
        span, corner = (upper - lower)[free], np.where(free, lower, held)
        k = int(free.sum())
        G = np.vstack([space.A[:, free] * span, np.eye(k), -np.eye(k)])
        h = np.concatenate([space.b - space.A @ corner, np.ones(k), np.zeros(k)])
        size = np.linalg.norm(G, axis=1)
        unit = np.where(size > 0, size, 1.0)
        best = linprog(np.r_[np.zeros(k), -1.0], np.c_[G, size] / unit[:, None], h / unit, bounds=(0, 1))
        if best.status == 0 and best.x[-1] > 1e-9 and (h[size == 0] >= 0).all():
            corner[free] += span * best.x[:-1]
            return corner
        if free.all():
            raise InputError(
                "The constraints leave no room inside the bounds. Loosen a constraint or a bound. If two constraints "
                "amount to an equality, write that with ==."
            )
        given = ", ".join(f"{name} = {x:g}" for name, x in zip(space.names, held, strict=True) if not np.isnan(x))
        raise InputError(f"The start ({given}) is outside the constraints. Move it inside them, or leave it out.")

    def _move_inside(self, u: Array) -> Array:
        """Newton steps onto the broken constraints; failing that, a retreat towards the centre."""
        broken, pinned = np.zeros(len(self.space.b), bool), np.zeros(self.n, bool)
        for _ in range(8):
            broken |= self._room(u) < 0
            slopes = (self.space.A * self.space.stretch(self.space.from_unit(u)))[broken] * ~pinned
            moved = u + np.linalg.lstsq(slopes, self._room(u, 2)[broken], rcond=None)[0]
            pinned |= (moved < 0) | (moved > 1)
            u = np.clip(moved, 0.0, 1.0)
            if self.contains(u):
                return u
        x = self.space.from_unit(u)
        centre = np.where(self.space.tied, self.centre, x)
        ray = x - centre
        reach = min(float(self._reach(ray[None])[0]), 1.0)
        for shortfall in (1e-12, 1e-9, 1e-6, 1e-3):
            u = self.space.to_unit(centre + reach * (1 - shortfall) * ray)
            if self.contains(u):
                return u
        return self.space.to_unit(centre)

    def _reach(self, rays: Array) -> Array:
        """The multiple of each ray from the centre at which it meets a constraint."""
        use = (rays @ self.space.A.T) / np.maximum(self.space.b - self.space.A @ self.centre, 1e-300)
        return 1 / np.maximum(use.max(axis=1), 1e-300)
