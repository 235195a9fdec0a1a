"""The data of the Monte Carlo study (S.4.1, Table 3): a random economy, and a panel of households in it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .households import P_TENURE, Array, log_choice_probabilities, moving_costs

J, T = 24, 10  # inner locations, years
STATES = 2 * (J + 1)
BETA = 0.9  # not printed; from the authors' code
TABLE_3 = {
    "rent_coef": -0.05,  # α
    "amenity_coef_1": 0.1,  # β_1
    "amenity_coef_2": 0.1,  # β_2
    "move_fixed": -0.0025,  # γ_0
    "move_distance": -0.0025,  # γ_1
    "move_outside": -0.5,  # γ_2
    "tenure_bonus": 0.1,  # δ
}


class Economy(NamedTuple):
    log_x: Array  # rent and the two amenities [t, j, 3]
    log_z: Array  # their exogenous parts, which are the instruments [t, j, 3]
    unobserved: Array  # ξ_tj + λ_j + η_t
    dist: Array  # [j, j]


def draw_economy(rng: np.random.Generator, fe: str, xi: str) -> Economy:
    """Every design consumes the same random numbers, so one seed gives comparable economies."""
    u, v = rng.normal(0, 0.05, (2, T, J))
    u *= xi != "zero"
    v *= xi == "endogenous"
    z = rng.lognormal([0.5, 1.5, 1.5], [0.1, 0.5, 0.5], (T, J, 3))
    x = 0.75 * z + 0.25 * v[:, :, None] if xi == "endogenous" else z
    location_effect = np.append(rng.normal(0, 0.1, J - 1), 0.0)
    year_effect = rng.normal(0, 0.1, (T, 1)) * (fe == "two_way")
    D = rng.lognormal(1, 0.5, (J, J))
    dist = D.T @ D  # as in the authors' code; Table 3 prints D itself
    np.fill_diagonal(dist, 0.0)
    return Economy(np.log(x), np.log(z), u + v + location_effect + year_effect, dist)


def true_log_probabilities(economy: Economy, theta: Mapping[str, float]) -> Array:
    """log P[t, o, τ, d] when tastes are θ."""
    f = np.zeros((T, J + 1))
    f[:, 1:] = economy.log_x @ [theta["rent_coef"], theta["amenity_coef_1"], theta["amenity_coef_2"]]
    f[:, 1:] += economy.unobserved
    MC = moving_costs(economy.dist, theta["move_fixed"], theta["move_distance"], theta["move_outside"])
    return log_choice_probabilities(f, MC, theta["tenure_bonus"], BETA)


def draw_panel(rng: np.random.Generator, P: Array, households: int) -> Array:
    """Counts c[t, o, τ, d] of households that start spread evenly over the states."""
    counts = np.empty(P.shape, dtype=np.int64)
    present = np.full((J + 1, 2), households // STATES)
    for t in range(T):
        counts[t] = rng.multinomial(present, P[t])
        low_stayers, high_stayers = counts[t].diagonal(axis1=0, axis2=2)
        high = high_stayers + rng.binomial(low_stayers, P_TENURE)
        present = np.column_stack([counts[t].sum(axis=(0, 1)) - high, high])
    return counts.astype(float)
