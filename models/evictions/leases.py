"""Directed search: the lease that searchers in each state like best, given free entry (eqs. 19-21).

Values are held as gains over searching. A tenant's is Z = R - V, and g[e] is the flow that a searcher in state e
expects from the market, so that V = (I - beta P)^-1 (e (y - alpha) + g). A lease of rent r and quality q signed in
state j is then worth (P Z)[j] = sum over e of a[j, e] (q E - e r - g[e]).

This corrects eq. 19, which as printed drops the tenant's value after an exogenous move and pays y to the jobless.
Leases are chosen from a continuum: the moments are ratios of small changes, which a grid of leases would swamp.
"""

import math
from typing import NamedTuple

import numpy as np

from .landlords import tenancy
from .numerics import Array, kernel, solve
from .parameters import Parameters
from .renters import Group

# The low type's score can have several peaks in the rent. These many even rents bracket them.
SCANNED_RENTS = 17


class Menu(NamedTuple):
    """`tenancy` at the scanned rents, stacked. It depends on neither E nor g, so it is computed once."""

    r: Array
    PL: Array
    a: Array
    da: Array


class Leases(NamedTuple):
    """One market for each state j in which a group can search. A market with phi = 0 is closed."""

    r: Array  # (n,) rent
    q: Array  # (n,) quality
    phi: Array  # (n,) chance that a searcher finds a home
    psi: Array  # (n,) chance that a vacancy is filled
    g: Array  # (n,) the searcher's expected gain
    x: Array  # (n, n) these three are those of `tenancy`, with row j at the rent r[j]
    k: Array
    a: Array


def no_leases(n: int) -> Leases:
    return Leases(*np.zeros((5, n)), *np.zeros((3, n, n)))


def menu_of(p: Parameters, group: Group) -> Menu:
    m, n = SCANNED_RENTS if group.r_min < group.r_max else 1, len(group.e)
    menu = Menu(np.empty(m), np.empty((m, n)), np.empty((m, n, n)), np.empty((m, n, n)))
    _fill(p, group, menu)
    return menu


@kernel
def _fill(p: Parameters, group: Group, menu: Menu) -> None:
    m, n = menu.PL.shape
    for i in range(m):
        menu.r[i] = group.r_max - (group.r_max - group.r_min) * (m - 1 - i) / (SCANNED_RENTS - 1)
        _, _, PL, a, da = tenancy(p, group, menu.r[i])
        for j in range(n):
            menu.PL[i, j] = PL[j]
            for e in range(n):
                menu.a[i, j, e], menu.da[i, j, e] = a[j, e], da[j, e]


@kernel
def best_quality(p: Parameters, PL: float, t: float, A: float) -> tuple[float, float, float]:
    """The u = q - f_bar that maximises phi (t + A u), and the phi and psi that free entry (eq. 21) then gives.

    The lease is worth PL - c0 u^2 to the landlord and t + A u to the tenant. If no u suits both, phi is 0.
    """
    least = p.kappa / p.beta  # what a landlord needs from a vacancy that is sure to be filled
    if least >= PL:
        return 0.0, 0.0, 1.0
    low, high = -t / A if t < 0 else 0.0, math.sqrt((PL - least) / p.c0)
    if low >= high:
        return high, 0.0, 1.0
    u = 0.2 * low + 0.8 * high
    for _ in range(100):  # Newton's method on the first-order condition, kept inside its bracket
        m = PL - p.c0 * u * u
        odds = (m / least) ** p.nu  # psi^-nu
        condition = A * m * (odds - 1) - 2 * p.c0 * u * (t + A * u)
        step = condition / (2 * p.c0 * (A * u * ((1 + p.nu) * odds + 1) + t))
        if abs(step) < 1e-8 * (high - low) or high - low < 1e-15:
            u += step if low < u + step < high else 0.0
            break
        low, high = (u, high) if condition > 0 else (low, u)
        u = u + step if low < u + step < high else (low + high) / 2
    psi = least / (PL - p.c0 * u * u)
    return u, (1 - psi**p.nu) ** (1 / p.nu) if psi < 1 else 0.0, psi


