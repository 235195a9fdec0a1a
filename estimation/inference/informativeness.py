"""What each moment does for the precision of each estimate (Honoré, Jørgensen and de Paula, 2020).

Every measure has a row for each estimate and a column for each gap that counts. It is a relative change in an
estimate's variance Σ. The scale of the targets' covariance V cancels.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.inference.linearisation import Linearisation, carried, orthonormalised
from estimation.problem.covariance import Spectrum, spectrum


def informativeness(linear: Linearisation, H: Array, V: Array, exact: bool, own: Array) -> dict[str, Array]:
    """The paper's five measures, by name. H holds the slopes of the estimates in the coordinates.

    V is among the gaps that count, and includes what earlier stages add. `own` is the part of its diagonal that is the
    gaps' own noise. An `exact` V was computed here, and not read with rounded digits.
    """
    counted = linear.counted
    G, L, T = linear.G[counted], linear.sensitivity[:, counted], linear.factors[0]
    HL, VL = H @ L, V @ L.T @ H.T
    variance = np.sum(HL * VL.T, axis=1)[:, None]
    # dΣ/dW_kk = 2 (G'WG)⁻¹ G_k' (MVΛ')_k, with M = I - GΛ.
    in_weights = 2 * (H @ T @ (G @ T).T) * (VL - G @ (L @ VL)).T
    # Optimal weights would take an exact target like any other, and keep only the conditions that have no noise.
    certain = linear.holds.copy()
    certain[counted] &= np.diag(V) == 0
    noisy, if_optimal = ~certain[counted], np.full((2, len(H), len(V)), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        if noisy.any():
            factors = spectrum(V[np.ix_(noisy, noisy)], exact=exact)
            if_optimal[:, :, noisy] = _under_optimal_weights(G[noisy], linear.along(certain)[0], H, own[noisy], factors)
        return {
            "noise": HL**2 * own / variance,
            "noise_if_optimal": if_optimal[0],
            "removal": _variance_without_each(linear, H, V) / variance - 1,
            "removal_if_optimal": if_optimal[1],
            "weight": in_weights * linear.weighting.diagonal[counted] / variance,
        }


def _variance_without_each(linear: Linearisation, H: Array, V: Array) -> Array:
    """Σ when gap k is left out, for each k; NaN where that loses the parameter."""
    counted, soft = linear.counted, linear.weighting.used[linear.counted]
    variances, regular = np.empty((len(H), len(V))), np.zeros(len(V), bool)
    if soft.any() and not V[~soft].any():
        updated, is_regular = _by_updates(linear, H, V[np.ix_(soft, soft)])
        regular[soft] = is_regular
        variances[:, regular] = updated
    # Where the moment is (nearly) indispensable the update loses its digits, so those few are done afresh.
    for k in np.flatnonzero(~regular):
        others, weighting = np.arange(len(counted)) != np.flatnonzero(counted)[k], linear.weighting
        root = weighting.root[..., others[weighting.used]]
        weighting = replace(weighting, used=weighting.used & others, root=root)
        without = replace(linear, weighting=weighting, holds=linear.holds & others)
        L = H @ without.sensitivity[:, counted]
        is_lost = carried(H, without.directions.blind).any(axis=1)
        variances[:, k] = np.where(is_lost, np.nan, np.sum(L @ V * L, axis=1))
    return variances


def _by_updates(linear: Linearisation, H: Array, V: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Σ when row and column k of W are set to zero, for each k at which the update keeps its digits; and those k."""
    weighting, (T, Q) = linear.weighting, linear.factors
    used, root = weighting.used, weighting.root
    W = np.diag(root**2) if root.ndim == 1 else root.T @ root
    WV = root[:, None] ** 2 * V if root.ndim == 1 else W @ V

    # In coordinates where G'WG = I, dropping k changes A = WG by rank two: A - W_k G_k - e_k c_k.
    G, A = linear.G[used] @ T, weighting.pull_back(Q.T).T[used]
    c = A - np.diag(W)[:, None] * G
    bread = np.eye(T.shape[1]) - _outer(A, G) - _outer(G, c)
    cross = _outer(WV @ A, G) + _outer(V @ A, c) - _outer(np.diag(WV)[:, None] * G, c)
    meat = A.T @ V @ A - cross - cross.transpose(0, 2, 1)
    meat += _outer(np.sum(WV * W, axis=1)[:, None] * G, G) + _outer(np.diag(V)[:, None] * c, c)

    regular = np.linalg.eigvalsh(bread).min(axis=1, initial=1.0) > 1e-4
    half = H @ T @ np.linalg.inv(bread[regular])
    return np.sum(half @ meat[regular] * half, axis=2).T, regular


def _under_optimal_weights(G: Array, Z: Array, H: Array, own: Array, factors: Spectrum) -> tuple[Array, Array]:
    """The measures of noise and of removal, had the weighting been V⁻¹. Z spans the identified directions."""
    if not factors.sd.all() or factors.rank < Z.shape[1]:
        return np.full((len(H), len(G)), np.nan), np.full((len(H), len(G)), np.nan)
    P = factors.inverse_root
    Q, T = orthonormalised(P @ G @ Z)
    L = H @ Z @ T @ (Q.T @ P)
    variance = np.sum((H @ Z @ T) ** 2, axis=1)[:, None]
    noise = L**2 * own / variance
    # Dropping a moment is like giving it a parameter of its own.
    left = np.sum((P - Q @ (Q.T @ P)) ** 2, axis=0)
    indispensable = left <= 1e-16 * np.sum(P**2, axis=0)
    removal = np.where(
        indispensable, np.where(L**2 * factors.sd**2 > 1e-14 * variance, np.nan, 0.0), L**2 / left / variance
    )
    # A moment that is an exact combination of the others adds nothing to them.
    implied = np.linalg.norm(factors.null, axis=1) > 1e-3
    return np.where(implied, 0.0, noise), np.where(implied, 0.0, removal)


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None, :]
