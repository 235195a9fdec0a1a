"""The stationary equilibrium, (A.2) to (A.8), in deviations from the reference point.

Rents, stocks and shares are explicit in the five asset prices x_k = V_k - V°_k and the landlord subsidy g, so the
paper's 48 equations reduce to six. The kernels share a file because numba's cache does not notice edits to a callee
in another one.
"""

from math import exp, expm1, inf, log, log1p
from typing import NamedTuple

import numpy as np
from numba import njit

from estimation import Infeasible

from .calibration import Market
from .cities import Array

NO_POLICY, VOUCHER, GENERAL, TARGETED = range(4)
TENANT_SHARE = 0.3  # of income, paid towards the lowest rent by a voucher holder


class NotConverged(Infeasible):
    """The solver gave up. The point cannot be used, though an equilibrium may exist there."""


class Scenario(NamedTuple):
    n: Array  # households [h]
    dY: Array  # income shocks [h]
    policy: int = NO_POLICY
    budget: float = 0.0  # what a landlord subsidy must cost


class Equilibrium(NamedTuple):
    unknowns: Array  # x_0..x_4 and g
    Q: Array  # conversion rates [k]
    dR: Array  # rents less the reference rents [k]
    s: Array  # payments per standing unit [k]
    S: Array  # stocks [k]
    exp_alpha_W: Array  # the sum inside the logarithm of (A.1) [h]
    homeless: float
    voucher: float
    cost: float


@njit(cache=True, error_model="numpy")
def allocation(unknowns: Array, market: Market, scenario: Scenario, room: Array) -> Equilibrium:
    """What landlords and households do at given asset prices and subsidy, whether or not markets clear.

    The result's arrays are rows of `room`: allocating them afresh would cost as much as the economics.
    """
    P_ref, Q_ref, R_ref, Y, _, alpha, phi, r, L = market
    n, dY, policy, _ = scenario
    x, g = unknowns, unknowns[5]
    Q, dR, s, S, exp_alpha_W, e = room[0], room[1], room[2], room[3], room[4], room[5]

    # Landlords convert by (A.4), and earn a normal return by (A.6). A subsidy is paid on every standing unit.
    cost = 0.0
    for k in range(5):
        S[k] = 0.0
        s[k] = g if (policy == GENERAL and k > 0) or (policy == TARGETED and k == 1) else 0.0
        growth = expm1(phi[k] * (x[(k + 4) % 5] - x[k]) / (1 + r))
        Q[k] = Q_ref[k] * (1 + growth) / (1 + Q_ref[k] * growth)
        dR[k] = x[k] * r / (1 + r) - log1p(Q_ref[k] * growth) / phi[k] - s[k]

    # Households choose by (A.2) and (A.3). Neither income nor the voucher reaches those who go unhoused.
    voucher = max(R_ref[1] + dR[1] - TENANT_SHARE * Y[0], 0.0) if policy == VOUCHER else 0.0
    homeless = 0.0
    for h in range(5):
        v = voucher if h == 0 else 0.0
        total = P_ref[h, 0]
        for k in range(1, 5):
            e[k] = P_ref[h, k] * exp(alpha[h] * (dY[h] + v - dR[k]))
            total += e[k]
        for k in range(1, 5):
            housed = n[h] * e[k] / total
            S[k] += housed  # (A.5)
            cost += (v + s[k]) * housed
        homeless += n[h] * P_ref[h, 0] / total
        exp_alpha_W[h] = total
    S[0] = L - S[1] - S[2] - S[3] - S[4]  # (A.8)
    return Equilibrium(unknowns, Q, dR, s, S, exp_alpha_W, homeless, voucher, cost)


@njit(cache=True, error_model="numpy")
def residuals(unknowns: Array, market: Market, scenario: Scenario, room: Array, out: Array) -> float:
    """Fill `out` with the six equilibrium conditions, and return their sum of squares."""
    a = allocation(unknowns, market, scenario, room)
    out[0] = a.dR[0] / 1000  # the rent of land is fixed
    for k in range(1, 5):
        out[k] = log(a.S[k] * a.Q[k] / (a.S[0] * a.Q[0]))  # (A.7): every stock passes on the same flow
    out[5] = a.cost / scenario.budget - 1 if scenario.policy >= GENERAL else unknowns[5] / 1000
    squares = 0.0
    for i in range(6):
        squares += out[i] ** 2
    return squares if squares < inf else inf  # NaN where vacant land has run out


