"""The backward pass: values and prices under perfect foresight, given tightness, the REO share and approvals."""

import math

from numba import njit

from . import steady_state
from .parameters import Parameters
from .steady_state import SteadyState
from .weeks import Fields, Weeks

bargain = njit(cache=True, error_model="numpy")(steady_state.bargain)


@njit(cache=True, error_model="numpy")
def backward(parameters: Fields, new_state: Fields, choosey: bool, weeks: Weeks) -> None:
    """Eqs. 5-10, from the new steady state back to week 0. Buyers who are not `choosey` ignore REO listings."""
    p, end = Parameters(*parameters), SteadyState(*new_state)
    beta, gamma, gamma_r, lam, w = p.beta, p.move_rate, p.reapply_rate, p.valuation_rate, p.seller_weight
    a = p.valuation_fraction * p.valuation_floor
    V_n, V_d, B, G = end.V_n, end.V_d, end.B, end.G
    R = (beta * gamma_r * B - end.r) / (1 - beta * (1 - gamma_r))  # value of a household refused a loan

    for t in range(len(weeks) - 1, -1, -1):
        now = weeks[t]
        q_s = p.match_scale * math.exp(p.match_elasticity * now.log_theta)
        q_b = p.match_scale * math.exp((p.match_elasticity - 1) * now.log_theta)

        # Cutoffs (eq. 5) and prices (eq. 10) rest on next week's values.
        now.A_n, surplus_n = bargain(beta * (B + V_n - G), a, lam)
        now.A_d, surplus_d = bargain(beta * (B + V_d - G), a, lam)
        now.p_n, now.p_d = w * surplus_n + beta * V_n, w * surplus_d + beta * V_d
        S_n, S_d, s = now.A_n * surplus_n, now.A_d * surplus_d, now.s if choosey else 0.0

        r = p.seller_flow + q_s * w * S_n  # eq. 7: a house earns as much let as listed
        now.V_n = V_n = r + beta * V_n
        now.V_d = V_d = p.reo_flow + q_s * w * S_d + beta * V_d  # eq. 6
        B = -r + beta * B + q_b * (1 - w) * ((1 - s) * S_n + s * S_d)  # eq. 8
        R = -r + beta * (gamma_r * B + (1 - gamma_r) * R)  # as printed: this week's B, and no second refusal
        G = gamma * (V_n + now.P * B + (1 - now.P) * R) + beta * (1 - gamma) * G
