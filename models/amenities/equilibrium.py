"""The stationary equilibrium of the city (S.5): households sort, rents clear, and amenities enter freely.

S.5.2 solves for values and rents in full before each step in amenities. Here one loop moves all three, which reaches
the same point sooner. Arrays over o include the outside, o = 0; arrays over j do not. The kernels
share a file because numba's cache does not notice edits to a callee in another one.
"""

from collections.abc import Mapping
from math import exp, inf, log
from typing import NamedTuple

import numpy as np
from numba import njit

from estimation import Infeasible

from . import city
from .households import P_TENURE, Array, NotConverged, moving_costs

TOLERANCE = 1e-10
# (step in rents, step in amenities, passes allowed), where a step of 1 closes one location's gap. Strong tastes for
# amenities make the long steps cycle. The short ones let values and rents settle in between, as S.5.2 does.
SCHEDULES = ((1.4, 0.5, 2_000), (0.7, 0.05, 20_000))


class Households(NamedTuple):
    appeal: Array  # exogenous utility [k, j]
    rent_coef: float
    tastes: Array  # for log amenities [k, s]
    exp_MC: Array  # exp(MC[o, d]), but zero for d = o
    delta: float
    beta: float
    p: float


class Markets(NamedTuple):
    housing_spending: Array  # by all households of a type, wherever they live [k]
    amenity_spending: Array  # the same [k, s]
    tourist_spending: Array  # [s]
    entry_cost: Array  # [s]
    floor_space: Array  # [j]
    str_revenue: Array  # after tax [j]
    landlord_slope: float
    str_allowed: bool


class State(NamedTuple):
    """An equilibrium, or a guess at one."""

    log_R: Array  # rents [j]
    log_a: Array  # amenities [j, s]
    S: Array  # share of floor space let short-term [j]
    V: Array  # values [k, o, τ]
    n: Array  # exp(f_d + β V(d, 0)): the pull of a destination on movers [k, d]
    G: Array  # Σ_{d≠o} exp(MC(o, d)) n_d: the value of moving away, exponentiated [k, o]
    stay: Array  # P(o | o, τ) [k, o, τ]
    pi: Array  # stationary distribution of each type [k, o, τ]


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def sort_households(households: Households, state: State) -> float:
    """Improve the values at the current rents and amenities, find where that leaves people, and return the change."""
    appeal, rent_coef, tastes, exp_MC, delta, beta, p = households
    log_R, log_a, _, V, n, G, stay, pi = state
    types, places = n.shape
    change = 0.0
    for k in range(types):
        # (12), by a Newton step on the two values of each location with the option of moving held fixed.
        for o in range(places):
            f = 0.0
            if o > 0:
                j = o - 1
                f = appeal[k, j] + rent_coef * log_R[j] + tastes[k, 0] * log_a[j, 0] + tastes[k, 1] * log_a[j, 1]
            V0, V1, move = V[k, o, 0], V[k, o, 1], G[k, o]
            w0, w1 = exp(f + delta * p + beta * ((1 - p) * V0 + p * V1)), exp(f + delta + beta * V1)
            stay0, stay1 = w0 / (w0 + move), w1 / (w1 + move)
            dV1 = (log(w1 + move) - V1) / (1 - beta * stay1)
            dV0 = (log(w0 + move) - V0 + beta * stay0 * p * dV1) / (1 - beta * stay0 * (1 - p))
            V[k, o, 0], V[k, o, 1] = V0 + dV0, V1 + dV1
            change += dV0**2 + dV1**2
            n[k, o] = exp(f + beta * (V0 + dV0))
            stay[k, o, 0], stay[k, o, 1] = w0, w1  # the next loop turns these into probabilities

        # Moving costs are symmetric, so the yearly flow from o to d is proportional to n_o exp(MC) n_d.
        total = 0.0
        for o in range(places):
            move = 0.0
            for d in range(places):
                move += exp_MC[o, d] * n[k, d]
            w0, w1 = stay[k, o, 0], stay[k, o, 1]
            stay0 = w0 / (w0 + move)
            G[k, o], stay[k, o, 0], stay[k, o, 1] = move, stay0, w1 / (w1 + move)
            pi[k, o, 0] = n[k, o] * move / (1 - (1 - p) * stay0)
            pi[k, o, 1] = pi[k, o, 0] * p * stay0 * (w1 + move) / move
            total += pi[k, o, 0] + pi[k, o, 1]
        for o in range(places):
            pi[k, o, 0] /= total
            pi[k, o, 1] /= total
    return change


