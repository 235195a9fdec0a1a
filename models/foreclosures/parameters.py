"""The parameters, their published values, and the values that make sense."""

import math
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import NamedTuple

from estimation import InputError

CRISIS_WEEKS = 364  # 2006 to 2013. The paper also names 2008-13 and 2008-12, but only this window fits its figures.


class Parameters(NamedTuple):
    """A period is a week, and money is in thousands of dollars. An REO house is one that a lender owns."""

    # Calibrated to the steady state. Table 3 rounds them too far to use: these solve Table 2's targets exactly.
    valuation_floor: float = 609.614686528  # a: a buyer values a house at a plus an exponential draw
    valuation_rate: float = 0.0145765412126  # lambda: the rate of that draw
    reo_flow: float = -0.487184355827  # m_d: a lender's flow from a listed house
    rental_stock: float = 0.0233156615860  # v_rs: houses that are only ever rented

    # Calibrated to the downturn (Table 4).
    valuation_fraction: float = 0.7525  # a_frac: in week 0 the floor drops for good to this share of a
    equity_freeze_weeks: float = 194.0  # T_E: until then, lenders cannot raise equity freely
    private_equity_share: float = 0.390  # psi_E: the share of lenders' losses made good by private capital
    liquidity_scale: float = 0.328  # C: the weekly chance of a liquidity shock, per unit of long-term unemployment

    # Fixed (Table 3).
    beta: float = 1 - 0.05 / 52
    move_rate: float = 0.08 / 52  # gamma
    amortization_rate: float = 1 / 1560  # gamma_L
    reapply_rate: float = 1 / 8  # gamma_r: of households refused a loan
    flag_exit_rate: float = 1 / 130  # sigma: a foreclosure leaves the credit record
    capital_ratio: float = 0.10  # chi
    match_scale: float = 0.5  # Xi
    match_elasticity: float = 0.84  # xi
    renter_space: float = 0.65  # zeta
    seller_weight: float = 0.16  # w: the paper's psi in the bargain
    seller_flow: float = -0.144  # m_n. The text's upkeep of 3% a year would be -0.173.
    origination_ltv: float = 0.80  # phi
    bailout_share: float = 0.25  # psi_G: the share of lenders' losses made good by the government
    horizon: float = 1300.0  # T: weeks until the new steady state is taken to hold
    # The weight on retained earnings in new lending. Appendix B.2 prints chi, the default here, and the published
    # figures rest on that. Eqs. 19-20 imply 1, with which rationing never binds.
    retention: float = 0.10

    # Policies (Section 6). The defaults are no policy.
    payment_relief: float = 0.0  # the share of liquidity shocks that lower payments prevent (Table 25)
    principal_reduction: float = 0.0  # the most forgiven on one loan, down to a loan-to-value ratio of 115%
    facility_release_rate: float = 0.0  # sigma_g: if positive, a facility buys REO houses and lists them at this rate
    completion_cap: float = 1.0  # the most foreclosures completed in a week, as a share of the uncapped peak
    cure_rate: float = 0.0  # omega: households waiting for their foreclosure recover at this rate


RATES = ["move_rate", "amortization_rate", "reapply_rate", "flag_exit_rate"]
SHARES = ["private_equity_share", "bailout_share", "payment_relief", "facility_release_rate", "cure_rate"]
SIZES = ["equity_freeze_weeks", "liquidity_scale", "retention", "principal_reduction", "completion_cap"]
DOMAINS = [
    ("positive", lambda v: v > 0, ["valuation_floor", "valuation_rate", "rental_stock", "valuation_fraction"]),
    ("positive", lambda v: v > 0, ["capital_ratio", "match_scale", "origination_ltv"]),
    ("at least 0", lambda v: v >= 0, SIZES),
    ("above 0 and below 1", lambda v: 0 < v < 1, ["beta", "match_elasticity", "renter_space", "seller_weight", *RATES]),
    ("from 0 to 1", lambda v: 0 <= v <= 1, SHARES),
    (f"a whole number from {CRISIS_WEEKS} to 10000", lambda v: v % 1 == 0 and CRISIS_WEEKS <= v <= 1e4, ["horizon"]),
]


def read(params: Mapping[str, float]) -> Parameters:
    """Check the given parameters and give the others their published values."""
    given = {name: float(value) for name, value in params.items()}
    for name, value in given.items():
        require_known(name, Parameters._fields, "parameter")
        if not math.isfinite(value):
            raise InputError(f"Parameter '{name}' is {value}, but must be a finite number.")
    for domain, holds, members in DOMAINS:
        for name in members:
            if name in given and not holds(given[name]):
                raise InputError(f"Parameter '{name}' is {given[name]:g}, but must be {domain}.")
    if "capital_ratio" in given:
        given.setdefault("retention", given["capital_ratio"])
    return Parameters(**given)


def require_known(name: str, known: Iterable[str], kind: str) -> None:
    if name not in known:
        choices = " or ".join(f"'{choice}'" for choice in get_close_matches(str(name), known, n=1) or known)
        raise InputError(f"The foreclosures model has no {kind} '{name}'. Did you mean {choices}?")