@kernel
def appraise(
    p: Parameters, works: Array, E: float, g: Array, r: float, PL: float, a: Array, da: Array
) -> tuple[float, float, float, float, float]:
    """The best lease at the rent r in one market: its score, a number with the sign of its slope in r, q, phi and psi.

    The score is phi (P Z), or the negative P Z itself where no lease is worth signing, so that it still has a peak.
    """
    months = months_paid = t = 0.0
    for e in range(len(g)):
        months += a[e]
        months_paid += a[e] * works[e]
        t += a[e] * (p.f_bar * E - works[e] * r - g[e])
    A = E * months
    u, phi, psi = best_quality(p, PL, t, A)
    q = p.f_bar + u
    PdZ = -months_paid
    for e in range(len(g)):
        PdZ += da[e] * (q * E - works[e] * r - g[e])
    if p.beta * PL <= p.kappa:  # no landlord enters at so low a rent
        return -np.inf, A * months_paid, q, 0.0, 1.0
    return phi * (t + A * u) if phi > 0 else t + A * u, 2 * p.c0 * u * PdZ + A * months_paid, q, phi, psi


@kernel
def choose_leases(p: Parameters, group: Group, menu: Menu, E: float, leases: Leases) -> bool:
    """Solve eq. 20 by policy iteration, in place, starting from `leases`. Returns whether it converged."""
    n, g = len(group.e), leases.g
    A, b = np.empty((n, n)), np.empty((n, 1))
    for iteration in range(100):
        # What searchers gain from the present leases: g[j] = beta phi[j] (P Z)[j], which is linear in g.
        for j in range(n):
            b[j, 0] = 0.0
            for e in range(n):
                weight = p.beta * leases.phi[j] * leases.a[j, e]
                A[j, e] = (1.0 if j == e else 0.0) + weight
                b[j, 0] += weight * (leases.q[j] * E - group.e[e] * leases.r[j])
        solve(A, b)
        settled = iteration > 0
        for j in range(n):
            settled &= abs(b[j, 0] - g[j]) < 1e-12 * E
            g[j] = b[j, 0]
        if settled:
            return True

        for j in range(n):
            r = _best_rent(p, group, menu, E, g, j, leases.r[j])
            x, k, PL, a, da = tenancy(p, group, r)
            if math.isnan(x[0]):
                return False
            leases.r[j] = r
            _, _, leases.q[j], leases.phi[j], leases.psi[j] = appraise(p, group.e, E, g, r, PL[j], a[j], da[j])
            for e in range(n):
                leases.x[j, e], leases.k[j, e], leases.a[j, e] = x[e], k[e], a[j, e]
    return False


@kernel
def _best_rent(p: Parameters, group: Group, menu: Menu, E: float, g: Array, j: int, guess: float) -> float:
    """The rent with the highest score in market j, among the menu's rents and every peak between two of them."""
    best, best_score, rising = group.r_max, -np.inf, 0.0
    for i in range(len(menu.r)):
        score, falling, _, _, _ = appraise(p, group.e, E, g, menu.r[i], menu.PL[i, j], menu.a[i, j], menu.da[i, j])
        r = menu.r[i]
        if rising > 0 > falling:  # a peak: the secant method on the slope, kept inside its bracket
            low, high, last, last_slope = menu.r[i - 1], r, r, falling
            r = guess if low < guess < high else low + (high - low) * rising / (rising - falling)
            for _ in range(100):
                _, _, PL, a, da = tenancy(p, group, r)
                score, slope, _, _, _ = appraise(p, group.e, E, g, r, PL[j], a[j], da[j])
                low, high = (r, high) if slope > 0 else (low, r)
                step = slope * (r - last) / (last_slope - slope)
                if abs(step) < 1e-12 or high - low < 1e-12:
                    r += step if low < r + step < high else 0.0
                    break
                last, last_slope = r, slope
                r = r + step if low < r + step < high else (low + high) / 2
        if score > best_score:
            best, best_score = r, score
        rising = falling
    return best
