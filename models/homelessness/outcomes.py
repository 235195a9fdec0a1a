"""What income shocks and policies do to homelessness, rents and welfare: Tables 3 to 5."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np

from estimation import Infeasible, InputError

from .calibration import Market, calibrate
from .cities import Array
from .city_table import find_city
from .equilibrium import GENERAL, TARGETED, TENANT_SHARE, VOUCHER, Equilibrium, Scenario, solve

MILLION = 1e6
NO_SHOCK = np.zeros(5)
POOR_LOSE, RICH_GAIN = np.array([-0.2, 0, 0, 0, 0]), np.array([0, 0, 0, 0, 0.2])  # shares of income
MIDDLE_SHRINKS = np.array([0.1, 0, -0.2, 0, 0.1])  # shares of the middle quintile's households


def moments(
    params: Mapping[str, float], city: str | Path = "san_francisco", baseline: str = "published"
) -> dict[str, float]:
    """Solve seven equilibria: the baseline, three income shocks and three policies of equal cost.

    `city` is one of the paper's four, or the path of a table (see `city_table`). The `published` baseline converts
    units at the paper's rates, and so departs from the data as the paper's does; `exact` returns the input rents.
    """
    market, demand_elasticities, supply_elasticities = calibrate(find_city(city), params, baseline)
    base = solve(market, Scenario(market.n, NO_SHOCK))
    return {
        "base_homeless": base.homeless,
        "base_vacant_land": float(base.S[0]),
        "base_demolition_rate_pct": 100 * float(base.Q[1]),
        **numbered("base_rent", (market.R_ref + base.dR)[1:]),
        **numbered("demand_elasticity", demand_elasticities),
        **numbered("supply_elasticity", supply_elasticities, first=0),
        **income_shocks(market, base),
        **policies(market, base),
    }


def under_policy(
    params: Mapping[str, float], city: str | Path = "san_francisco", baseline: str = "published", policy: str = "none"
) -> dict[str, float]:
    """The city under one policy, in levels, so that a spec's counterfactuals can set the policies side by side."""
    if policy not in ("none", "voucher", "general", "targeted"):
        raise InputError(f"Option 'policy' is {policy!r}. Choose 'none', 'voucher', 'general' or 'targeted'.")
    m = moments(params, city, baseline)

    def effect(name: str) -> float:
        return 0.0 if policy == "none" else m[f"{policy}_{name}"]

    return {
        "homeless": m["base_homeless"] + effect("homeless_change"),
        **{f"rent_{k}": m[f"base_rent_{k}"] + effect(f"rent_change_{k}") for k in range(1, 5)},
        "demolition_rate_pct": m["base_demolition_rate_pct"] + effect("demolition_change_pp"),
        "subsidy": effect("subsidy"),
        "cost_millions": effect("cost"),
        "poorest_renters_gain_millions": effect("cv_low_income"),
        "other_renters_gain_millions": effect("cv_other"),
        "landlords_gain_millions": effect("landlord_low") + effect("landlord_other"),
        "gross_benefit_millions": effect("gross_benefit"),
    }


def income_shocks(market: Market, base: Equilibrium) -> dict[str, float]:
    """Table 3: the percent change in homelessness when the income distribution changes."""
    shocks = {
        "poor_income_drop_pct": Scenario(market.n, market.Y * POOR_LOSE),
        "rich_income_rise_pct": Scenario(market.n, market.Y * RICH_GAIN),
        "middle_shrink_pct": Scenario(market.n + market.n[2] * MIDDLE_SHRINKS, NO_SHOCK),
    }
    return {name: 100 * (solve(market, shock, base).homeless / base.homeless - 1) for name, shock in shocks.items()}


def policies(market: Market, base: Equilibrium) -> dict[str, float]:
    """Tables 4 and 5: a voucher for the poorest quintile, and two landlord subsidies that cost as much."""
    voucher = solve(market, Scenario(market.n, NO_SHOCK, VOUCHER), base)
    if voucher.cost <= 0:
        raise Infeasible(
            f"The voucher is zero, so the policies have no budget: the lowest rent is below {TENANT_SHARE:.0%} of the "
            "poorest quintile's income. Check that rents and incomes are both yearly."
        )
    general = solve(market, Scenario(market.n, NO_SHOCK, GENERAL, voucher.cost), base)
    targeted = solve(market, Scenario(market.n, NO_SHOCK, TARGETED, voucher.cost), base)
    return {
        **effects("voucher", market, base, voucher),
        **effects("general", market, base, general),
        **effects("targeted", market, base, targeted),
    }


def effects(policy: str, market: Market, base: Equilibrium, new: Equilibrium) -> dict[str, float]:
    """One policy against the baseline. Rents and the subsidy are in dollars, cost and welfare in millions."""
    rent_change = new.dR - base.dR
    cv = (market.n * np.log(new.exp_alpha_W / base.exp_alpha_W) / (market.alpha * MILLION)).tolist()  # (A.1)
    landlords = ((rent_change + new.s) * new.S / MILLION)[1:].tolist()
    demolition, base_demolition = float(new.Q[1]), float(base.Q[1])
    return {
        **numbered(f"{policy}_rent_change", rent_change[1:]),
        f"{policy}_demolition_change_pct": 100 * (demolition / base_demolition - 1),
        f"{policy}_demolition_change_pp": 100 * (demolition - base_demolition),
        f"{policy}_homeless_change": new.homeless - base.homeless,
        f"{policy}_homeless_change_pct": 100 * (new.homeless / base.homeless - 1),
        f"{policy}_subsidy": new.voucher + float(new.s[1]),  # one of the two is zero
        f"{policy}_cost": new.cost / MILLION,
        f"{policy}_cv_low_income": cv[0],
        f"{policy}_cv_other": sum(cv[1:]),
        f"{policy}_landlord_low": landlords[0],
        f"{policy}_landlord_other": sum(landlords[1:]),
        f"{policy}_gross_benefit": sum(cv) + sum(landlords),
    }


def numbered(name: str, values: Array, first: int = 1) -> dict[str, float]:
    return dict(zip(_names(name, first, len(values)), values.tolist(), strict=True))


@cache
def _names(name: str, first: int, count: int) -> list[str]:
    return [f"{name}_{first + i}" for i in range(count)]
