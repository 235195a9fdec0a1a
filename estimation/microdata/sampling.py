"""How much a sample's moments vary: formulas for means, and the ways of drawing a sample again.

Rows are observations. Every covariance is that of the moments themselves, so already divided by the sample size.
"""

import math

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array

Indices = NDArray[np.intp]


def means(x: Array, w: Array) -> Array:
    """The weighted mean of each column of x, shape (n, k), over the rows where it is not NaN."""
    seen = ~np.isnan(x)
    with np.errstate(invalid="ignore"):
        return (w @ np.where(seen, x, 0.0)) / (w @ seen)


def influence(x: Array, w: Array) -> Array:
    """psi, shape (n, k): each row's part in the error of the means, w (x - mean) / sum of w."""
    seen = ~np.isnan(x)
    x = x - np.nanmin(x, axis=0)  # so that a constant column has no error at all
    return np.where(seen, x - means(x, w), 0.0) * w[:, None] / (w @ seen)


def clustered_covariance(psi: Array, clusters: Indices) -> Array:
    """G/(G-1) times the sum, over G independent clusters, of the outer product of each cluster's total of psi."""
    G = clusters.max() + 1
    totals = np.zeros((G, psi.shape[1]))
    np.add.at(totals, clusters, psi)
    return totals.T @ totals * (G / (G - 1))


def hac_covariance(psi: Array, lags: int) -> Array:
    """Newey and West (1987): autocovariances weighted by 1 - j/(lags + 1), times n/(n-1)."""
    n = len(psi)
    # The outer products of all moving sums of lags + 1 rows hold exactly those weights, and cost no loop over lags.
    running = np.cumsum(np.pad(psi, ((lags + 1, lags), (0, 0))), axis=0)
    sums = running[lags + 1 :] - running[: -lags - 1]
    return sums.T @ sums / (lags + 1) * (n / (n - 1))


def bandwidth(psi: Array) -> int:
    """Lags + 1, or a block's length, by the AR(1) rule of Andrews (1991) for the Bartlett kernel.

    Each moment counts equally, whatever its units.
    """
    n, squares = len(psi), (psi**2).sum(axis=0)
    varies = squares > 0
    if not varies.any():
        return 1
    rho = np.clip((psi[1:] * psi[:-1]).sum(axis=0)[varies] / squares[varies], -0.97, 0.97)
    alpha = np.mean(4 * rho**2 / (1 - rho**2) ** 2)
    return max(1, min(math.ceil(1.1447 * (alpha * n) ** (1 / 3)), n // 2))


def draw_blocks(rng: np.random.Generator, n: int, length: int) -> Indices:
    """n rows, in blocks of consecutive ones that wrap around the end (Politis and Romano's circular bootstrap)."""
    starts = rng.integers(n, size=math.ceil(n / length))
    return (starts[:, None] + np.arange(length)).ravel()[:n] % n


class Clusters:
    """Draws whole clusters with replacement. `codes` numbers each row's cluster from 0."""

    def __init__(self, codes: Indices) -> None:
        self._rows = np.argsort(codes, kind="stable")
        self._sizes = np.bincount(codes)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def draw(self, rng: np.random.Generator) -> tuple[Indices, Indices]:
        """The rows drawn, and a new cluster number for each: a cluster drawn twice counts as two."""
        chosen = rng.integers(len(self._sizes), size=len(self._sizes))
        sizes = self._sizes[chosen]
        new = np.repeat(np.arange(len(chosen)), sizes)
        within = np.arange(len(new)) - (np.cumsum(sizes) - sizes)[new]
        return self._rows[self._starts[chosen][new] + within], new
