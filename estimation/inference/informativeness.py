"""What each moment does for the precision of each estimate (Honoré, Jørgensen and de Paula, 2020).

Every measure has shape (n, k), for the k moments in the loss, and is a relative change in an estimate's variance Σ.
The scale of the targets' covariance V cancels.
"""

from dataclasses import replace

import numpy as np

from estimation.arrays import Array
from estimation.inference.linearisation import Linearisation, orthonormalised
from estimation.problem.covariance import Spectrum


def informativeness(linear: Linearisation, V: Array, factors: Spectrum, own: Array) -> dict[str, Array]:
    """The paper's five measures, by name.

    V and its `factors` are among the moments in the loss, and include what earlier stages add. `own` is the part of
    its diagonal that is the targets' own noise.
    """
    used = linear.weighting.used
    G, L = linear.G[used], linear.sensitivity[:, used]
    variance = np.sum(L @ V * L, axis=1)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        noise_if_optimal, removal_if_optimal = _under_optimal_weights(G, linear.directions.seen, own, factors)
        return {
            "noise": L**2 * own / variance,
            "noise_if_optimal": noise_if_optimal,
            "removal": _variance_without_each(linear, V) / variance - 1,
            "removal_if_optimal": removal_if_optimal,
            "weight": _slope_in_weights(linear, V) * linear.weighting.diagonal[used] / variance,
        }


def _slope_in_weights(linear: Linearisation, V: Array) -> Array:
    """dΣ/dW_kk = 2 (G'WG)⁻¹ G_k' (MVΛ')_k, with M = I - GΛ."""
    used = linear.weighting.used
    G, L, T = linear.G[used], linear.sensitivity[:, used], linear.factors[0]
    VL = V @ L.T
    return 2 * (T @ (G @ T).T) * (VL - G @ (L @ VL)).T


def _variance_without_each(linear: Linearisation, V: Array) -> Array:
    """Σ when row and column k of W are set to zero, for each k; NaN where that loses the parameter."""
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

    variances = np.empty((len(T), len(V)))
    regular = np.linalg.eigvalsh(bread).min(axis=1, initial=1.0) > 1e-4
    half = T @ np.linalg.inv(bread[regular])
    variances[:, regular] = np.sum(half @ meat[regular] * half, axis=2).T
    # Where the moment is (nearly) indispensable the update loses its digits, so those few are done afresh.
    for k in np.flatnonzero(~regular):
        others = used & (np.arange(len(used)) != np.flatnonzero(used)[k])
        without = replace(linear, weighting=replace(weighting, used=others, root=np.delete(root, k, axis=-1)))
        L = without.sensitivity[:, used]
        variances[:, k] = np.where(without.unidentified, np.nan, np.sum(L @ V * L, axis=1))
    return variances


def _under_optimal_weights(G: Array, Z: Array, own: Array, factors: Spectrum) -> tuple[Array, Array]:
    """The measures of noise and of removal, had the weighting been V⁻¹. Z spans the identified directions."""
    if not factors.sd.all() or factors.rank < Z.shape[1]:
        return np.full((len(Z), len(G)), np.nan), np.full((len(Z), len(G)), np.nan)
    P = factors.inverse_root
    Q, T = orthonormalised(P @ G @ Z)
    L = Z @ T @ (Q.T @ P)
    variance = np.sum((Z @ T) ** 2, axis=1)[:, None]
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
