"""The steady state (Appendix B.1): nobody defaults, and every loan is approved.

Tightness theta is buyers over listings. A seller meets a buyer with chance q_s = Xi theta^xi, and a buyer a seller with
chance q_b = q_s / theta. They trade if the buyer's valuation is above a cutoff h. A trailing n marks an ordinary sale,
and d that of an REO house. The appendix prints q_s in the buyer's value and flow, where it must be q_b.
"""

import math
from typing import NamedTuple

from scipy.optimize import brentq

from estimation import Infeasible

from .parameters import Parameters


class SteadyState(NamedTuple):
    theta: float
    b: float  # buyers; the other households own
    seller_weeks: float
    buyer_weeks: float
    r: float  # rent
    V_n: float  # value of a listed house
    V_d: float
    B: float  # value of a buyer
    G: float  # an owner's continuation value
    h_n: float
    p_n: float  # mean price
    p_d: float


def bargain(h: float, a: float, lam: float) -> tuple[float, float]:
    """The chance that a valuation is above the cutoff h, and the mean surplus if it is (eq. 9)."""
    return (math.exp(-lam * (h - a)), 1 / lam) if h >= a else (1.0, 1 / lam + a - h)


def solve_steady_state(p: Parameters, a: float) -> SteadyState:
    """The steady state when the floor of valuations is a."""
    beta, gamma, lam, w, zeta = p.beta, p.move_rate, p.valuation_rate, p.seller_weight, p.renter_space

    def flows(log_theta: float) -> tuple[float, float, float]:
        """Buyers b from the housing stock (eq. 17), then q_b, and the acceptance A at which purchases equal moves."""
        theta = math.exp(log_theta)
        b, q_b = p.rental_stock / (1 / theta - (1 - zeta)), p.match_scale * theta ** (p.match_elasticity - 1)
        return b, q_b, gamma * (1 - b) / (b * q_b)

    # B + V_n = q_b (1 - w) S / (1 - beta), where S is the expected surplus, so that eq. 5 reads h_n = slope q_b S.
    slope = beta * (1 - gamma) * (1 - w) / (1 - beta * (1 - gamma))

    def cutoff_gap(log_theta: float) -> float:
        _, q_b, A = flows(log_theta)
        return slope * q_b * A / lam - (a - math.log(A) / lam)

    # A falls as theta rises: it is 1 at `slackest`, and 0 at `tightest`, where everyone is a buyer.
    tightest = -math.log(1 - zeta + p.rental_stock) - 1e-12
    slackest = brentq(lambda log_theta: math.log(flows(log_theta)[2]), -700, tightest, xtol=1e-14)
    if cutoff_gap(slackest) > 0:
        log_theta = brentq(cutoff_gap, slackest, tightest, xtol=1e-14)
        b, q_b, A = flows(log_theta)
        h_n = a - math.log(A) / lam
    else:  # the cutoff is below the floor, and every meeting ends in a sale
        log_theta = slackest
        b, q_b, A = flows(log_theta)
        h_n = slope * q_b * (1 / lam + a) / (1 + slope * q_b)
    if zeta * b < p.rental_stock:
        raise Infeasible("Renters need less than the dedicated rental stock, so no house is converted to set the rent.")

    theta = math.exp(log_theta)
    q_s, surplus_n = q_b * theta, bargain(h_n, a, lam)[1]
    if max(q_s, q_b) * A > 1:
        raise Infeasible("The chance of trading within a week would be above 1.")
    r = p.seller_flow + q_s * w * A * surplus_n  # eqs. 6-7
    V_n = r / (1 - beta)
    B = (-r + q_b * (1 - w) * A * surplus_n) / (1 - beta)  # eq. 8
    G = gamma * (V_n + B) / (1 - beta * (1 - gamma))

    # The one REO house that is listed meets the same buyers.
    def value_gap(V_d: float) -> float:
        A_d, surplus_d = bargain(beta * (B + V_d - G), a, lam)
        return p.reo_flow + q_s * w * A_d * surplus_d - (1 - beta) * V_d

    reach = abs(p.reo_flow - p.seller_flow) / (1 - beta) + 1
    V_d = brentq(value_gap, V_n - reach, V_n + reach, xtol=1e-12)
    surplus_d = bargain(beta * (B + V_d - G), a, lam)[1]
    p_n, p_d = w * surplus_n + beta * V_n, w * surplus_d + beta * V_d  # eq. 10
    return SteadyState(theta, b, 1 / (q_s * A), 1 / (q_b * A), r, V_n, V_d, B, G, h_n, p_n, p_d)
