"""Crises (Section 8, Appendix F): the same economy, with the aggregate state added to each person's own.

The equations are those of landlords.py and leases.py, with six states for two. They are never estimated, so they are
written as matrices and left uncompiled.

One simplification: the externality E is held at its level after a long normal spell. The paper forecasts Q by
regression instead; its Q differs by 0.3% or less across states (Table 16), and so E by 0.05%.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .equilibrium import stationary, total_quality
from .landlords import LEASE
from .leases import SCANNED_RENTS, best_quality
from .numerics import Array, NotConverged, root_between
from .parameters import Parameters
from .renters import Group, renter_types

# Onset is a crisis's first month, before policy has responded. Aggregate state a and employment e are state 2a + e.
NORMAL, ONSET, CRISIS = range(3)
WORKS = np.tile([0.0, 1.0], 3)
I = np.eye(6)


class Tenancy(NamedTuple):
    """The landlord's side at one rent, as in landlords.LEASE, with a row for each state at signing."""

    r: float
    k: Array
    PL: Array
    a: Array
    da: Array


class Lease(NamedTuple):
    score: float
    slope: float
    r: float
    q: float
    phi: float
    k: Array
    a: Array


class CrisisMarket:
    """One type's six markets."""

    def __init__(self, p: Parameters, group: Group, keep: float, find: float) -> None:
        self.p, self.group, self.d = p, group, p.beta * (1 - p.separation_rate)
        goes_on = [p.crisis_end, 0, 1 - p.crisis_end]
        aggregate = np.array([[1 - p.crisis_start, p.crisis_start, 0], goes_on, goes_on])
        self.P_given = [group.P] + 2 * [group._replace(keep=keep, find=find).P]
        self.P = np.vstack([np.kron(aggregate[a], self.P_given[a]) for a in (NORMAL, ONSET, CRISIS)])
        self.lam = np.repeat([p.eviction_allowed, p.eviction_allowed, p.crisis_eviction_allowed], 2)
        self.menu = [self.tenancy(r) for r in np.unique(np.linspace(group.r_min, group.r_max, SCANNED_RENTS))]
        self.leases: list[Lease] = []
        self.g, self.h = np.zeros(6), np.zeros((2, 2))

    def tenancy(self, r: float) -> Tenancy:
        """Eqs. 16-18 by Newton's method. Appendix F omits lambda from the landlord's value; it is kept."""
        P, lam, d, s = self.P, self.lam, self.d, self.p.sigma_f
        x = flow = WORKS * r + (1 - WORKS) * self.group.S - self.p.f_bar
        for _ in range(100):
            keeps = expit(x / s)
            k, L = 1 - lam + lam * keeps, lam * s * np.logaddexp(0, x / s) + (1 - lam) * x
            begun = np.linalg.solve(I - d * P * k, P)
            a, error = begun * k, flow + d * P @ L - x
            if np.abs(error).max() < 1e-14 * (1 + np.abs(x).max()):
                dk = lam * keeps * (1 - keeps) / s * (WORKS + d * a @ WORKS)
                return Tenancy(r, k, P @ L, a, begun * dk @ (I + d * a))
            x = x + error + d * a @ error
        raise NotConverged("The solver did not converge: the landlord's value did not settle.")

    def lease(self, j: int, at: Tenancy, E: float) -> Lease:
        """The best lease at one rent, scored as in leases.set_quality."""
        p, a, cost = self.p, at.a[j], WORKS * at.r + self.g
        A = a.sum() * E
        t = A * p.f_bar - a @ cost
        u, phi, _ = best_quality.py_func(p, at.PL[j], t, A, 0.0)
        q, PZ, paid = p.f_bar + u, t + A * u, a @ WORKS
        score = -np.inf if p.beta * at.PL[j] <= p.kappa else phi * PZ if phi > 0 else PZ
        return Lease(score, 2 * p.c0 * u * (at.da[j] @ (q * E - cost) - paid) + A * paid, at.r, q, phi, at.k, a)

    def best_lease(self, j: int, E: float) -> Lease:
        def at(r: float) -> Lease:
            return self.lease(j, self.tenancy(r), E)

        scan = [self.lease(j, tenancy, E) for tenancy in self.menu]
        brackets = [(left.r, right.r) for left, right in pairwise(scan) if left.slope > 0 > right.slope]
        peaks = [at(root_between(lambda r: at(r).slope, *bracket, 1e-13)) for bracket in brackets]
        return max(scan + peaks, key=lambda lease: lease.score)

    def choose_leases(self, E: float) -> None:
        """Eq. 20 by policy iteration."""
        for _ in range(100):
            self.leases = [self.best_lease(j, E) for j in range(6)]
            weights = np.array([self.p.beta * lease.phi * lease.a for lease in self.leases])
            flows = np.array([lease.q * E - WORKS * lease.r for lease in self.leases])
            last, self.g = self.g, np.linalg.solve(I + weights, (weights * flows).sum(axis=1))
            if np.abs(self.g - last).max() < 1e-12 * (1 + self.g.max()):
                return
        raise NotConverged("The solver did not converge: the choice of leases did not settle.")

    def quality_supplied(self, E: float) -> float:
        """This type's part of Q after a long normal spell, when only leases signed in normal times are left."""
        self.choose_leases(E)
        normal = np.zeros(2, LEASE)
        for j, lease in enumerate(self.leases[:2]):
            normal["k"][j], normal["q"][j], normal["phi"][j] = lease.k[:2], lease.q, lease.phi
        return stationary(tuple(self.group), self.p.separation_rate, normal, self.h, np.empty(2))

    def housed_path(self, months: list[int]) -> list[float]:
        """How many are housed in each month (eqs. 22-24), when these aggregate states follow a long normal spell."""
        k, phi = np.array([lease.k for lease in self.leases]), np.array([lease.phi for lease in self.leases])
        people, h = self.group.mu * self.group.pi, np.vstack([self.h, np.zeros((4, 2))])
        path = []
        for a in months:
            now, P = slice(2 * a, 2 * a + 2), self.P_given[a]
            stay = h * k[:, now]
            path.append(float(stay.sum()))
            h = (1 - self.p.separation_rate) * stay @ P
            h[now] += (phi[now] * (people - stay.sum(axis=0)))[:, None] * P
            people = people @ P
        return path

    def mean_value(self, E: float, a: int) -> float:
        """The type's mean value (eq. 49) when state a follows a long normal spell: V, and Z = R - V if housed."""
        V = np.linalg.solve(I - self.p.beta * self.P, WORKS * self.group.income + self.g)
        now = slice(2 * a, 2 * a + 2)
        value = self.group.pi @ V[now]
        for h, lease in zip(self.h, self.leases[:2], strict=True):
            flow = lease.q * E - WORKS * lease.r - self.g
            Z = np.linalg.solve(I - self.d * lease.k[:, None] * self.P, lease.k * flow)
            value += h @ Z[now] / self.group.mu
        return float(value)


def solve_with_crises(p: Parameters) -> tuple[float, list[CrisisMarket]]:
    """Q after a long normal spell, and the markets of the low and the high type."""
    low, high = renter_types(p)
    markets = [
        CrisisMarket(p, low, p.crisis_keep_low, p.crisis_find_low),
        CrisisMarket(p, high, p.crisis_keep_high, p.crisis_find_high),
    ]
    return total_quality(lambda Q: sum(m.quality_supplied(math.exp(p.eta * Q)) for m in markets), 0.0), markets
