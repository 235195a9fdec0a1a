"""The downturn (Section 3.4): paths of tightness, the REO share and approvals that everyone foresees correctly."""

import math
from typing import NamedTuple

import numpy as np

from estimation import Infeasible

from .inputs import LTV_GRID, LTV_STEP, Array
from .owners import Owners
from .parameters import Parameters
from .steady_state import SteadyState, solve_steady_state
from .stocks import forward
from .values import backward
from .weeks import WEEK, Weeks

TOLERANCE = 1e-9
MAX_SWEEPS = 300


class NotConverged(Infeasible):
    """The solver gave up. The point cannot be used, though an equilibrium may exist there."""


class Downturn(NamedTuple):
    p: Parameters
    start: SteadyState
    end: SteadyState
    weeks: Weeks
    forgiven: float  # principal, per household


def solve_downturn(
    p: Parameters, shares: Array, unemployment: Array, approvals: Array | None = None, choosey: bool = True
) -> Downturn:
    """The equilibrium from these shares of owners on the loan-to-value grid, under this weekly unemployment.

    Given `approvals`, the lender is outside this economy. A cap on completions is such a local policy: it is a share
    of the peak without it, and leaves approvals as they were.
    """
    free = _solve(p, shares, unemployment, approvals, choosey, cap=math.inf)
    if p.completion_cap >= 1:
        return free
    return _solve(
        p, shares, unemployment, free.weeks["P"], choosey, p.completion_cap * free.weeks["foreclosures"].max()
    )


def _solve(
    p: Parameters, shares: Array, unemployment: Array, approvals: Array | None, choosey: bool, cap: float
) -> Downturn:
    start = solve_steady_state(p, p.valuation_floor)
    end = solve_steady_state(p, p.valuation_fraction * p.valuation_floor)
    if min(start.V_n, end.V_n) <= 0:
        raise Infeasible("A house is worth less than its upkeep, so nothing can be lent against it.")

    weeks = np.zeros(len(unemployment), WEEK)
    weeks["iota"] = (1 - p.payment_relief) * p.liquidity_scale * unemployment
    weeks["log_theta"] = math.log(end.theta)
    weeks["P"] = 1.0 if approvals is None else approvals
    if weeks["iota"].max() > 1:
        raise Infeasible("The weekly chance of a liquidity shock would be above 1.")
    L = LTV_GRID * start.p_n
    owners = Owners(shares * (1 - start.b), L, L.copy(), LTV_STEP * start.p_n)

    for sweep in range(MAX_SWEEPS):
        backward(tuple(p), tuple(end), choosey, weeks)
        if p.principal_reduction > 0:  # Section 6.3: who qualifies depends on the price in week 0
            owners.owed[:] = L - np.clip(L - 1.15 * weeks["V_n"][0], 0, p.principal_reduction)
        step = 1.0 if sweep < 100 else 0.5
        if forward(tuple(p), tuple(start), tuple(owners), approvals is None, cap, step, weeks) < TOLERANCE:
            break
    else:
        raise NotConverged(f"The solver did not converge: the paths still moved after {MAX_SWEEPS} sweeps.")

    if not np.isfinite(weeks.view("f8")).all():
        raise NotConverged("The solver did not converge: the paths overflowed.")
    if weeks["ordinary_listings"].min() <= 0:
        raise Infeasible("REO houses crowd out every ordinary listing, and the equations no longer hold.")
    if weeks["buyers"].min() < 0:
        raise Infeasible("Buyers become so scarce that more houses would be sold in a week than there are buyers.")
    if weeks["converted"].min() < 0:
        raise Infeasible(
            "Renters come to need less than the dedicated rental stock, and no converted house sets rents."
        )
    if min(weeks["p_n"].min(), weeks["p_d"].min()) <= 0:
        raise Infeasible("House prices fall to zero.")
    return Downturn(p, start, end, weeks, float(owners.m @ (L - owners.owed)))
