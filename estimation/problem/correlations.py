"""A covariance matrix's coordinates: standard deviations and partial correlations.

Any partial correlations strictly between -1 and 1 give a positive definite matrix, and each such matrix has one set of
them (Lewandowski, Kurowicka and Joe, 2009). The one at [i,j] is that of i and j given the variables before i. Entries
and coordinates both run along the upper triangle's rows, in the last axis.
"""

import numpy as np

from estimation.arrays import Array, symmetric


def strongest(size: int) -> float:
    """The largest partial correlation. With all at this, the matrix is still positive definite in floating point."""
    return min((1 - 10 ** (-10 / max(size - 1, 1))) ** 0.5, 1 - 1e-6)


def bell(size: int, row: int) -> float:
    """All correlation matrices are equally likely if this row's partial correlations are Beta(a, a), with this a."""
    return (size - row) / 2


def entries(size: int, coordinates: np.ndarray) -> np.ndarray:
    """It takes complex numbers too, which give its exact slopes."""
    z, (rows, columns) = symmetric(coordinates, size), np.triu_indices(size)
    root, left = np.zeros_like(z), np.ones_like(z[..., 0, :])
    for i in range(size):
        root[..., i, i] = left[..., i]
        root[..., i, i + 1 :] = z[..., i, i + 1 :] * left[..., i + 1 :]
        left[..., i + 1 :] *= np.sqrt(1 - z[..., i, i + 1 :] ** 2)
    sd = np.diagonal(z, axis1=-2, axis2=-1)
    correlations = np.where(rows == columns, 1.0, (root[..., rows] * root[..., columns]).sum(axis=-2))
    return correlations * sd[..., rows] * sd[..., columns]


def coordinates(size: int, values: Array) -> Array:
    """NaN for a matrix that is not positive definite."""
    left = symmetric(values, size)
    z = np.zeros_like(left)
    with np.errstate(invalid="ignore", divide="ignore"):
        sd = np.sqrt(np.diagonal(left, axis1=-2, axis2=-1))
        for i in range(size):
            spread = np.sqrt(np.diagonal(left, axis1=-2, axis2=-1))
            z[..., i, :] = left[..., i, :] / spread / spread[..., i, None]
            z[..., i, i] = sd[..., i]
            left = left - left[..., i, :, None] * left[..., i, None, :] / left[..., i, i, None, None]
    return z[(..., *np.triu_indices(size))]


def slopes(size: int, at: Array) -> Array:
    """d entry / d coordinate, by complex steps."""
    return entries(size, at + 1e-100j * np.eye(len(at))).imag.T / 1e-100
