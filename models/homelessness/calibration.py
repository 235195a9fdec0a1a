"""From a city's data and three elasticities to the constants of the model.

The paper's taste and cost constants (D_hk, U_0h, C_kk', K_kk') are whatever makes the reference shares hold at the
reference prices, so they cancel once the model is written in deviations from that point. What is left is α and φ. The
paper prints no rule for either: the two below were chosen because they reproduce its tables.
"""

from collections.abc import Mapping
from difflib import get_close_matches
from functools import lru_cache
from math import isfinite
from typing import NamedTuple

import numpy as np

from estimation import Infeasible, InputError

from .cities import Array, City, stand_in_table

DEFAULTS = {
    "demand_elasticity": -0.67,
    "supply_elasticity": 0.50,
    "land_supply_elasticity": 0.05,  # INFERRED from San Francisco's Table 4; the text implies 0.50
    "interest_rate": 0.08,
    "value_to_rent": 220971 / 10946,  # STAND-IN for asset values: San Francisco's building cost over its top rent
    "land_value": 0.0,  # STAND-IN
    "sorting_exponent": 1.0,  # of the stand-in table; unused where the city's own is known
}
ALPHAS = [f"alpha_{h}" for h in range(1, 6)]  # each, if given, replaces the value that the elasticities imply
PHIS = [f"phi_{k}" for k in range(5)]
NAMES = [*DEFAULTS, *ALPHAS, *PHIS]

NEXT = np.array([4, 0, 1, 2, 3])  # what a unit of type k becomes: land is built on, housing filters down to land


class Market(NamedTuple):
    """A calibrated city. Arrays over k include land, k = 0."""

    P_ref: Array  # reference choice shares [h, k]
    Q_ref: Array  # reference conversion rates [k]
    R_ref: Array  # reference rents [k]
    Y: Array  # incomes [h]
    n: Array  # households [h]
    alpha: Array  # marginal utility of income [h]
    phi: Array  # inverse dispersion of owners' costs [k]
    r: float
    L: float


def complete(params: Mapping[str, float]) -> dict[str, float]:
    """The given parameters over the defaults, checked."""
    for name, value in params.items():
        if name not in NAMES:
            nearest = get_close_matches(name, NAMES, n=1, cutoff=0)[0]
            raise InputError(f"The homelessness model has no parameter '{name}'. Did you mean '{nearest}'?")
        if not isfinite(value):
            raise InputError(f"Parameter '{name}' is {value}. Give it a finite value.")
        if name == "demand_elasticity":
            if value >= 0:
                raise Infeasible(f"Demand must slope down, but demand_elasticity is {value:g}.")
        elif name in ("land_value", "sorting_exponent"):
            if value < 0:
                raise Infeasible(f"{name} cannot be negative, but is {value:g}.")
        elif value <= 0:
            raise Infeasible(f"{name} must be positive, but is {value:g}.")
    return {**DEFAULTS, **params}


def calibrate(city: City, params: Mapping[str, float], baseline: str) -> tuple[Market, Array, Array]:
    """The market, with its demand elasticities [h] and supply elasticities [k] at the reference point."""
    if baseline not in ("published", "exact"):
        raise InputError(f"Option 'baseline' is {baseline!r}. Choose 'published' or 'exact'.")
    p = complete(params)
    r = float(p["interest_rate"])
    P, Q, R, Y, n, D = reference_point(city, p["sorting_exponent"], baseline)
    V = p["value_to_rent"] * R
    V[0] = p["land_value"]
    E = Q * (1 - Q) * (V + V[NEXT]) / (1 + r)  # the supply elasticity per unit of φ_k
    supply = [p["land_supply_elasticity"], *4 * [p["supply_elasticity"]]]
    alpha = np.array([p.get(name, -p["demand_elasticity"] / D[h]) for h, name in enumerate(ALPHAS)], dtype=float)
    phi = np.array([p.get(name, supply[k] / E[k]) for k, name in enumerate(PHIS)], dtype=float)
    return Market(P, Q, R, Y, n, alpha, phi, r, float(city.land)), -alpha * D, phi * E


@lru_cache(maxsize=64)
def reference_point(city: City, sorting_exponent: float, baseline: str) -> tuple[Array, ...]:
    """What no elasticity affects: P°, Q°, R, Y, n, and D_h, the demand elasticity per unit of α_h."""
    M = stand_in_table(city.households, city.homeless, sorting_exponent) if city.table is None else city.table
    P = M / M.sum(axis=1, keepdims=True)
    R, Y = np.array((0, *city.rents), dtype=float), np.array(city.incomes, dtype=float)
    n = np.array(city.group_sizes or 5 * [city.households / 5])
    return P, conversion_rates(city, n @ P, baseline), R, Y, n, (P * (1 - P)) @ R


def conversion_rates(city: City, demand: Array, baseline: str) -> Array:
    """The share of each stock that converts in a year, at the reference prices."""
    rho = city.demolition_rate
    if baseline == "published":
        # Section 2.2. Unequal stocks convert at equal rates, so the data are not an equilibrium and rents will move.
        return np.array([rho / 2, rho, rho, rho, rho])
    S = np.array([city.land - demand[1:].sum(), *demand[1:]])
    if S.min() <= rho * S[1]:
        stock = f"quality {S.argmin()}" if S.argmin() else "vacant land"
        raise Infeasible(
            f"The data cannot be stationary: {rho * S[1]:,.0f} units are demolished a year, but there are only "
            f"{S.min():,.0f} of {stock} to pass that flow on."
        )
    return rho * S[1] / S
