"""The dynamic choice of where to live (S.4).

Location 0 is outside the city. A household's state is last year's location o and its tenure τ there, 0 low or 1 high.
It chooses a destination d under logit shocks. Arrays are indexed [o, τ, d], after the year t where there is one.
"""

import numpy as np
from numpy.typing import NDArray

from estimation import Infeasible

Array = NDArray[np.float64]

P_TENURE = 0.3  # a stayer's yearly chance of reaching high tenure. Not printed; from the authors' code


class NotConverged(Infeasible):
    """A solver gave up. The point cannot be used, though a solution may exist there."""


def high_tenure(places: int) -> Array:
    """up[o, τ, d]: the chance of ending the year with high tenure, which is lost on moving."""
    return np.eye(places)[:, None, :] * np.array([P_TENURE, 1.0])[:, None]


def moving_costs(dist: Array, fixed: float, per_distance: float, outside: float) -> Array:
    """MC[o, d], as a (negative) utility, from the distances between inner locations."""
    MC = np.full((len(dist) + 1, len(dist) + 1), outside, dtype=float)
    MC[1:, 1:] = fixed + per_distance * dist
    np.fill_diagonal(MC, 0.0)
    return MC


def bellman(f: Array, MC: Array, up: Array, delta: float, beta: float, V_next: Array) -> tuple[Array, Array]:
    """Values V[o, τ] and log choice probabilities, by (4) and (13), given flow utilities f[d]."""
    w = f + MC[:, None, :] + delta * up + beta * ((1 - up) * V_next[:, 0] + up * V_next[:, 1])
    best = w.max(axis=2)
    V = best + np.log(np.exp(w - best[:, :, None]).sum(axis=2))
    return V, w - V[:, :, None]


def log_choice_probabilities(f: Array, MC: Array, delta: float, beta: float) -> Array:
    """log P[t, o, τ, d] for households who foresee f[t, d], and expect its last year to last for ever."""
    up = high_tenure(len(MC))
    V = np.zeros((len(MC), 2))
    for _ in range(10_000):  # (12). Choices depend on differences of V, which settle far sooner than its level
        V_new, _ = bellman(f[-1], MC, up, delta, beta, V)
        V_new -= V_new[0, 0]
        change, V = np.abs(V_new - V).max(), V_new
        if change < 1e-13:
            break
    else:
        raise NotConverged(f"The solver did not converge: the last year's values still change by {change:.1e}.")
    log_P = np.empty((len(f), *up.shape))
    for t in reversed(range(len(f))):
        V, log_P[t] = bellman(f[t], MC, up, delta, beta, V)
    return log_P
