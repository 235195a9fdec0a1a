"""The estimator to first order: how the estimate answers to a change in the targets.

G, shape (m, n), holds the slopes of the targeted moments in the free parameters, and W = R'R is the weighting.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from estimation.arrays import Array
from estimation.inference.identification import Directions, directions_along, distances, limits, split
from estimation.inference.jacobian import Jacobian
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

    @classmethod
    def at(
        cls, space: Space, x: Array, misfit: Array, jacobian: Jacobian, weighting: Weighting, noise_radius: float = 0.0
    ) -> "Linearisation":
        """The linearisation at the estimate x, where model - target is `misfit`."""
        A, b = limits(space)
        distance = distances(space, x)
        linear = cls(space, jacobian, weighting, distance <= ON_LIMIT)
        near = distance <= max(NEAR_LIMIT, noise_radius)
        while (crossed := near & ~linear.binding & (A @ (x + linear.step(misfit)) > b)).any():
            linear = replace(linear, binding=linear.binding | crossed)
        return replace(linear, binding=linear.binding & ~linear._reached_by_drift()) if linear.binding.any() else linear

    def _reached_by_drift(self) -> NDArray[np.bool_]:
        """The limits that the estimate could leave along a flat direction. They must not pass for identification."""
        A, drifted = limits(self.space)[0], np.zeros_like(self.binding)
        for direction in replace(self, binding=np.zeros_like(self.binding)).directions.blind.T:
            # A lone parameter that acts only to second order, as a standard deviation does at 0, is truly bound.
            if np.count_nonzero(direction) == 1 and (self.G[self.weighting.used] @ direction).any():
                continue
            push = A @ direction
            pushes = self.binding & (np.abs(push) > 1e-6 * np.abs(A) @ np.abs(direction))
            if np.all(push[pushes] > 0) or np.all(push[pushes] < 0):
                drifted |= pushes
        return drifted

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
        used, root = self.weighting.used, self.weighting.root
        G = self.G[used]
        found = split(G, self.G_errors[used], directions_along(self.space, self.binding, self.unmeasured, self._scale))
        if root.ndim == 1 or len(root) >= len(G):
            return found
        # A singular W can hide more. The slopes' noise was judged above, so here only cancellation counts.
        weighted = split(root @ G, 1e-9 * np.abs(root) @ np.abs(G), found.seen)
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

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """T, shape (n, k), and Q, shape (r, k), such that R G T = Q has orthonormal columns."""
        Z = self.directions.seen
        Q, T = orthonormalised(self.weighting.residuals((self.G @ Z).T).T)
        return Z @ T, Q

    @cached_property
    def sensitivity(self) -> Array:
        """Λ = (G'WG)^-1 G'W, shape (n, m): d estimate / d target (Andrews, Gentzkow and Shapiro, 2017).

        The rows of unidentified parameters are one solution among many, and mean nothing alone.
        """
        T, Q = self.factors
        return self.weighting.pull_back(T @ Q.T)

    def step(self, misfit: Array) -> Array:
        """-Λ misfit: the move in the parameters that minimises the linearised loss."""
        T, Q = self.factors
        return -T @ (Q.T @ self.weighting.residuals(misfit))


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


def lost_parameters(baseline: Linearisation, weighting: Weighting) -> list[str]:
    """The parameters that the baseline identifies and that another weighting, such as one less moment, does not."""
    lost = replace(baseline, weighting=weighting).unidentified & ~baseline.unidentified
    return [name for name, is_lost in zip(baseline.space.names, lost, strict=True) if is_lost]


def first_order_change(baseline: Linearisation, weighting: Weighting, misfit: Array) -> Array:
    """The change in the estimate under other targets or weights. `misfit` is the baseline's moments - new targets.

    It is NaN for a parameter that is not identified, and 0 for one on a bound.
    """
    if np.isnan(baseline.G[weighting.used]).any():
        return np.full(baseline.space.n, np.nan)
    linear = baseline if weighting is baseline.weighting else replace(baseline, weighting=weighting)
    return np.where(linear.unidentified, np.nan, linear.step(misfit))