@njit(cache=True, error_model="numpy")
def newton(x: Array, market_fields: tuple, scenario_fields: tuple, room: Array) -> tuple[float, tuple[float, ...]]:
    """Move x to the equilibrium. Returns the residuals' norm and the allocation's scalars; its arrays are in `room`.

    Newton's method with step halving. The Jacobian is differenced afresh only when progress slows.
    """
    market, scenario = Market(*market_fields), Scenario(*scenario_fields)
    trial, step, F, F_trial = np.zeros((4, 6))
    J = np.zeros((6, 6))
    squares = residuals(x, market, scenario, room, F)
    slow = True
    for _ in range(200):
        if squares < 1e-24 or squares == inf:
            break
        fresh = slow
        if fresh:
            for j in range(6):
                for i in range(6):
                    trial[i] = x[i] + 0.001 * (i == j)  # dollars
                residuals(trial, market, scenario, room, F_trial)
                for i in range(6):
                    J[i, j] = (F_trial[i] - F[i]) / 0.001
        solve_linear(J, F, step)
        for halvings in range(30 if fresh else 1):
            for i in range(6):
                trial[i] = x[i] - step[i] * 0.5**halvings
            reached = residuals(trial, market, scenario, room, F_trial)
            if reached < squares:
                break
        slow = reached > 0.01 * squares
        if reached < squares:
            broyden_update(J, step, F_trial)  # exact for a whole step; after a shorter one J is differenced anyway
            slow |= halvings > 0
            for i in range(6):
                x[i], F[i] = trial[i], F_trial[i]
            squares = reached
        elif fresh:
            break
    found = allocation(x, market, scenario, room)
    return squares**0.5, (found.homeless, found.voucher, found.cost)


@njit(cache=True, error_model="numpy")
def broyden_update(J: Array, step: Array, F: Array) -> None:
    """Make J agree with having moved by -step, which it predicted would leave no residual, and found F."""
    length = 0.0
    for j in range(6):
        length += step[j] ** 2
    for i in range(6):
        for j in range(6):
            J[i, j] -= F[i] * step[j] / length


@njit(cache=True, error_model="numpy")
def solve_linear(A: Array, b: Array, out: Array) -> None:
    """Gauss-Jordan elimination with pivoting: numba takes seconds longer to compile `np.linalg.solve`."""
    n = len(b)
    M = np.zeros((n, n + 1))
    for i in range(n):
        for j in range(n + 1):
            M[i, j] = A[i, j] if j < n else b[i]
    for c in range(n):
        pivot = c
        for i in range(c + 1, n):
            if abs(M[i, c]) > abs(M[pivot, c]):
                pivot = i
        for j in range(c, n + 1):
            M[c, j], M[pivot, j] = M[pivot, j], M[c, j]
        for i in range(n):
            factor = M[i, c] / M[c, c] if i != c else 0.0
            for j in range(c, n + 1):
                M[i, j] -= factor * M[c, j]
    for i in range(n):
        out[i] = M[i, n] / M[i, i]


def solve(market: Market, scenario: Scenario, start: Equilibrium | None = None) -> Equilibrium:
    """The equilibrium of a scenario, searched for from another one or from the reference point."""
    x, room = np.zeros(6) if start is None else start.unknowns.copy(), np.empty((6, 5))
    # Plain tuples: numba dispatches named ones slowly once their package has been imported a second time.
    gap, scalars = newton(x, tuple(market), tuple(scenario), room)
    found = Equilibrium(x, room[0], room[1], room[2], room[3], room[4], *scalars)
    if gap < 1e-9:
        return found
    if found.S[0] <= 0:
        raise Infeasible(f"No land is left to build on: households want {-found.S[0]:,.0f} more units than it holds.")
    raise NotConverged(f"The solver did not converge: the equilibrium conditions are still off by {gap:.1e}.")
