"""A local model of every residual, fitted to evaluated points, that finds the simulation noise by itself.

At offset s from the centre, the residuals are a + J s + (terms of order 2 to 4) + noise. The higher terms have a
Gaussian prior, which makes them a kernel regression: its size is the number of points, not of terms, and one
factorisation serves all residuals. Three things are chosen by marginal likelihood:

    eta      the distance at which curvature is as large as noise; slopes are best measured over this distance
    ell      the distance at which each order is as large as the one before
    metric   whether the residuals bend alike in all directions, or most where they are steepest, as across a valley
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from estimation.arrays import Array

ETAS = 10.0 ** np.array([-7.5, -6, -5, -4, -3.5, -3, -2.5, -2, -1.5, -1])  # the first stands for rounding error
ELLS = 10.0 ** np.array([0.5, 0, -0.5, -1, -1.5, -2, -2.5])
MANY = 100  # parameters; with more, the driver's own algebra would outlast most models, and is spared


class Care(Enum):
    """How many of the three choices a fit makes anew."""

    THOROUGH = auto()
    NEARBY = auto()  # only the noise levels next to the last are tried
    NONE = auto()  # all stay as they were


@dataclass(frozen=True)
class Guess:
    """Where a fit starts from: what the fit before it found."""

    eta: int = 0  # position in ETAS
    ell: int = 1  # position in ELLS
    J: Array | None = None
    across: bool = False  # whether the metric is that of J's valley
    least_eta: int = 0  # lower positions are ruled out


def noisy_guess(radius: float) -> Guess:
    """For a model whose slopes are known to need about this distance."""
    level = int(np.abs(np.log(ETAS / radius)).argmin())
    return Guess(eta=level, least_eta=max(level - 1, 1))


@dataclass(frozen=True)
class Surrogate:
    """For K points, n parameters and m residuals. Residuals are counted in `unit`s, so that none overflows.

    Where m is much more than K, they are also rotated into the K + 1 directions in which they vary. That keeps every
    sum of squares, and `lift` undoes it for the columns of a matrix. `noise` is never rotated.
    """

    unit: float
    a: Array  # (m,)
    J: Array  # (m, n)
    nodes: Array  # (K, n); the higher terms are _kernel(nodes @ s) @ weights
    weights: Array  # (K, m)
    precision: Array  # (n, n), a triangular root of the precision of a row of J
    noise: Array  # (m,) standard deviations
    guess: Guess
    lift: Callable[[Array], Array]

    @property
    def eta(self) -> float:
        return float(ETAS[self.guess.eta])

    @cached_property
    def noisy(self) -> bool:
        """Whether it sees more noise than rounding would explain."""
        return bool(self.guess.eta > 0 and np.linalg.norm(self.noise) > 1e-11 * np.linalg.norm(self.J))

    @cached_property
    def blur(self) -> tuple[Array, Array]:
        """How badly slopes are known along each of n directions (rows), worst first.

        The measure is a distance: that of a one-sided difference with the same error.
        """
        _, sharpness, directions = np.linalg.svd(self.precision)
        return 1 / np.maximum(sharpness[::-1], 1e-12), directions[::-1]

    def change(self, steps: Array) -> Array:
        """Predicted residuals less a, for steps of shape (n,) or (k, n)."""
        return steps @ self.J.T + _kernel(steps @ self.nodes.T) @ self.weights

    def gain(self, steps: Array) -> Array:
        """The predicted fall in the sum of squares, in a form that stays exact when it is a tiny share of the sum."""
        change = self.change(steps)
        return -((2 * self.a + change) * change).sum(axis=-1)

    def expand(self, s: Array) -> tuple[Array, Array, Array]:
        """At s: the residuals r, their Jacobian, and the sum of r_j times the Hessian of r_j."""
        t = self.nodes @ s
        r = self.a + self.J @ s + _kernel(t) @ self.weights
        slope, bend = t * (2 + t * (3 + 4 * t)), 2 + t * (6 + 12 * t)
        jacobian = self.J + self.weights.T @ (slope[:, None] * self.nodes) if len(s) <= MANY or s.any() else self.J
        return r, jacobian, (self.nodes.T * (bend * (self.weights @ r))) @ self.nodes


def _kernel(t: Array) -> Array:
    return t * t * (1 + t * (1 + t))


def fit(
    S: Array, R: Array, base: Array, guess: Guess, ceiling: float = np.inf, care: Care = Care.THOROUGH
) -> Surrogate:
    """Fit residuals R, shape (K, m), at offsets S, shape (K, n), nearest first.

    `base` are residuals from near the centre. The noise vector may be no longer than `ceiling`.
    """
    n, change = S.shape[1], R - base
    unit = float(max(np.abs(base).max(), np.abs(change[: n + 1]).max())) or 1.0
    np.clip(change, -1e60 * unit, 1e60 * unit, out=change)
    change, base, lift = _rotated(np.divide(change, unit, out=change), base / unit)
    if len(S) <= n + 3:
        return _Regression(S, change).surrogate(guess, base, unit, lift)
    valley = guess.J if guess.J is not None and guess.J.any() else None
    if care is Care.NONE and valley is not None:
        regression = _Regression(S, change, valley if guess.across else None)
        if (
            guess.eta == guess.least_eta
            or np.linalg.norm(regression.solve(guess.eta, guess.ell).noise) * unit <= ceiling
        ):
            return regression.surrogate(guess, base, unit, lift)

    regression = plain = _Regression(S, change)
    if valley is not None:
        regression = max(plain, _Regression(S, change, valley), key=lambda r: r.solve(guess.eta, guess.ell).evidence)
    eta, ell = guess.least_eta, guess.ell
    for level in range(eta + 1, len(ETAS)):
        # Noise far below the spacing of the points cannot be seen, so those levels need no trial.
        if ETAS[level] > 0.03 * regression.distance[1] and (care is Care.THOROUGH or abs(level - guess.eta) <= 1):
            trial = regression.solve(level, ell)
            if trial.evidence > regression.solve(eta, ell).evidence + 1:
                if np.linalg.norm(trial.noise) * unit > ceiling:
                    break
                eta = level
    nearby = [level for level in (ell, ell - 1, ell + 1) if 0 <= level < len(ELLS)]
    ell = max(nearby, key=lambda level: regression.solve(eta, level).evidence)
    return regression.surrogate(replace(guess, eta=eta, ell=ell, across=regression is not plain), base, unit, lift)


def _rotated(change: Array, base: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The same in fewer dimensions if that pays, and the way back."""
    size, m = len(change) + 1, len(base)
    if m < max(3 * size, 100):
        return change, base, lambda columns: columns
    reflectors, blocks, _ = lapack.dgeqrt(min(32, size), np.vstack([change, base]).T, overwrite_a=1)

    def lift(columns: Array) -> Array:
        padded = np.zeros((m, columns.shape[1]), order="F")
        padded[:size] = columns
        return lapack.dgemqrt(reflectors, blocks, padded, overwrite_c=1)[0]

    few = np.triu(reflectors[:size]).T
    return few[:-1], few[-1], lift


