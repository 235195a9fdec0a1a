"""A local model of every residual, fitted to evaluated points, that finds the simulation noise by itself.

At offset s from the centre, the residuals are a + J s + (terms of order 2 to 4) + noise. The higher terms have a
Gaussian prior, which makes them a kernel regression: the fit costs the same for any number of parameters, and one
factorisation serves all residuals. Two lengths are chosen by marginal likelihood:

    eta   the distance at which curvature is as large as noise; slopes are best measured over this distance
    ell   the distance at which each order is as large as the one before
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from estimation.problem.arrays import Array

ETAS = 10.0 ** np.array([-7.5, -6, -5, -4, -3.5, -3, -2.5, -2, -1.5, -1])
ELLS = 10.0 ** np.array([0.5, 0, -0.5, -1, -1.5])
P = dict(misfit=0.03, jitter=1e-9, win=1.0, wild=10.0, c4=1.0)


@dataclass(frozen=True)
class Surrogate:
    """Shapes: K points, n parameters, m residuals."""

    a: Array  # (m,)
    J: Array  # (m, n)
    S: Array  # (K, n) offsets of the fitted points, over ell
    weights: Array  # (K, m) of the kernel terms
    precision: Array  # (n, n) triangular root of the precision of a row of J
    noise: float  # root mean square length of the noise in the residual vector
    levels: tuple[int, int]  # positions in ETAS and ELLS

    @property
    def eta(self) -> float:
        return float(ETAS[self.levels[0]])

    @property
    def ell(self) -> float:
        return float(ELLS[self.levels[1]])

    def change(self, steps: Array) -> Array:
        """Predicted residuals less a, for steps of shape (n,) or (k, n)."""
        return steps @ self.J.T + _kernel(steps @ self.S.T / self.ell) @ self.weights

    def expand(self, s: Array) -> tuple[Array, Array, Array]:
        """At s: the residuals r, their Jacobian, and the sum of r_j times the Hessian of r_j."""
        S = self.S / self.ell
        t = S @ s
        r = self.a + self.J @ s + _kernel(t) @ self.weights
        slope, bend = t * (2 + t * (3 + 4 * P["c4"] * t)), 2 + t * (6 + 12 * P["c4"] * t)
        return r, self.J + self.weights.T @ (slope[:, None] * S), (S.T * (bend * (self.weights @ r))) @ S

    @cached_property
    def blur(self) -> tuple[Array, Array]:
        """How badly slopes are known along each of n directions (rows), worst first.

        The measure is a distance: that of a one-sided difference with the same error.
        """
        _, sharpness, directions = np.linalg.svd(self.precision)
        return 1 / np.maximum(sharpness[::-1], 1e-12), directions[::-1]


def _kernel(t: Array) -> Array:
    return t * t * (1 + t * (1 + P["c4"] * t))


def fit(S: Array, R: Array, r0: Array, levels: tuple[int, int], thorough: bool = True) -> Surrogate:
    """Fit residuals r0 + R, shape (K, m), at offsets S, shape (K, n), nearest first. `levels` are the last fit's."""
    regression = _Regression(S, R)
    eta, ell = levels
    if len(S) > S.shape[1] + 3:
        # Noise far below the spacing of the points cannot be seen, so those levels need no trial.
        visible = [i for i in range(1, len(ETAS)) if ETAS[i] > 0.03 * regression.distance[1]]
        trials = [0, *(i for i in visible if thorough or abs(i - eta) <= 1)]
        eta = 0
        for i in trials:
            if regression.evidence(i, ell) > regression.evidence(eta, ell) + P["win"]:
                eta = i
        nearby = [j for j in (ell, ell - 1, ell + 1) if 0 <= j < len(ELLS)]
        ell = max(nearby, key=lambda j: regression.evidence(eta, j))
    return regression.surrogate(eta, ell, r0)


