"""The estimator to first order: how the estimate answers to a change in the targets.

G, shape (m, n), holds the slopes of the objective's gaps in the space's coordinates, and W = R'R is the weighting.
Without priors or conditions, the gaps are the targets' misfits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from estimation.arrays import Array
from estimation.inference.identification import Directions, directions_along, split
from estimation.inference.jacobian import Jacobian
from estimation.problem.objective import Objective
from estimation.problem.space import Space
from estimation.problem.weighting import Weighting

ON_LIMIT = 1e-13  # a share of the box: this near, the estimate is on a bound or constraint
NEAR_LIMIT = 1e-3  # and this near, if the loss still falls towards it: some searches stop just short


@dataclass(frozen=True, eq=False)
class Linearisation:
    space: Space
    jacobian: Jacobian
    weighting: Weighting
    binding: NDArray[np.bool_]  # which of the space's `limits` the estimate is on
    holds: NDArray[np.bool_]  # the gaps that the estimate keeps at zero
    curvature: Array | None = None  # C, shape (n, n): half the loss has the Hessian G'WG + C

    @classmethod
    def at(
        cls,
        space: Space,
        x: Array,
        misfit: Array,
        jacobian: Jacobian,
        weighting: Weighting,
        noise_radius: float = 0.0,
        holds: NDArray[np.bool_] | None = None,
    ) -> "Linearisation":
        """The linearisation at the estimate x, where the gaps are `misfit`."""
        (A, b), distance = space.limits, space.distances(x)
        linear = cls(
            space, jacobian, weighting, distance <= ON_LIMIT, np.zeros(len(misfit), bool) if holds is None else holds
        )
        near = distance <= max(NEAR_LIMIT, noise_radius)
        while (crossed := near & ~linear.binding & (A @ (x + linear.step(misfit)) > b)).any():
            linear = replace(linear, binding=linear.binding | crossed)
        return replace(linear, binding=linear.binding & ~linear._reached_by_drift()) if linear.binding.any() else linear

    def _reached_by_drift(self) -> NDArray[np.bool_]:
        """The limits that the estimate could leave along a flat direction. They must not pass for identification."""
        A, drifted = self.space.limits[0], np.zeros_like(self.binding)
        for direction in replace(self, binding=np.zeros_like(self.binding)).directions.blind.T:
            # A lone parameter that acts only to second order, as a standard deviation does at 0, is truly bound.
            if np.count_nonzero(direction) == 1 and (self.G[self.counted] @ direction).any():
                continue
            push = A @ direction
            pushes = self.binding & (np.abs(push) > 1e-6 * np.abs(A) @ np.abs(direction))
            if np.all(push[pushes] > 0) or np.all(push[pushes] < 0):
                drifted |= pushes
        return drifted

    @property
    def counted(self) -> NDArray[np.bool_]:
        """The gaps that define the estimate."""
        return self.weighting.used | self.holds

    @property
    def on_bound(self) -> NDArray[np.bool_]:
        n = self.space.n
        return self.binding[:n] | self.binding[n : 2 * n]

    @cached_property
    def unmeasured(self) -> NDArray[np.bool_]:
        """The parameters along which the model could not be evaluated."""
        return np.isnan(self.jacobian.steps)

    @cached_property
    def G(self) -> Array:
        return np.where(self.unmeasured, 0.0, self.jacobian.slopes)

    @cached_property
    def G_errors(self) -> Array:
        """A smooth slope's error rests on one degree of freedom, so it gets a margin."""
        return np.where(self.unmeasured, 0.0, self.jacobian.errors * np.where(self.jacobian.rough, 1, 5))

    @cached_property
    def directions(self) -> Directions:
        """The directions that the limits leave open, split by whether the weighted moments pin them down."""
        G, root, counted = self.G[self.weighting.used], self.weighting.root, self.counted
        unlimited = directions_along(self.space, self.binding, self.unmeasured, self._scale)
        found = split(self.G[counted], self.G_errors[counted], unlimited)
        if root.ndim == 1 or len(root) >= len(G):
            return found
        # A singular W can hide more. The slopes' noise was judged above, so here only cancellation counts.
        errors = np.vstack([1e-9 * np.abs(root) @ np.abs(G), self.G_errors[self.holds]])
        weighted = split(np.vstack([root @ G, self.G[self.holds]]), errors, found.seen)
        return Directions(weighted.seen, np.hstack([found.blind, weighted.blind]))

    @property
    def _scale(self) -> Array:
        return np.nan_to_num(self.jacobian.steps)

    @property
    def unidentified(self) -> NDArray[np.bool_]:
        return np.count_nonzero(self.directions.blind, axis=1) > 0

    @property
    def held(self) -> NDArray[np.bool_]:
        """The parameters that are treated as fixed: on a bound, cornered by constraints, or unmeasured."""
        return ~self.directions.seen.any(axis=1) & ~self.unidentified

    def along(self, rows: NDArray[np.bool_]) -> tuple[Array, Array]:
        """N and Y. The columns of N span the identified directions that keep these gaps as they are.

        Y, shape (n, rows), moves each of them by one: G Y = I among them, as far as they are independent.
        """
        Z, C = self.directions.seen, self.G[rows]
        if not len(C):
            return Z, Z[:, :0]
        moved = split(C, self.G_errors[rows], Z)
        sizes = np.linalg.norm(C @ moved.seen, axis=1)
        units = 1 / np.where(sizes > 0, sizes, np.inf)
        Q, T = orthonormalised(units[:, None] * C @ moved.seen)
        Y = moved.seen @ T @ Q.T * units
        return moved.blind - Y @ (C @ moved.blind), Y

    @cached_property
    def _along_holds(self) -> tuple[Array, Array]:
        return self.along(self.holds)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """T, shape (n, k), and Q, shape (r, k), such that R G T = Q has orthonormal columns and T keeps the holds."""
        Z = self._along_holds[0]
        Q, T = orthonormalised(self.weighting.residuals((self.G @ Z).T).T)
        return Z @ T, Q

    @cached_property
    def sensitivity(self) -> Array:
        """Λ = (G'WG)^-1 G'W, shape (n, m): d estimate / d target (Andrews, Gentzkow and Shapiro, 2017).

        With holds, that is taken along them, and their own columns are (I - ΛG) Y: meet them, then fit the rest.
        The rows of unidentified parameters are one solution among many, and mean nothing alone.
        """
        (T, Q), Y, used = self.factors, self._along_holds[1], self.weighting.used
        L = self.weighting.pull_back(T @ Q.T)
        L[:, self.holds] = Y - L[:, used] @ (self.G[used] @ Y)
        return L

    def step(self, misfit: Array) -> Array:
        """-Λ misfit: the move in the parameters that minimises the linearised loss."""
        T, Q = self.factors
        step: Array = -T @ (Q.T @ self.weighting.residuals(misfit))
        return self.bent(step - self.sensitivity[:, self.holds] @ misfit[self.holds] if self.holds.any() else step)

    @cached_property
    def stiffness(self) -> Array:
        """The Hessian of half the loss along the columns of T. It is I but for the curvature."""
        T = self.factors[0]
        return np.eye(T.shape[1]) + (0.0 if self.curvature is None else T.T @ self.curvature @ T)

    @cached_property
    def inverse_hessian(self) -> Array:
        """(G'WG + C)⁻¹, along the directions in which the estimate may move."""
        T = self.factors[0]
        return T @ (T.T if self.curvature is None else np.linalg.solve(self.stiffness, T.T))

    def bent(self, moves: Array, force: Array | None = None) -> Array:
        """Moves of the estimate, shape (n, ...), that G'WG alone would give, once the curvature is allowed for.

        `force` is any other change in the slope of half the loss that comes with them (Hall and Inoue, 2003).
        """
        if self.curvature is not None:
            force = self.curvature @ moves + (0.0 if force is None else force)
        return moves if force is None else moves - self.inverse_hessian @ force

    def with_curvature(self, curvature: Array | None) -> "Linearisation":
        """Without it, if it would make the estimate no minimum in these directions."""
        if curvature is None:
            return self
        curved = replace(self, curvature=curvature)
        vars(curved).update({key: vars(self)[key] for key in ("directions", "factors") if key in vars(self)})
        return curved if np.linalg.eigvalsh(curved.stiffness).min(initial=1.0) > 0 else self

    def pull(self, gaps: Array) -> Array:
        """w = Wg, with each hold's Lagrange multiplier in its place: the slope of half the loss in each gap."""
        w, used = self.weighting.pull_back(self.weighting.residuals(gaps)), self.weighting.used
        w[self.holds] = -(w[used] @ self.G[used]) @ self._along_holds[1]
        return w

    def released(self, limits: NDArray[np.bool_], holds: NDArray[np.bool_]) -> "Linearisation":
        """Without these limits and holds, as far as the moments identify the directions that they closed."""
        limits, holds, blind = limits & self.binding, holds & self.holds, self.directions.blind.shape[1]
        if not (limits.any() or holds.any()):
            return self
        loose = replace(self, binding=self.binding & ~limits, holds=self.holds & ~holds)
        if loose.directions.blind.shape[1] <= blind:
            return loose
        loose = self
        for one in np.eye(len(limits) + len(holds), dtype=bool)[np.append(limits, holds)]:
            looser = replace(
                loose, binding=loose.binding & ~one[: len(limits)], holds=loose.holds & ~one[len(limits) :]
            )
            loose = looser if looser.directions.blind.shape[1] <= blind else loose
        return loose

    def under(self, objective: Objective) -> "Linearisation":
        """With the weights and the exact targets of an objective that has the same rows."""
        holds = objective.equalities | (self.holds & objective.conditions)
        is_same = objective.weights is self.weighting and np.array_equal(holds, self.holds)
        if is_same:
            return self
        weights, own = objective.weights, self.weighting
        is_alike = weights.kind == own.kind != "matrix" and np.array_equal(weights.used, own.used)
        variant = replace(self, weighting=weights, holds=holds, curvature=None)
        return variant.with_curvature(self.curvature) if is_alike else variant