def _valley_metric(J: Array) -> Array:
    J = J / np.abs(J).max()
    metric = J.T @ J / np.sum(J * J) + 0.003 * np.eye(J.shape[1])
    return metric / metric.diagonal().mean()


@dataclass(frozen=True)
class _Solution:
    evidence: float  # the log marginal likelihood, with the common scale of all residuals concentrated out
    noise: Array
    scale: Array  # the errors' covariance is L L' once rows and columns are multiplied by this
    L: Array
    qr: Array  # LAPACK's QR factors of the whitened [1, S]
    tau: Array
    rotated: Array  # Q' times the whitened residuals


class _Regression:
    """Generalised least squares of R on [1, S], with the higher terms and the noise as its errors."""

    def __init__(self, S: Array, R: Array, valley: Array | None = None) -> None:
        self.p = S.shape[1] + 1
        self.nodes = S if valley is None else S @ _valley_metric(valley)
        self.gram = self.nodes @ S.T
        self.distance = np.sqrt(np.maximum(self.gram.diagonal(), 0))
        self.data = np.hstack([np.ones((len(S), 1)), S, R])
        # A point beside a pole, or far up an exponential, is trusted less the more it outruns its neighbours.
        steepness = np.sqrt(np.einsum("ij,ij->i", R, R)) / np.maximum(self.distance, 1e-15)
        nearest = np.sort(steepness[: 2 * self.p + 1])
        usual = nearest[len(nearest) * 3 // 4]
        self.wildness = np.clip(steepness / (10 * usual) - 1, 0, 1e50) if usual > 1e-100 else np.zeros(len(S))
        self._signals: dict[int, tuple[Array, Array]] = {}
        self._solutions: dict[tuple[int, int], _Solution] = {}

    def solve(self, eta: int, ell: int) -> _Solution:
        if (eta, ell) not in self._solutions:
            self._solutions[eta, ell] = self._factorise(eta, ell)
        return self._solutions[eta, ell]

    def surrogate(self, guess: Guess, base: Array, unit: float, lift: Callable[[Array], Array]) -> Surrogate:
        found, p, ell = self.solve(guess.eta, guess.ell), self.p, guess.ell
        b = lapack.dtrtrs(found.qr[:p], found.rotated[:p])[0]
        left = found.rotated.copy(order="F")
        left[:p] = 0
        left = lapack.dormqr("L", "N", found.qr, found.tau, left, 64 * left.shape[1])[0][:-p]
        weights = ELLS[ell] ** 4 * found.scale[:, None] * lapack.dtrtrs(found.L, left, lower=1, trans=1)[0]
        J, nodes, precision = b[1:].T, self.nodes / ELLS[ell] ** 2, np.triu(found.qr[1:p, 1:])
        scatter = lift(found.rotated[p:].T)
        noise = np.sqrt(np.einsum("ij,ij->i", scatter, scatter) / max(len(self.data) - p, 1)) * ETAS[guess.eta] ** 2
        return Surrogate(unit, base + b[0], J, nodes, weights, precision, noise, replace(guess, J=J), lift)

    def _signal(self, ell: int) -> tuple[Array, Array]:
        """The covariance of the higher terms, and each point's variance with what even they miss."""
        if ell not in self._signals:
            length = ELLS[ell]
            covariance = length**4 * _kernel(self.gram / length**2)
            missed = 1e-9 + 0.03 * (self.distance / length) ** 2 + self.wildness**2
            self._signals[ell] = covariance, covariance.diagonal() * (1 + missed)
        return self._signals[ell]

    def _factorise(self, eta: int, ell: int) -> _Solution:
        K, p = len(self.data), self.p
        covariance, variance = self._signal(ell)
        # Variances span thirty orders of magnitude. Correlations do not, so those are what is factorised.
        scale = 1 / np.sqrt(variance + ETAS[eta] ** 4)
        correlation = covariance * scale * scale[:, None]
        correlation.flat[:: K + 1] = 1.0
        L = lapack.dpotrf(correlation.T, lower=1, overwrite_a=1, clean=0)[0]
        white = np.zeros((K + p, self.data.shape[1]), order="F")
        white[:K] = lapack.dtrtrs(L, self.data * scale[:, None], lower=1)[0]
        white[K:, :p] = 1e-6 * np.eye(p)  # a vague prior keeps slopes defined along directions not yet explored
        qr, tau = lapack.dgeqrf(white[:, :p], lwork=64 * p)[:2]
        rotated = lapack.dormqr("L", "T", qr, tau, white[:, p:], 64 * white.shape[1])[0]
        squares, dof = np.einsum("ij,ij->j", rotated[p:], rotated[p:]), max(K - p, 1)
        evidence = np.log(scale / L.diagonal()).sum() - np.log(np.abs(qr.diagonal())).sum()
        evidence -= dof / 2 * np.log(squares.sum() + 1e-300)
        return _Solution(evidence, np.sqrt(squares / dof) * ETAS[eta] ** 2, scale, L, qr, tau, rotated)
