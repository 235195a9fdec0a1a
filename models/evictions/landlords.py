"""Landlords: when they evict, and what a tenancy is then worth to them (eqs. 16-18).

Neither depends on the unit's quality or on the neighbourhood, only on the rent.
"""

import numpy as np

from .numerics import Array, kernel, logistic, solve
from .parameters import Parameters
from .renters import Group


@kernel
def months_begun(P: Array, k: Array, d: float) -> Array:
    """(I - d P diag(k))^-1 P: months that a tenant who signs in state j (row) begins in state e (column).

    The tenant stays through a month in state e with probability k[e], and each further month counts d times the last.
    """
    n = len(k)
    A, months = np.empty((n, n)), np.empty((n, n))
    for j in range(n):
        for e in range(n):
            A[j, e] = (1.0 if j == e else 0.0) - d * P[j, e] * k[e]
            months[j, e] = P[j, e]
    solve(A, months)
    return months


@kernel
def tenancy(p: Parameters, group: Group, r: float) -> tuple[Array, Array, Array, Array, Array]:
    """What follows from the rent r, for a lease signed in state j and a tenant now in state e.

    x[e]      the landlord's gain from keeping the tenant, at the mean operating cost (NaN if not converged)
    k[e]      the chance that the tenant stays this month
    PL[j]     the landlord's value of the lease when it is signed
    a[j, e]   discounted months that the tenant is housed, so that a flow z[e] is worth (a z)[j] at signing
    da[j, e]  the slope of a in r: a higher rent makes the landlord slower to evict
    """
    P, works, lam, s, d = group.P, group.e, group.lam, p.sigma_f, p.beta * (1 - p.separation_rate)
    n = len(works)
    x, k, dk, L, PL, error = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for e in range(n):
        x[e] = works[e] * r + (1 - works[e]) * group.S - p.f_bar

    # Newton's method on x = flow + d P L(x). L is convex with slope k, so it converges from anywhere.
    for _ in range(100):
        for e in range(n):
            keeps, option_value = logistic(x[e] / s)  # eq. 18: the landlord wishes to evict with chance 1 - keeps
            k[e] = 1 - lam[e] + lam[e] * keeps
            dk[e] = lam[e] * keeps * (1 - keeps) / s
            L[e] = lam[e] * s * option_value + (1 - lam[e]) * x[e]  # eq. 16, before the cost is drawn
        months = months_begun(P, k, d)
        converged = True
        for j in range(n):
            PL[j] = 0.0
            for e in range(n):
                PL[j] += P[j, e] * L[e]
            error[j] = works[j] * r + (1 - works[j]) * group.S - p.f_bar + d * PL[j] - x[j]
            converged &= abs(error[j]) < 1e-14 * (1 + abs(x[j]))
        if converged:
            break
        for j in range(n):
            x[j] += error[j]
            for e in range(n):
                x[j] += d * months[j, e] * k[e] * error[e]
    else:
        x[0] = np.nan

    a, da = np.empty((n, n)), np.empty((n, n))
    for e in range(n):
        dx = works[e]
        for later in range(n):
            dx += d * months[e, later] * k[later] * works[later]
        dk[e] *= dx
    for j in range(n):
        for e in range(n):
            a[j, e] = months[j, e] * k[e]
            da[j, e] = months[j, e] * dk[e]
            for earlier in range(n):
                da[j, e] += months[j, earlier] * dk[earlier] * d * months[earlier, e] * k[e]
    return x, k, PL, a, da
