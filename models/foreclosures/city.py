"""One city (Section 3.5): its own bust, unemployment and loans, and the nation's lender."""

import math

from scipy.optimize import brentq

from estimation import Infeasible

from .parameters import Parameters
from .steady_state import solve_steady_state

ETA_0, ETA_1 = 0.113, 0.456  # eq. 21, as the paper estimates it on proprietary data


def valuation_fraction_after(p: Parameters, boom: float) -> float:
    """The a_frac at which prices fall for good as eq. 21 says, where `boom` is the city's 2003-06 log price gain."""
    price = solve_steady_state(p, p.valuation_floor).p_n * math.exp(-ETA_1 * (boom - ETA_0))

    def gap(fraction: float) -> float:
        return solve_steady_state(p, fraction * p.valuation_floor).p_n - price

    # Prices rise with the floor. Step away from no change, so as to ask for no steady state far beyond the answer.
    step = 1.02 if gap(1.0) < 0 else 1 / 1.02
    for k in range(300):
        if gap(step**k) * gap(step ** (k + 1)) <= 0:
            return brentq(gap, step**k, step ** (k + 1), xtol=1e-14)
    raise Infeasible(f"No fall in valuations takes prices as low as a boom of {boom:g} implies.")