class _Regression:
    """Generalised least squares of R on [1, S], with the higher terms and the noise as its errors."""

    def __init__(self, S: Array, R: Array) -> None:
        self.S, self.p = S, S.shape[1] + 1
        self.gram = S @ S.T
        self.distance = np.sqrt(np.diag(self.gram))
        self.data = np.hstack([np.ones((len(S), 1)), S, R])
        # A point beside a pole, or far up an exponential, must not speak for its neighbours.
        steepness = np.linalg.norm(R[1:], axis=1) / np.maximum(self.distance[1:], 1e-300)
        usual = np.sort(steepness[: 2 * self.p])[min(len(steepness), 2 * self.p) * 3 // 4] if len(steepness) else 0.0
        self.wildness = np.ones(len(S))
        if usual > 0:
            self.wildness[1:] = np.clip(steepness / (P["wild"] * usual), 1, 1e50)
        self._signals: dict[int, tuple[Array, Array]] = {}
        self._solved: dict[tuple[int, int], tuple[float, Array, Array, Array, Array, Array, float]] = {}

    def evidence(self, eta: int, ell: int) -> float:
        """The log marginal likelihood, with the common scale of all residuals concentrated out."""
        return self._solve(eta, ell)[0]

    def surrogate(self, eta: int, ell: int, r0: Array) -> Surrogate:
        _, scale, L, T, fitted, left, variance = self._solve(eta, ell)
        b = lapack.dtrtrs(T, fitted)[0]
        weights = ELLS[ell] ** 4 * scale[:, None] * lapack.dtrtrs(L, left, lower=1, trans=1)[0]
        noise = float(np.sqrt(variance)) * ETAS[eta] ** 2
        return Surrogate(r0 + b[0], b[1:].T, self.S / ELLS[ell], weights, np.triu(T[1:, 1:]), noise, (eta, ell))

    def _signal(self, ell: int) -> tuple[Array, Array]:
        """The covariance of the higher terms, and the variance of what even they miss."""
        if ell not in self._signals:
            length = ELLS[ell]
            C = length**4 * _kernel(self.gram / length**2)
            size = np.diag(C)
            missed = size * (P["jitter"] + P["misfit"] * (self.distance / length) ** 2 + (self.wildness - 1) ** 2)
            self._signals[ell] = C, missed
        return self._signals[ell]

    def _solve(self, eta: int, ell: int) -> tuple[float, Array, Array, Array, Array, Array, float]:
        if (eta, ell) not in self._solved:
            K, p = len(self.S), self.p
            C, missed = self._signal(ell)
            # Variances span thirty orders of magnitude. Correlations do not, so those are what is factorised.
            scale = 1 / np.sqrt(C.diagonal() + missed + ETAS[eta] ** 4)
            correlation = C * scale * scale[:, None]
            correlation.flat[:: K + 1] = 1.0
            L = lapack.dpotrf(correlation.T, lower=1, overwrite_a=1, clean=0)[0]
            white = lapack.dtrtrs(L, self.data * scale[:, None], lower=1)[0]
            # A vague prior on the slopes keeps them defined along directions that no point has explored.
            stacked = np.zeros((K + p, white.shape[1]), order="F")
            stacked[:K] = white
            stacked[K:, :p] = 1e-6 * np.eye(p)
            qr, tau = lapack.dgeqrf(stacked[:, :p])[:2]
            rotated = lapack.dormqr("L", "T", qr, tau, stacked[:, p:], 64 * stacked.shape[1])[0]
            fitted, T = rotated[:p].copy(), qr[:p]
            squares = float(np.einsum("ij,ij->", rotated[p:], rotated[p:]))
            rotated[:p] = 0
            left = lapack.dormqr("L", "N", qr, tau, rotated, 64 * stacked.shape[1])[0][:K]
            dof = max(K - p, 1)
            score = np.log(scale / L.diagonal()).sum() - np.log(np.abs(T.diagonal())).sum()
            score -= dof / 2 * np.log(squares + 1e-300)
            self._solved[eta, ell] = score, scale, L, T, fitted, left, squares / dof
        return self._solved[eta, ell]
