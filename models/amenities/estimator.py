"""The two-step estimator of demand (S.4.0.1 to S.4.0.3), and its Monte Carlo study (Tables 4 and 5).

Two households that move to the same place next year face the same future from then on. So the odds of choosing j over
the outside today, corrected by the chances of that common move, are linear in θ, and no value function is needed.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .households import Array, NotConverged, high_tenure
from .inputs import check_choice, complete, count_households
from .simulation import BETA, STATES, TABLE_3, Economy, J, T, draw_economy, draw_panel, true_log_probabilities

FIRST_STAGES = ("true", "logit", "frequency")


def monte_carlo(
    params: Mapping[str, float], seed: int = 0, fe: str = "two_way", xi: str = "endogenous", households: int = 50_000
) -> dict[str, float]:
    """One replication: simulate at `params`, and estimate them with each first stage, as `logit_rent_coef` and so on.

    `fe` is `two_way` (Table 4) or `location` (Table 5). `xi`, the unobserved quality of a location, is `zero`,
    `exogenous` or `endogenous`.
    """
    economy, log_P, counts = simulate(complete(params, TABLE_3), seed, fe, xi, households)
    estimates: dict[str, float] = {}
    for ccp in FIRST_STAGES:
        A, b = second_stage(economy, first_stage(ccp, log_P, counts), fe)
        estimates |= by_parameter(ccp, np.linalg.solve(A, b))
    return estimates


def gmm_moments(
    params: Mapping[str, float],
    seed: int = 0,
    fe: str = "two_way",
    xi: str = "endogenous",
    households: int = 50_000,
    ccp: str = "logit",
) -> dict[str, float]:
    """The moments g = b - Aθ of (9) at `params`, in one panel simulated at Table 3's values. Their targets are zero.

    The root A⁻¹b comes along as `closed_form_rent_coef` and so on, to hold a search against.
    """
    check_choice("ccp", ccp, FIRST_STAGES)
    A, b = _system(seed, fe, xi, households, ccp)
    theta = np.array(list(complete(params, TABLE_3).values()))
    return by_parameter("gmm", b - A @ theta) | by_parameter("closed_form", np.linalg.solve(A, b))


@lru_cache(maxsize=16)
def _system(seed: int, fe: str, xi: str, households: int, ccp: str) -> tuple[Array, Array]:
    economy, log_P, counts = simulate(TABLE_3, seed, fe, xi, households)
    return second_stage(economy, first_stage(ccp, log_P, counts), fe)


def simulate(theta: Mapping[str, float], seed: int, fe: str, xi: str, households: int) -> tuple[Economy, Array, Array]:
    check_choice("fe", fe, ("two_way", "location"))
    check_choice("xi", xi, ("zero", "exogenous", "endogenous"))
    rng = np.random.default_rng(seed)
    economy = draw_economy(rng, fe, xi)
    log_P = true_log_probabilities(economy, theta)
    return economy, log_P, draw_panel(rng, np.exp(log_P), count_households(households, multiple_of=STATES))


def by_parameter(prefix: str, values: NDArray[np.floating]) -> dict[str, float]:
    return {f"{prefix}_{name}": value for name, value in zip(TABLE_3, values.tolist(), strict=True)}


def first_stage(ccp: str, true_log_P: Array, counts: Array) -> Array:
    """Estimated log P[t, o, τ, d] (S.4.0.2)."""
    if ccp == "true":
        return true_log_P
    if ccp == "logit":
        return np.log(fit_logit(counts))
    filled = np.where(counts > 0, counts, 1e-6)  # as in the authors' code; the text says a probability of 1e-5
    return np.log(filled / filled.sum(axis=3, keepdims=True))


def fit_logit(counts: Array) -> Array:
    """Maximum likelihood for a logit with origin, year and tenure effects for each destination.

    At the maximum, fitted and observed counts agree on those three margins, so rescaling to each in turn finds it.
    """
    present = counts.sum(axis=3, keepdims=True)
    margins = {axes: np.maximum(counts.sum(axis=axes, keepdims=True), 1e-9) for axes in [(0, 2), (1, 2), (0, 1)]}
    P = np.full(counts.shape, 1 / counts.shape[3])
    for _ in range(2000):
        gap = 0.0
        for axes, observed in margins.items():
            ratio = observed / (present * P).sum(axis=axes, keepdims=True)
            P *= ratio
            P /= P.sum(axis=3, keepdims=True)
            gap = np.maximum(gap, np.abs(ratio - 1).max())
        if gap < 1e-9:
            return P
    raise NotConverged(f"The first-stage logit did not converge: a margin is off by {gap:.1e}. Add households.")


def second_stage(economy: Economy, log_P: Array, fe: str) -> tuple[Array, Array]:
    """A = Z'X/n and b = Z'y/n for the last equation of S.4.0.1.

    It has a row for each year t < T, location j, state (o, τ) and renewal move r ≠ j: 248,400 in all. Of the regressors
    only distance varies with r, so the rows are averaged over r, and the variation within r is added back at the end.
    """
    up = high_tenure(J + 1)
    up_j, up_0 = np.moveaxis(up[:, :, 1:], 2, 0), up[:, :, 0]  # [j, o, τ] and [o, τ]

    def renewal_gap(weights: Array) -> Array:
        """Σ_r weights[j, r] (L(j) - L(0)), where L(d) is next year's expected log chance of moving from d to r."""
        from_j = np.einsum("tjsr,jr->stj", log_P[1:, 1:, :, 1:], weights)[..., None, None]
        from_0 = np.einsum("tsr,jr->stj", log_P[1:, 0, :, 1:], weights)[..., None, None]
        return (1 - up_j) * from_j[0] + up_j * from_j[1] - (1 - up_0) * from_0[0] - up_0 * from_0[1]

    average = (1 - np.eye(J)) / (J - 1)
    mean_dist = (average * economy.dist).sum(axis=1, keepdims=True)
    log_odds = np.moveaxis(log_P[:-1, :, :, 1:] - log_P[:-1, :, :, :1], 3, 1)
    y = log_odds + BETA * renewal_gap(average)  # [t, j, o, τ]

    inner_move = np.column_stack([np.zeros(J), 1 - np.eye(J)])  # [j, o]
    X = np.empty((T - 1, J, J + 1, 2, 7))
    X[..., :3] = economy.log_x[:-1, :, None, None]
    X[..., 3] = (inner_move + BETA)[:, :, None]
    X[..., 4] = (np.column_stack([np.zeros(J), economy.dist.T]) + BETA * mean_dist)[:, :, None]
    X[..., 5] = (np.where(np.arange(J + 1) == 0, 1, -1) - BETA)[:, None]
    X[..., 6] = up_j - up_0
    Z = X.copy()
    Z[..., :3] = economy.log_z[:-1, :, None, None]
    Zt = net_of_fixed_effects(Z.reshape(T - 1, J, STATES, 7), fe).reshape(-1, 7).T
    A, b = Zt @ X.reshape(-1, 7) / y.size, Zt @ y.ravel() / y.size

    deviation = BETA * (economy.dist - mean_dist)
    A[4, 4] += (average * deviation**2).sum() / J
    b[4] += BETA * renewal_gap(average * deviation).mean()
    return A, b


def net_of_fixed_effects(Z: Array, fe: str) -> Array:
    """Z[t, j, state, column] less its projection on the dummies, as in (11)."""
    means = np.einsum("tjsc->tjc", Z)[:, :, None] / Z.shape[2]
    by_location = means.mean(axis=0)
    if fe == "two_way":
        return Z - (by_location + means.mean(axis=1, keepdims=True) - by_location.mean(axis=0))
    by_location[-1] = 0.0  # λ_J is normalised to zero, and there is no constant
    return Z - by_location
