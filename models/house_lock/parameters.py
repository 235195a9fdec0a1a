"""The parameters, the presets, and the values that make sense."""

import math
from collections.abc import Mapping
from difflib import get_close_matches
from typing import NamedTuple

from estimation import InputError


class Parameters(NamedTuple):
    """A period is a month, and money is in months of output per worker. The defaults are Tables I and II."""

    # Estimated in Table II.
    owner_utility: float = 0.20  # zeta: consumption services of owning
    beta: float = 0.984
    home_production: float = 0.51  # lambda
    vacancy_cost: float = 0.75  # k
    labor_match_curvature: float = 1.8  # gamma_l
    realtor_cost: float = 0.12  # kappa
    housing_match_curvature: float = 0.8  # gamma_b = gamma_s
    pref_persistence: float = 0.991  # rho
    pref_sd: float = 0.002  # sigma, of the innovation
    construction_cost: float = 48.0  # mu
    rental_depreciation_annual: float = 0.05  # taken as monthly, it would make rent twice the wage

    # Set beforehand. Risk aversion is 2.
    down_payment: float = 0.10  # alpha
    interest_rate: float = 0.0025  # r
    benefit: float = 0.4  # b
    separation_rate: float = 0.034  # delta
    z_persistence: float = 0.98
    z_sd: float = 0.01  # of the innovation

    # The bust (Section 4): the fall in mu in each place.
    price_fall_a: float = 0.196
    price_fall_b: float = 0.468

    # Ours, where the paper is silent.
    max_ltv: float = 0.90  # owners may borrow up to max_ltv * mu
    renter_debt_limit: float = 0.0  # -a_0, which also limits the debt that a seller can carry away
    move_shock_scale: float = 0.01  # logit smoothing of the decision to move

    # Ours: mechanisms that the paper does not have. Each is off at 0.
    turnover: float = 0.0  # share of households replaced each month by jobless renters with nothing
    amortisation: float = 0.0  # share of a mortgage due each month; if positive, owners cannot borrow anew either
    min_job_finding: float = 0.0  # the jobless must apply where their chance is at least this
    moving_cost: float = 0.0  # in utility


# Only the first is the authors'. The others were fitted here, with beta chosen: to eight and to nine targets on the
# coarse grid, and to all ten on the grid [32, 25, 1].
PRESETS = {
    "published": Parameters(),
    "refit": Parameters(
        beta=0.993,
        home_production=0.458,
        vacancy_cost=0.52,
        labor_match_curvature=3.33,
        realtor_cost=0.422,
        pref_persistence=0.9952,
        pref_sd=0.0385,
        max_ltv=0.659,
    ),
    "with_turnover": Parameters(
        beta=0.993,
        z_sd=0.00199,  # reads Table I's 0.01 as the unconditional standard deviation
        turnover=0.004381,
        home_production=0.5065,
        vacancy_cost=1.522,
        labor_match_curvature=3.707,
        realtor_cost=0.2059,
        pref_persistence=0.99935,
        pref_sd=0.008093,
        construction_cost=45.69,
        max_ltv=0.6646,
    ),
    "all_targets": Parameters(
        beta=0.993,
        min_job_finding=0.075,
        turnover=0.0037195,
        home_production=0.46908,
        vacancy_cost=1.2163,
        labor_match_curvature=3.0998,
        realtor_cost=1.0905,
        housing_match_curvature=0.98226,
        pref_persistence=0.999359,
        pref_sd=0.04096,
        construction_cost=47.731,
        max_ltv=0.64493,
    ),
}

DOMAINS = [
    (
        "positive",
        lambda v: v > 0,
        "vacancy_cost labor_match_curvature realtor_cost housing_match_curvature construction_cost interest_rate "
        "benefit z_sd move_shock_scale",
    ),
    ("at least 0", lambda v: v >= 0, "owner_utility home_production pref_sd renter_debt_limit moving_cost"),
    ("above 0 and below 1", lambda v: 0 < v < 1, "beta pref_persistence down_payment separation_rate max_ltv"),
    (
        "at least 0 and below 1",
        lambda v: 0 <= v < 1,
        "rental_depreciation_annual z_persistence price_fall_a price_fall_b turnover amortisation min_job_finding",
    ),
]


def read(params: Mapping[str, float], preset: str = "published") -> Parameters:
    """Check the given parameters and take the others from the preset."""
    if not isinstance(preset, str) or preset not in PRESETS:
        raise InputError(f"The house-lock model has no preset {preset!r}. Choose one of {', '.join(PRESETS)}.")
    for name in params:
        if name not in Parameters._fields:
            choices = get_close_matches(name, Parameters._fields, n=1) or Parameters._fields
            raise InputError(f"The house-lock model has no parameter '{name}'. Did you mean {' or '.join(choices)}?")
    p = PRESETS[preset]._replace(**{name: float(value) for name, value in params.items()})
    for domain, holds, names in DOMAINS:
        for name in names.split():
            if not (math.isfinite(value := getattr(p, name)) and holds(value)):
                raise InputError(f"Parameter '{name}' is {value:g}, but must be finite and {domain}.")
    return p
