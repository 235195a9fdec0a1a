"""Guren and McQuade, "How Do Foreclosures Exacerbate Housing Downturns?" (August 2019): housing search with default.

Each function here maps parameters to named numbers, and a parameter left out takes its published value.
Read the blocks in this order: parameters, steady_state, inputs, weeks, values, owners, stocks, downturn, measures.

The downturn's functions share three options.

ltv_shares    seven shares of owners by loan-to-value ratio, or the name of a stand-in (see inputs.py). The paper's
              are proprietary, and THE DEFAULT IS A STAND-IN THAT WAS PARTLY FITTED TO THE PAPER'S OWN OUTPUT.
unemployment  long-term unemployment above its starting level, as fractions, by month: a list, or the path of a table
              with a column `excess_rate`. The default interpolates 13 figures of the U.S. series from August 2008.
variant       `full`, or one with channels shut off (Table 5): `no_rationing` approves every loan, `flag_only` also has
              buyers ignore REO listings, and `no_default` has no liquidity shocks.
"""

import math
from collections.abc import Mapping

import numpy as np

from estimation import Infeasible, InputError

from .city import valuation_fraction_after
from .downturn import Downturn, solve_downturn
from .inputs import Array, Series, Shares, owners_by_ltv, weekly_unemployment
from .measures import summary, weekly_paths
from .parameters import Parameters, read, require_known
from .steady_state import solve_steady_state

__all__ = ["city_moments", "moments", "paths", "steady_state_moments"]

VARIANTS = ("full", "no_rationing", "flag_only", "no_default")


def steady_state_moments(params: Mapping[str, float]) -> dict[str, float]:
    """The four moments of Table 2."""
    p = read(params)
    state = solve_steady_state(p, p.valuation_floor)
    if state.p_n <= 0:
        raise Infeasible("A house is worth less than its upkeep.")
    return {
        "mean_price": state.p_n,
        "reo_discount": 1 - state.p_d / state.p_n,
        "seller_weeks": state.seller_weeks,
        "buyer_weeks": state.buyer_weeks,
    }


def moments(
    params: Mapping[str, float],
    ltv_shares: Shares = "fitted_stand_in",
    unemployment: Series = None,
    variant: str = "full",
) -> dict[str, float]:
    """The national downturn: its four targeted moments, and the others that the paper reports."""
    return summary(_nation(read(params), ltv_shares, unemployment, variant))


def paths(
    params: Mapping[str, float],
    ltv_shares: Shares = "fitted_stand_in",
    unemployment: Series = None,
    variant: str = "full",
) -> dict[str, Array]:
    """The national downturn, week by week."""
    return weekly_paths(_nation(read(params), ltv_shares, unemployment, variant))


def city_moments(
    params: Mapping[str, float],
    city_ltv_shares: Shares,
    ltv_shares: Shares = "fitted_stand_in",
    unemployment: Series = None,
    variant: str = "full",
) -> dict[str, float]:
    """The moments of one city in the national downturn. A cap on completions applies to the city alone.

    It takes two more parameters, which have no defaults: `boom`, the city's log price gain from 2003 to 2006, and
    `unemployment_ratio`, its peak long-term unemployment over the nation's.
    """
    national = dict(params)
    boom, ratio = (float(national.pop(name, math.nan)) for name in ("boom", "unemployment_ratio"))
    if not (math.isfinite(boom) and 0 <= ratio < math.inf):
        raise InputError("A city needs the parameters 'boom', a log price gain, and 'unemployment_ratio', at least 0.")
    p = read(national)
    nation = _nation(p._replace(completion_cap=1.0), ltv_shares, unemployment, variant)
    p = p._replace(
        valuation_fraction=valuation_fraction_after(p, boom), liquidity_scale=ratio * nation.p.liquidity_scale
    )
    shares, shocks = owners_by_ltv(city_ltv_shares), weekly_unemployment(unemployment, int(p.horizon))
    city = solve_downturn(p, shares, shocks, nation.weeks["P"], choosey=variant != "flag_only")
    return summary(city) | {"city_valuation_fraction": p.valuation_fraction}


def _nation(p: Parameters, ltv_shares: Shares, unemployment: Series, variant: str) -> Downturn:
    require_known(variant, VARIANTS, "variant")
    if p.equity_freeze_weeks >= p.horizon:
        raise InputError("The parameter 'horizon' must be well above 'equity_freeze_weeks', for the economy to settle.")
    if p.bailout_share + p.private_equity_share > 1:
        raise Infeasible("The government and private capital together make good more than all of lenders' losses.")
    if variant == "no_default":
        p = p._replace(liquidity_scale=0.0)
    shares, shocks = owners_by_ltv(ltv_shares), weekly_unemployment(unemployment, int(p.horizon))
    approvals = None if variant == "full" else np.ones(len(shocks))
    return solve_downturn(p, shares, shocks, approvals, choosey=variant != "flag_only")