def carried(H: Array, directions: Array) -> Array:
    """H @ directions, with zeros where only rounding is left. H holds slopes in the coordinates."""
    moves = H @ directions
    return np.where(np.abs(moves) > 1e-9 * np.abs(H) @ np.abs(directions), moves, 0.0)


def orthonormalised(A: Array) -> tuple[Array, Array]:
    """Q and T with A T = Q and Q'Q = I, for A of full column rank.

    Sorting the rows and pivoting the columns keeps a QR factorisation accurate when rows differ vastly in size.
    """
    k = A.shape[1]
    if k == 0:
        return A, np.zeros((0, 0))
    rows = np.argsort(-np.abs(A).max(axis=1), kind="stable")
    sorted_Q, upper, columns = linalg.qr(A[rows], mode="economic", pivoting=True)
    Q, T = np.empty_like(sorted_Q), np.empty((k, k))
    Q[rows], T[columns] = sorted_Q, linalg.solve_triangular(upper, np.eye(k))
    return Q, T


def lost_parameters(baseline: Linearisation, variant: Linearisation, H: Array) -> NDArray[np.bool_]:
    """Which estimates the baseline identifies and a variant, such as with one less moment, does not.

    H holds their slopes in the coordinates.
    """
    before, after = (carried(H, each.directions.blind).any(axis=1) for each in (baseline, variant))
    return np.asarray(after & ~before)


def first_order_change(variant: Linearisation, misfit: Array, H: Array) -> Array:
    """The change in the estimates under other targets or weights. `misfit` holds the new gaps at the old estimate.

    It is NaN for a parameter that is not identified, and 0 for one on a bound.
    """
    if np.isnan(variant.G[variant.counted]).any():
        return np.full(len(H), np.nan)
    return np.where(carried(H, variant.directions.blind).any(axis=1), np.nan, H @ variant.step(misfit))
