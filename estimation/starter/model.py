"""A job-search model (McCall, 1970), to be replaced by your own. A period is a month.

The unemployed draw log-normal wage offers, and take any above a reservation wage. Jobs end at random.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from estimation import Infeasible


def moments(params: dict[str, float], seed: int, people: int = 5000) -> dict[str, float]:
    """`params` has every parameter of the spec. `seed` is the same at each call. The rest come from `options`."""
    offer_rate, separation_rate, sigma = params["offer_rate"], params["separation_rate"], params["sigma"]
    benefit, interest_rate = params["benefit"], params["interest_rate"]

    def gain_from_waiting(wage: float) -> float:
        z = np.log(wage) / sigma
        expected_raise = np.exp(sigma**2 / 2) * ndtr(sigma - z) - wage * ndtr(-z)
        return benefit - wage + offer_rate / (interest_rate + separation_rate) * expected_raise

    reservation_wage = brentq(gain_from_waiting, 1e-6, 1e6)
    accepted = ndtr(-np.log(reservation_wage) / sigma)
    if accepted < 0.001:
        raise Infeasible("almost no offer is accepted")  # the search then keeps away from this point
    finding_rate = offer_rate * accepted

    # Draw shocks from `seed` alone, so that the moments move only when the parameters do.
    draws = np.random.default_rng(seed).random(people)
    log_wages = -sigma * ndtri(draws * accepted)
    return {
        "unemployment_rate": separation_rate / (separation_rate + finding_rate),
        "finding_rate": finding_rate,
        "log_wage_sd": log_wages.std(),
        "mean_to_min_wage": np.exp(log_wages).mean() / reservation_wage,
        "mean_wage": np.exp(log_wages).mean(),  # it has no target, so it is only reported
    }