@njit(cache=True, error_model="numpy")
def adjust_markets(markets: Markets, state: State, response: float, rent_step: float, amenity_step: float) -> float:
    """Move rents towards clearing and amenities towards free entry, and return the sum of squared log gaps.

    `response` is the elasticity of one location's population to its own rent, as a positive number.
    """
    housing_spending, amenity_spending, tourist_spending, F, H, str_revenue, slope, str_allowed = markets
    log_R, log_a, S, pi = state.log_R, state.log_a, state.S, state.pi
    gaps = mean_excess = outside = 0.0
    for j in range(len(H)):
        R = exp(log_R[j])
        S[j] = 1 / (1 + exp(3 - slope * (str_revenue[j] - R))) if str_allowed else 0.0
        demand = 0.0
        for k in range(len(pi)):
            demand += (pi[k, j + 1, 0] + pi[k, j + 1, 1]) * housing_spending[k] / R
        excess = log(demand / ((1 - S[j]) * H[j]))
        log_R[j] += rent_step * excess / (1 + response)
        mean_excess += excess / len(H)
        gaps += excess**2
        for s in range(len(F) if amenity_step > 0 else 0):
            sales = tourist_spending[s] * S[j] * H[j]
            for k in range(len(pi)):
                sales += (pi[k, j + 1, 0] + pi[k, j + 1, 1]) * amenity_spending[k, s]
            shortage = log(sales / F[s]) - log_a[j, s]
            log_a[j, s] += amenity_step * shortage
            gaps += shortage**2

    # A rise in all rents drives people only to the outside, so it takes a longer step to clear the city as a whole.
    for k in range(len(pi)):
        outside += (pi[k, 0, 0] + pi[k, 0, 1]) / len(pi)
    for j in range(len(H)):
        log_R[j] += rent_step * mean_excess * (1 / (1 + outside * response) - 1 / (1 + response)) / 2
    return gaps


@njit(cache=True)
def iterate(fields: tuple[tuple, tuple, tuple], rent_step: float, amenity_step: float, passes: int) -> float:
    """Update the state in place until it settles, and return its distance from equilibrium."""
    households, markets, state = Households(*fields[0]), Markets(*fields[1]), State(*fields[2])
    # A lasting rise in one rent weighs 1/(1 - β) on both arrivals and departures.
    response = -2 * households.rent_coef / (1 - households.beta)
    gap = inf
    for _ in range(passes):
        change = sort_households(households, state)
        gap = (change + adjust_markets(markets, state, response, rent_step, amenity_step)) ** 0.5
        if not TOLERANCE < gap < inf:
            break
    return gap


def primitives(params: Mapping[str, float], str_allowed: bool) -> tuple[Households, Markets]:
    if params["rent_coef"] >= 0:
        raise Infeasible(f"Households must dislike rent, but rent_coef is {params['rent_coef']:g}.")
    scale = params["move_scale"]
    MC = moving_costs(city.DISTANCE, params["move_fixed"], params["move_distance"], params["move_outside"])
    exp_MC = np.exp(scale * MC)
    np.fill_diagonal(exp_MC, 0.0)
    tastes = city.TASTE_WEIGHTS * (params["leisure_taste"], params["family_taste"])
    income = city.MASS * city.INCOME
    return (
        Households(
            city.APPEAL, params["rent_coef"], tastes, exp_MC, scale * params["tenure_bonus"], city.BETA, P_TENURE
        ),
        Markets(
            housing_spending=income * city.HOUSING_SHARE,
            amenity_spending=(income * (1 - city.HOUSING_SHARE))[:, None] * city.AMENITY_SHARES,
            tourist_spending=city.TOURIST_SPENDING,
            entry_cost=city.ENTRY_COST,
            floor_space=city.FLOOR_SPACE,
            str_revenue=(1 - params["str_tax"]) * city.STR_PRICE,
            landlord_slope=params["landlord_slope"],
            str_allowed=bool(str_allowed),
        ),
    )


def equal_start(households: Households) -> State:
    """Every rent and amenity at 1, and every value at 0."""
    types, J = households.appeal.shape
    V, stay, pi = np.zeros((3, types, J + 1, 2))
    n = np.ones((types, J + 1))
    return State(np.zeros(J), np.zeros((J, 2)), np.zeros(J), V, n, n @ households.exp_MC, stay, pi)


def solve(households: Households, markets: Markets, start: State | None = None, endogenous: bool = True) -> State:
    """The equilibrium reached from `start`, which is the selection rule of S.6.2.

    Unless they are `endogenous`, amenities keep their starting values.
    """
    for rent_step, amenity_step, passes in SCHEDULES:
        state = equal_start(households) if start is None else State(*(array.copy() for array in start))
        # Plain tuples: numba dispatches named ones slowly once their package has been imported a second time.
        fields = tuple(households), tuple(markets), tuple(state)
        gap = iterate(fields, rent_step, amenity_step if endogenous else 0.0, passes)
        if gap <= TOLERANCE:
            return state
    raise NotConverged(f"The solver did not converge: the city's equilibrium conditions are still off by {gap:.1e}.")
