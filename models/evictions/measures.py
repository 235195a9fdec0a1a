"""What is measured in an equilibrium: the eight moments of Table 8, and welfare (Appendix D.3)."""

import math

import numpy as np
from scipy.special import expit

from estimation import Infeasible

from .costs import surviving_costs
from .equilibrium import Equilibrium, Market, solve_equilibrium
from .numerics import Array
from .parameters import Parameters

TYPES = ("low", "high")


def require_both_types(base: Equilibrium) -> None:
    for name, market in zip(TYPES, base.markets, strict=True):
        if market.housed == 0:
            raise Infeasible(
                f"The {name} type is never housed: no lease that it can afford and would sign pays a landlord."
            )
        if mean_rent(market) == 0:
            raise Infeasible(f"The {name} type pays no rent, so rents cannot be compared or capped.")


def mean_rent(market: Market) -> float:
    return ratio(market.total("r"), market.housed)


def ratio(numerator: float, denominator: float) -> float:
    """NaN where there is nothing to average over or compare with."""
    return numerator / denominator if denominator else math.nan


def mean_service(equilibrium: Equilibrium, markets: list[Market]) -> float:
    """The mean of q E over the tenants of these markets."""
    return equilibrium.E * ratio(sum(m.total("q") for m in markets), sum(m.housed for m in markets))


def rent_control(p: Parameters, base: Equilibrium) -> dict[str, float]:
    """Hold 40% of each type to 95% of its mean rent. What share of their loss of housing value do the others suffer?"""
    free = [m.group._replace(mu=0.6 * m.group.mu) for m in base.markets]
    held = [m.group._replace(mu=0.4 * m.group.mu).capped(0.95 * mean_rent(m)) for m in base.markets]
    control = solve_equilibrium(p, free + held, near=base)
    v_0 = mean_service(base, base.markets)
    v_u, v_c = mean_service(control, control.markets[:2]), mean_service(control, control.markets[2:])
    return {"spillover": ratio(v_0 - v_u, v_0 - v_c), "Q": control.Q, "v_0": v_0, "v_u": v_u, "v_c": v_c}


def supply_elasticity(p: Parameters, base: Equilibrium) -> float:
    """The response of housing quantity to housing value when everyone is held to 99% of the mean rent (App. D.4)."""

    def quantity_and_value(equilibrium: Equilibrium) -> tuple[float, float]:
        # As printed, this counts the tenants whom landlords wish to keep, whatever lambda is.
        H = sum(float(np.vdot(m.h, expit(m.leases["x"] / p.sigma_f))) for m in equilibrium.markets)
        return H + sum(m.vacancies for m in equilibrium.markets), ratio(equilibrium.Q * equilibrium.E, H)

    capped = solve_equilibrium(p, [m.group.capped(0.99 * mean_rent(m)) for m in base.markets], near=base)
    (quantity, value), (new_quantity, new_value) = quantity_and_value(base), quantity_and_value(capped)
    return ratio(new_quantity / quantity - 1, new_value / value - 1)


def cross_section(p: Parameters, base: Equilibrium) -> dict[str, float]:
    """The six moments that need no second equilibrium, then what policies are judged by. Rates are in percent."""
    low, high = base.markets
    housed, vacancies = low.housed + high.housed, low.vacancies + high.vacancies
    h, x = np.concatenate([low.h, high.h]), np.concatenate([low.leases["x"], high.leases["x"]])
    cost_mean, cost_variance = surviving_costs(p, h, x, p.eviction_allowed) if housed else (math.nan, math.nan)
    price_low, price_high = (ratio(m.total("r"), m.total("q")) for m in base.markets)

    # Eq. 1: housing services, less the cost of running the occupied units and of offering new ones.
    building = sum(float(m.searchers @ (m.leases["phi"] * p.c0 * (m.leases["q"] - p.f_bar) ** 2)) for m in base.markets)
    running = cost_mean * housed if housed else 0.0
    surplus = (base.Q * base.E - running - p.kappa * vacancies - building) / (1 - p.beta)
    earnings = sum(m.group.mu * float(m.group.pi[1]) * m.group.income for m in base.markets) / (1 - p.beta)
    return {
        "vacancy_rate": 100 * ratio(vacancies, vacancies + housed),
        "eviction_rate": 100 * p.eviction_allowed * float(np.vdot(h, expit(-x / p.sigma_f))),
        "rent_burden_high": mean_rent(high) / p.y_high,
        "cost_mean": cost_mean,
        "cost_variance": cost_variance,
        "rent_quality_slope": ratio(price_high, price_low),
        "total_quality": base.Q,
        "housed_share_low": low.housed / low.group.mu,
        "housed_share_high": high.housed / high.group.mu,
        "search_value_low": float(search_value(p, low)[1]),
        "surplus": surplus,
        "welfare": surplus + earnings,
    }


def search_value(p: Parameters, market: Market) -> Array:
    """V when jobless and when employed: the value of being unhoused (eq. 20)."""
    flow = market.leases["g"] + [0.0, market.group.income]
    return np.linalg.solve(np.eye(2) - p.beta * market.group.P, flow)


def lease_terms(r: float, q: float, phi: float) -> dict[str, float]:
    """A closed market has no rent or quality."""
    r, q = (r, q) if phi > 0 else (math.nan, math.nan)
    return {"rent": float(r), "quality": float(q), "finding_rate": float(phi)}


def allocation(p: Parameters, base: Equilibrium) -> dict[str, float]:
    """Tables 10 and 11. In a name's brackets come the type, employment at signing, and employment now (1 or 0)."""
    table: dict[str, float] = {}
    for name, market in zip(TYPES, base.markets, strict=True):
        unhoused = market.group.mu * market.group.pi - market.h.sum(axis=0)
        for j in (1, 0):
            lease = market.leases[j]
            terms = lease_terms(lease["r"], lease["q"], lease["phi"])
            terms |= {"search_gain": float(lease["g"]), "unhoused": float(unhoused[j])}
            table |= {f"{term}[{name},{j}]": value for term, value in terms.items()}
            for e in (1, 0):
                wish = float(expit(-lease["x"][e] / p.sigma_f)) if lease["phi"] > 0 else math.nan
                table[f"wish_to_evict[{name},{j},{e}]"] = wish
                table[f"housed[{name},{j},{e}]"] = float(market.h[j, e])
    paid = sum(float(m.leases["r"] @ m.stay[:, 1]) for m in base.markets)
    table["share_of_rent_paid"] = ratio(paid, sum(m.total("r") for m in base.markets))
    low, high = base.markets
    table["share_of_months_paid"] = ratio(float((low.stay + high.stay)[:, 1].sum()), low.housed + high.housed)
    table["support_tax"] = p.rent_support * float(low.stay[:, 0].sum() / (high.group.mu * high.group.pi[1]))  # eq. 26
    return table
