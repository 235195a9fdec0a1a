"""The part of the loss's Hessian that the slopes leave out: the misfit times the moments' curvature.

It is the Hessian C of one number, φ = w'g, with the `pull` w held fixed. Points that are already known may tell it for
nothing. If they do not, it is measured. Each way comes with its doubt, as a share of G'WG. The generators here yield
points in the user's units, and are sent the gaps there.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from estimation.arrays import Array
from estimation.inference.axis import WIDE, Axis
from estimation.inference.first_order import FirstOrder
from estimation.problem.covariance import EPSILON
from estimation.problem.in_step import Probe

MOST_KNOWN = 300
FAR = 0.5  # of the parameters' sizes; a point further out says nothing of the curvature here


class Measured(NamedTuple):
    matrix: Array
    size: float  # its largest effect on the Hessian
    doubt: float


@dataclass(frozen=True, eq=False)
class Misfit:
    at: FirstOrder

    @cached_property
    def _w(self) -> Array:
        return self.at.flat.pull(self.at.gaps)[self.at.flat.counted]

    def _rise(self, gaps: Array) -> Array:
        return (gaps - self.at.gaps)[..., self.at.flat.counted] @ self._w

    @cached_property
    def _slope_errors(self) -> Array:
        linear = self.at.flat
        errors = np.where(linear.unmeasured, 0.0, linear.jacobian.errors[linear.counted])
        return np.asarray(np.linalg.norm(self._w[:, None] * errors, axis=0))

    @cached_property
    def _noise(self) -> float:
        """Of φ at one point."""
        linear, targets = self.at.flat, np.pad(self.at.problem.targets.values, (0, len(self.at.gaps) - self.at.m))
        rounding = 8 * EPSILON * np.abs(self._w) @ (np.abs(self.at.gaps) + np.abs(targets))[linear.counted]
        return float(np.max(self._slope_errors * np.nan_to_num(linear.jacobian.steps), initial=0.0) + rounding)

    @cached_property
    def _sizes(self) -> Array:
        at, none = self.at, np.zeros(0)
        wide = [Axis.along(j, at.problem.space, at.x, none, none.astype(bool)).wide_step for j in range(at.n)]
        return np.array(wide) / WIDE

    def _judged(self, matrix: Array, doubt: float) -> Measured:
        T = self.at.flat.factors[0]
        return Measured(matrix, float(np.abs(np.linalg.eigvalsh(T.T @ matrix @ T)).max(initial=0.0)), doubt)

    def from_known(self, x: Array, gaps: Array) -> Measured:
        """Regresses what the slopes do not explain of φ on the products of the steps, over the nearest points.

        Each equation's error is its noise, and a third-order term that grows with its distance. The typical size of
        the curvature, and the distance at which that term matches it, are those that explain the points best.
        """
        at, n, linear = self.at, self.at.n, self.at.flat
        steps = x - at.x
        y = self._rise(gaps) - steps @ (self._w @ linear.G[linear.counted])
        noise = self._noise + np.abs(steps) @ self._slope_errors + np.finfo(float).tiny
        distance = np.linalg.norm(steps / self._sizes, axis=1)
        usable = np.flatnonzero(np.isfinite(y) & (distance > 0) & (distance < FAR))
        telling = usable[np.abs(y[usable]) > 3 * noise[usable]]
        if not len(telling):  # so it is straight, if there were points off the axes to show otherwise
            is_seen = n == 1 or (np.count_nonzero(steps[usable], axis=1) > 1).sum() >= n
            return Measured(np.zeros((n, n)), 0.0, 0.0 if is_seen else np.inf)
        typical = np.quantile(np.abs(y[telling]) / distance[telling] ** 2, 0.75)
        worth = noise[usable] / (typical * distance[usable] ** 2) + distance[usable]
        kept = usable[np.argsort(worth, kind="stable")[: min(30 + 12 * n + n * n, MOST_KNOWN)]]
        d, U = distance[kept], steps[kept] / self._sizes / distance[kept, None]
        y, noise, products = y[kept] / (typical * d**2), noise[kept] / (typical * d**2), (U @ U.T) ** 2

        def explained(scale: float, length: float) -> tuple[float, float, Array]:
            K = scale**2 * products + np.diag(scale**2 * ((d / length) ** 2 + 1e-11) + noise**2)
            root = np.linalg.cholesky(K)
            misses = linalg.solve_triangular(root, y, lower=True, check_finite=False)
            return float(misses @ misses + 2 * np.log(np.diag(root)).sum()), scale, root

        tries = (explained(*pair) for pair in product((0.02, 0.3, 1.5, 8.0), (10.0, 1.0, 0.1, 0.01)))
        _, scale, root = min(tries, key=lambda found: found[0])
        weights = 2 * typical * scale**2 * linalg.cho_solve((root, True), y)
        # The variance that is left in the entries of T'CT, summed.
        T = linear.factors[0] / self._sizes[:, None]
        prior = (np.trace(T.T @ T) ** 2 + np.sum((T.T @ T) ** 2)) / 2
        learnt = scale**2 * np.trace(linalg.cho_solve((root, True), (U @ T @ T.T @ U.T) ** 2))
        doubt = 2 * typical * scale * np.sqrt(max(prior - learnt, 0.0) / max(T.shape[1], 1))
        return self._judged((U.T * weights) @ U / np.outer(self._sizes, self._sizes), float(doubt))

    @cached_property
    def _steps(self) -> Array:
        """For second differences: the slopes' own, widened as far as their errors ask."""
        own = self.at.flat.jacobian
        wider = np.clip((np.nan_to_num(own.relative_errors, posinf=1.0) / 1e-10) ** 0.25, 1, 30)
        return np.nan_to_num(own.steps * np.where(own.rough, 0.5, wider))

    @property
    def cost(self) -> int:
        return self.at.n * (self.at.n + 1) + 1

    def measured(self) -> Probe[Measured | None]:
        """By central differences along the loss's own axes, so that its flattest direction has points to itself."""
        linear, moves = self.at.flat, self._steps > 0
        G = linear.G * self._steps
        held = G[linear.holds] / np.maximum(np.linalg.norm(G[linear.holds], axis=1, keepdims=True), 1e-300)
        weighted = linear.weighting.residuals(G.T).T
        axes = np.linalg.svd(np.vstack([weighted, held * np.abs(weighted).max(initial=1.0)])[:, moves])[2]
        n, (i, j) = len(axes), np.triu_indices(len(axes), 1)
        pattern = np.vstack([np.eye(n), np.eye(n)[i] + np.eye(n)[j]])
        for share in (1.0, 0.25, 0.06):
            steps = share * self._steps
            if (centre := self._centre(steps)) is None:
                continue
            offsets = pattern @ axes @ np.diag(steps)[moves]
            rises = self._rise((yield np.vstack([centre, centre + offsets, centre - offsets])))
            if np.isnan(rises).any():
                continue
            along = np.sum(np.split(rises[1:], 2), axis=0) - 2 * rises[0]
            C = np.diag(along[:n])
            C[i, j] = C[j, i] = (along[n:] - along[i] - along[j]) / 2
            back = np.zeros((n, self.at.n))
            back[:, moves] = axes / steps[moves]
            doubt = 2 * self._noise * np.linalg.norm(back @ linear.factors[0], 2) ** 2 if linear.factors[0].size else 0
            return self._judged(back.T @ C @ back, float(doubt))
        return None

    def _centre(self, steps: Array) -> Array | None:
        """The estimate, moved away from the limits until there is room for the points around it."""
        (A, b), centre = self.at.problem.space.limits, self.at.x
        reach = np.linalg.norm(A * steps, axis=1)
        for _ in range(20 * len(centre)):
            short = np.divide(A @ centre - b, reach, out=np.full(len(b), -np.inf), where=reach > 0) + 1.5
            if short[worst := int(short.argmax())] <= 0:
                return centre
            centre = centre - (short[worst] + 0.01) * A[worst] * steps**2 / reach[worst]
        return None

    def across(self, changes: Array) -> Probe[Array]:
        """The slopes of φ's slopes, shape (fixed, n), in fixed parameters that are each moved by their change.

        Its points hold the coordinates and then those changes.
        """
        at, space = self.at, self.at.problem.space
        rooms = [space.room(at.x, j) for j in range(at.n)]
        steps = [
            min(h, up / 2) if up >= down else -min(h, down / 2)
            for h, (down, up) in zip(self._steps, rooms, strict=True)
        ]
        x, fixed = at.x + np.eye(at.n + 1, at.n, -1) * steps, np.eye(len(changes) + 1, len(changes), -1) * changes
        rises = self._rise((yield np.array([np.append(one, other) for other in fixed for one in x])))
        rises = rises.reshape(len(fixed), len(x))
        mixed = rises[1:, 1:] - rises[1:, :1] - rises[:1, 1:] + rises[0, 0]
        sizes = np.outer(changes, steps)
        return np.divide(mixed, sizes, out=np.zeros_like(mixed), where=sizes != 0)
