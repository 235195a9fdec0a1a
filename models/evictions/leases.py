"""Directed search: the lease that searchers in each state like best, given free entry (eqs. 19-21).

Values are held as gains over searching. A tenant's is Z = R - V, and g is the flow that a searcher expects from the
market, so that V = (I - beta P)^-1 (e (y - alpha) + g). A lease of rent r and quality q is then worth, when signed,

    P Z = a[0] (q E - g0) + a[1] (q E - r - g1).

This corrects eq. 19, which as printed drops the tenant's value after an exogenous move and pays y to the jobless.
Leases are chosen from a continuum: the moments are ratios of small changes, which a grid of leases would swamp.
"""

import math

import numpy as np

from .landlords import LEASE, set_rent
from .numerics import Fields, Record, Records, kernel, solve_2x2
from .parameters import Technology
from .renters import Group

# The low type's score can have several peaks in the rent. This many even rents bracket them.
SCANNED_RENTS = 17


def blank_menu(group: Group) -> Records:
    """Room for the leases at the scanned rents, by j. Their landlord's side is filled in once, on first use."""
    return np.zeros((2, SCANNED_RENTS if group.r_min < group.r_max else 1), LEASE)


@kernel
def best_quality(p: Technology, PL: float, t: float, A: float, guess: float) -> tuple[float, float, float]:
    """The u = q - f_bar that maximises phi (t + A u), and the phi and psi that free entry (eq. 21) then gives.

    The lease is worth PL - c0 u^2 to the landlord and t + A u to the tenant. If no u suits both, phi is 0.
    """
    least = p.kappa / p.beta  # what a landlord needs from a vacancy that is sure to be filled
    if least >= PL:
        return 0.0, 0.0, 1.0
    low, high = -t / A if t < 0 else 0.0, math.sqrt((PL - least) / p.c0)
    if low >= high:
        return high, 0.0, 1.0
    u = guess if low < guess < high else 0.2 * low + 0.8 * high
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
def set_quality(p: Technology, E: float, g0: float, g1: float, lease: Record) -> tuple[float, float]:
    """Fill in the best q, phi and psi at the lease's rent. Returns its score, and the sign of the score's slope in r.

    The score is phi P Z, or the negative P Z itself where no lease is worth signing, so that it still has a peak.
    """
    a0, a1, r = lease.a[0], lease.a[1], lease.r
    A = (a0 + a1) * E
    t = A * p.f_bar - a0 * g0 - a1 * (r + g1)
    u, lease.phi, lease.psi = best_quality(p, lease.PL, t, A, lease.q - p.f_bar)
    lease.q = p.f_bar + u
    if p.beta * lease.PL <= p.kappa:  # no landlord enters at so low a rent
        return -np.inf, A * a1
    PZ = t + A * u
    PdZ = lease.da[0] * (lease.q * E - g0) + lease.da[1] * (lease.q * E - r - g1) - a1
    return lease.phi * PZ if lease.phi > 0 else PZ, 2 * p.c0 * u * PdZ + A * a1


@kernel
def choose_leases(technology: Fields, renters: Fields, E: float, menu: Records, leases: Records) -> bool:
    """Solve eq. 20 for both markets by policy iteration, in place, from `leases`. Returns whether it converged."""
    p, group = Technology(*technology), Group(*renters)
    jobless, employed, rents = leases[0], leases[1], menu.shape[1]
    for iteration in range(100):
        # What searchers gain from the present leases: g = beta phi P Z, which is linear in g.
        w00, w01 = p.beta * jobless.phi * jobless.a[0], p.beta * jobless.phi * jobless.a[1]
        w10, w11 = p.beta * employed.phi * employed.a[0], p.beta * employed.phi * employed.a[1]
        b0, b1 = (w00 + w01) * jobless.q * E - w01 * jobless.r, (w10 + w11) * employed.q * E - w11 * employed.r
        g0, g1 = solve_2x2(1 + w00, w01, w10, 1 + w11, b0, b1)
        change = abs(g0 - jobless.g) + abs(g1 - employed.g)
        jobless.g, employed.g = g0, g1
        if iteration > 0 and change < 1e-12 * (1 + g0 + g1):
            return not math.isnan(jobless.PL + employed.PL)

        # The best lease given those gains: at one of the scanned rents, or at a peak between two of them.
        for j in range(2):
            lease, guess = leases[j], leases[j].r
            best, best_score, rising = group.r_max, -np.inf, 0.0
            for i in range(rents):
                r = group.r_max - (group.r_max - group.r_min) * (rents - 1 - i) / (SCANNED_RENTS - 1)
                if menu[j, i].psi == 0:
                    set_rent(p, group, j, r, menu[j, i])
                score, falling = set_quality(p, E, g0, g1, menu[j, i])
                if rising > 0 > falling:  # the secant method on the slope, kept inside its bracket
                    low, high, last, last_slope = menu[j, i - 1].r, r, r, falling
                    r = guess if low < guess < high else low + (high - low) * rising / (rising - falling)
                    for _ in range(100):
                        set_rent(p, group, j, r, lease)
                        score, slope = set_quality(p, E, g0, g1, lease)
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
            set_rent(p, group, j, best, lease)
            set_quality(p, E, g0, g1, lease)
    return False
