"""Corbae, Glover and Nattinger, "Equilibrium Evictions" (August 2024): directed search for rentals, with eviction.

Each function here is a model: it maps parameters to named numbers, and a parameter left out takes its published value.
Read the blocks in this order: parameters, renters, landlords, leases, equilibrium, measures; then planner and crisis.
"""

import math
from collections.abc import Mapping

from estimation import Infeasible

from . import crisis, measures
from .equilibrium import solve_equilibrium
from .parameters import read
from .planner import solve_planner
from .renters import renter_types

__all__ = ["allocation", "crisis_outcomes", "efficiency", "moments"]


def moments(params: Mapping[str, float], allow_exclusion: bool = False) -> dict[str, float]:
    """The eight moments of Table 8, and the outcomes by which policies are judged.

    Some moments do not exist where a type is shut out of the market, so such a point is infeasible. For a policy that
    may shut a type out, pass `allow_exclusion`: those moments are then NaN and the rest are reported.
    """
    p = read(params)
    base = solve_equilibrium(p, renter_types(p))
    try:
        measures.require_both_types(base)
    except Infeasible:
        if not allow_exclusion:
            raise
        return {"spillover": math.nan, "supply_elasticity": math.nan, **measures.cross_section(p, base)}
    control = measures.rent_control(p, base)
    if math.isnan(control["v_c"]) and not allow_exclusion:
        raise Infeasible("Nobody under rent control is housed, so the spillover cannot be measured.")
    return {
        "spillover": control["spillover"],
        "supply_elasticity": measures.supply_elasticity(p, base),
        **measures.cross_section(p, base),
    }


def allocation(params: Mapping[str, float]) -> dict[str, float]:
    """The equilibrium in full (Tables 10, 11 and 14), whether or not every market is open."""
    p = read(params)
    base = solve_equilibrium(p, renter_types(p))
    table = measures.cross_section(p, base) | measures.allocation(p, base)
    both_housed = all(market.housed > 0 for market in base.markets)
    control = measures.rent_control(p, base) if both_housed else {}
    return table | {f"rent_control[{name}]": control.get(name, math.nan) for name in ("Q", "v_0", "v_u", "v_c")}


def efficiency(params: Mapping[str, float]) -> dict[str, float]:
    """The planner's allocation (Table 12), and the market's shortfall from it in percent (Table 13; eqs. 44-45)."""
    p = read(params)
    plan, base = solve_planner(p), solve_equilibrium(p, renter_types(p))
    W = measures.cross_section(p, base)["surplus"]
    W_at_planner_q = W + base.Q * (math.exp(p.eta * plan.Q) - base.E) / (1 - p.beta)
    return {
        "planner_total_quality": plan.Q,
        "planner_quality": plan.q,
        "planner_finding_rate": plan.phi,
        "planner_housed_share": plan.housed,
        "planner_surplus": plan.surplus,
        "loss_baseline_q": 100 * (measures.ratio(W, plan.surplus) - 1),
        "loss_planner_q": 100 * (measures.ratio(W_at_planner_q, plan.surplus) - 1),
    }


def crisis_outcomes(params: Mapping[str, float]) -> dict[str, float]:
    """Leases and welfare when crises can happen (Tables 16 and 17), and the low type's path through one.

    `housed_low[t]` is relative to its starting level. Month 0 is the onset, 1 to 3 the crisis, and the rest are normal.
    """
    p = read(params)
    Q, markets = crisis.solve_with_crises(p)
    table = {"total_quality": Q}
    for name, market in zip(measures.TYPES, markets, strict=True):
        table[f"mean_value_{name}"] = market.mean_value(math.exp(p.eta * Q), crisis.NORMAL)
        table[f"onset_value_{name}"] = market.mean_value(math.exp(p.eta * Q), crisis.ONSET)
        for times, a in [("normal", crisis.NORMAL), ("crisis", crisis.CRISIS)]:
            for e in (1, 0):
                lease = market.leases[2 * a + e]
                terms = measures.lease_terms(lease.r, lease.q, lease.phi)
                table |= {f"{term}[{times},{name},{e}]": value for term, value in terms.items()}
    before, *path = markets[0].housed_path([crisis.NORMAL, crisis.ONSET] + 3 * [crisis.CRISIS] + 21 * [crisis.NORMAL])
    return table | {f"housed_low[{t}]": measures.ratio(housed, before) for t, housed in enumerate(path)}
