"""Inference that holds however the targets are correlated (Cocci and Plagborg-Møller, arXiv:2109.08109)."""

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from estimation.arrays import Array
from estimation.inference.analysis import Analysis
from estimation.limits import MAX_MATRIX_MOMENTS
from estimation.result_types import Record

LARGEST_SELECTION = 10**6  # entries of the linear programme


def worst_case_findings(analysis: Analysis) -> Record:
    """For targets whose correlations are not known, and that outnumber the parameters."""
    if analysis.covariance is not None or analysis.j_test is None:
        return {}
    linear, counted, q = analysis.loose, analysis.loose.counted, len(analysis.inherited.names)
    se = np.nan_to_num(analysis.inputs.largest_se)
    G = np.block([[linear.G[counted], analysis.D[counted]], [np.zeros((q, analysis.n)), np.eye(q)]])
    kept, found = np.append(counted, np.ones(q, bool)), Record()
    if (test := _test(analysis)) is not None:
        found["worst_case_j_test"] = {"statistic": test[0], "dof": 1, "p_value": test[1]}
    if G.size * analysis.k <= LARGEST_SELECTION and len(known := np.flatnonzero(analysis.se[: analysis.k] > 0)):
        Z = linalg.block_diag(linear.directions.seen, np.eye(q))
        loadings = _efficient_loadings(G @ Z, se[kept], analysis.H[known] @ Z)
        estimates = analysis.estimates[known] - loadings[:, : counted.sum()] @ analysis.gaps[counted]
        shares, targets = np.abs(loadings) * se[kept], analysis.objective.targeted_names
        found["efficient_selection"] = {
            analysis.names[j]: {
                "estimate": float(estimate),
                "se": float(own.sum()),
                "targets": [name for name, share in zip(targets, own, strict=False) if share > 1e-7 * own.sum()],
            }
            for j, estimate, own in zip(known.tolist(), estimates, shares, strict=True)
            if np.isfinite(estimate)
        } or None
    return found


def _test(analysis: Analysis) -> tuple[float, float] | None:
    """The gaps that the estimate leaves are (GΛ - I) times the targets' errors, and more for inherited parameters."""
    linear, counted, se = analysis.tested, analysis.tested.counted, np.nan_to_num(analysis.inputs.largest_se)
    if (np.count_nonzero(counted) > MAX_MATRIX_MOMENTS) or not linear.weighting.used.any():
        return None
    G = np.where(counted[:, None], linear.G, 0.0)
    moves = np.hstack([np.eye(len(counted)), np.where(counted[:, None], analysis.D, 0.0)]) * se
    left = linear.weighting.residuals((moves - G @ (linear.sensitivity @ moves)).T).T
    return _overidentification(linear.weighting.residuals(analysis.gaps + G @ linear.step(analysis.gaps)), left)


def _overidentification(residuals: Array, loadings: Array) -> tuple[float, float] | None:
    """The loss over the largest mean that any correlations could give it, and the p-value of that as a χ² on 1.

    That is an upper bound if it is under 0.215. The weighted `residuals` are `loadings` times inputs of unit variance.
    None if the loss cannot vary.
    """
    if not (largest := _largest_mean(loadings)) > 0:
        return None
    statistic = float(residuals @ residuals) / largest
    return statistic, float(chdtrc(1, statistic))


def _largest_mean(B: Array) -> float:
    """The most that tr(B C B') can be for a correlation matrix C = UU'.

    That is convex in U, so each step of U <- B'BU, with the rows scaled to length one, raises it. With this many
    columns in U, a local maximum is as a rule the global one (Boumal, Voroninski and Bandeira, 2016).
    """
    B = B[:, B.any(axis=0)]
    U = np.random.default_rng(0).standard_normal((B.shape[1], int(np.sqrt(2 * B.shape[1])) + 2))
    mean = 0.0
    for _ in range(2000 if B.size else 0):
        U /= np.maximum(np.linalg.norm(U, axis=1, keepdims=True), np.finfo(float).tiny)
        moved = B @ U
        before, mean = mean, float(np.sum(moved**2))
        if mean - before <= 1e-10 * mean:
            break
        U = B.T @ moved
    return mean


def _efficient_loadings(G: Array, se: Array, wanted: Array) -> Array:
    """For each row h of `wanted`, the l with G'l = h whose worst-case error, the sum of |l| se, is least.

    It is a linear programme, and its answer uses no more targets than there are parameters. NaN if it has none.
    """
    from scipy import optimize, sparse

    units = np.where(se > 0, se, np.linalg.norm(G, axis=1) + np.finfo(float).tiny)
    sizes = np.linalg.norm(G / units[:, None], axis=0)
    A, b = (G / units[:, None] / sizes).T, wanted / sizes
    lengths = np.linalg.norm(b, axis=1, keepdims=True)
    joint = sparse.block_diag([np.hstack([A, -A])] * len(b))
    found = optimize.linprog(np.tile(se > 0, 2 * len(b)), A_eq=joint, b_eq=(b / lengths).ravel())
    if found.status != 0:
        return np.full((len(b), len(G)), np.nan)
    up, down = np.moveaxis(found.x.reshape(len(b), 2, -1), 1, 0)
    loadings: Array = (up - down) * lengths / units
    return loadings
