"""The forward pass: households, houses and the lender's book, given values and prices (eqs. 11-20, Appendix B.2)."""

import math

import numpy as np
from numba import njit

from .owners import Owners, foreclose_slowly, last_week_underwater, move_or_default
from .parameters import Parameters
from .steady_state import SteadyState
from .weeks import Fields, Weeks


@njit(cache=True, error_model="numpy")
def forward(
    parameters: Fields, old_state: Fields, mortgages: Fields, ration: bool, cap: float, step: float, weeks: Weeks
) -> float:
    """Run from the old steady state, and move the unknown paths `step` of the way to what results.

    Returns the largest gap between the two. Approvals P are taken as given unless the lender may `ration`.
    """
    p, start, owners = Parameters(*parameters), SteadyState(*old_state), Owners(*mortgages)
    gamma, gamma_L, gamma_r, sigma = p.move_rate, p.amortization_rate, p.reapply_rate, p.flag_exit_rate
    zeta, chi, mu = p.renter_space, p.capital_ratio, 1 / p.beta - 1
    uncovered = 1 - p.bailout_share - p.private_equity_share  # eq. 20 has this factor; Appendix B.2 omits it

    m, defaults, backlog = np.empty(len(owners.m)), np.empty(len(owners.m)), np.empty(len(owners.m))
    for i in range(len(m)):
        m[i], backlog[i] = owners.m[i], 0.0
    b, x, f, n = start.b, 0.0, 0.0, 0.0  # buyers; households refused a loan; those with a flag; new owners
    d, g = 0.0, 0.0  # REO houses, listed and held by the facility
    K, Q = 0.0, b * p.origination_ltv * start.p_n  # new owners' debt, and pre-approved debt
    remain = outstanding = spared = gap = 0.0
    unpaid = 1.0  # the part of a week-0 loan that is still owed
    last_at_risk = len(weeks) if cap < math.inf else last_week_underwater(owners, gamma_L, weeks)

    for t in range(len(weeks)):
        now = weeks[t]

        # The housing market. The floors only matter on the way to an equilibrium, or where there is none.
        listed = (1 - zeta) * (b + x + f) + p.rental_stock - g
        now.buyers, now.ordinary_listings = b, listed - d
        now.converted = zeta * (b + x + f) - p.rental_stock  # eq. 17
        log_theta, s = math.log(max(b, 1e-9) / max(listed, 1e-6)), min(d / max(listed, 1e-6), 1.0)
        q_s = p.match_scale * math.exp(p.match_elasticity * log_theta)
        now.sales_n, now.sales_d = max(listed - d, 0.0) * min(q_s * now.A_n, 1.0), d * min(q_s * now.A_d, 1.0)
        sales = now.sales_n + now.sales_d
        fill = sales / max(b, 1e-9)

        # The original owners. New owners never default, by assumption.
        if t <= last_at_risk:
            movers, repaid, remain, outstanding, now.foreclosures, defaulted, owed = move_or_default(
                owners, m, defaults, now.V_n / unpaid, gamma, now.iota
            )
        else:  # all are above water for good and move at one rate, so their totals are enough
            movers, repaid = gamma * remain, gamma * outstanding
            remain, outstanding = remain - movers, outstanding - repaid
            now.foreclosures = defaulted = owed = 0.0
        if cap < math.inf:
            now.foreclosures, owed, spared = foreclose_slowly(owners, m, defaults, backlog, cap, p.cure_rate)
        now.loss = owed * unpaid - now.foreclosures * now.V_d

        # The lender. Until it can raise equity, new loans must fit in the room that its capital leaves (eqs. 18-20).
        applicants, loan = gamma * n + movers + gamma_r * x + sigma * f, p.origination_ltv * now.p_n
        P = now.P
        if ration:
            book = K + Q + (outstanding + repaid) * unpaid
            runoff = (gamma + (1 - gamma) * gamma_L) * K + (repaid + defaulted + gamma_L * outstanding) * unpaid
            room = runoff + p.retention * mu * book - uncovered * now.loss / chi
            frozen = min(max(p.equity_freeze_weeks - t, 0.0), 1.0)  # a part week keeps the moments continuous in T_E
            P = 1 - frozen * (1 - min(max(room / (applicants * loan), 0.0), 1.0))

        # Next week's stocks (eqs. 11-16).
        b += P * applicants - sales
        x = (1 - gamma_r) * x + (1 - P) * applicants
        f = (1 - sigma) * f + now.foreclosures
        n = (1 - gamma) * n + sales
        released = p.facility_release_rate * g if p.facility_release_rate > 0 else now.foreclosures
        g += now.foreclosures - released
        d += released - now.sales_d
        K, Q = (1 - gamma) * (1 - gamma_L) * K + fill * Q, (1 - fill) * Q + P * applicants * loan
        unpaid *= 1 - gamma_L
        now.households = n + remain + spared + b + x + f

        gap = max(gap, abs(log_theta - now.log_theta), abs(s - now.s), abs(P - now.P))
        now.log_theta += step * (log_theta - now.log_theta)
        now.s += step * (s - now.s)
        now.P += step * (P - now.P)
    return gap
