"""The stationary equilibrium (Definition 3): who lives where, and the total quality Q that ties the groups together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .landlords import months_begun
from .leases import Leases, Menu, choose_leases, menu_of, no_leases
from .numerics import Array, NotConverged, kernel, solve
from .parameters import Parameters
from .renters import Group


@kernel
def stationary(p: Parameters, group: Group, leases: Leases, h: Array, searchers: Array) -> float:
    """The fixed point of eqs. 22-24 in normal times, written to `h` and `searchers`. Returns the group's part of Q."""
    P, phi, k = group.P_normal, leases.phi, leases.k
    # Everyone in state e either searches or stays under some lease j, which phi[j] searchers[j] sign each month.
    A, n = np.empty((2, 2)), np.empty((2, 1))
    for j in range(2):
        months = months_begun(P, k[j, :2], 1 - p.separation_rate)
        n[j, 0] = group.mu * P[1 - j, j] / (P[0, 1] + P[1, 0])
        for e in range(2):
            h[j, e] = phi[j] * months[j, e]
            A[e, j] = (1.0 if j == e else 0.0) + h[j, e] * k[j, e]
    solve(A, n)
    Q = 0.0
    for j in range(2):
        searchers[j] = n[j, 0]
        for e in range(2):
            h[j, e] *= searchers[j]
            Q += h[j, e] * k[j, e] * leases.q[j]  # eq. 25
    return Q


@dataclass(frozen=True)
class Market:
    """One group's side of an equilibrium. Rows are the state j at signing, and columns the state e now."""

    group: Group
    menu: Menu
    leases: Leases
    h: Array  # (2, 2) housed at the start of a month
    searchers: Array  # (2,) including those just evicted

    @cached_property
    def stay(self) -> Array:
        """Housed once the month's evictions are done."""
        return self.h * self.leases.k[:2, :2]

    @cached_property
    def housed(self) -> float:
        return float(self.stay.sum())

    @property
    def vacancies(self) -> float:
        """Searchers over tightness theta = psi / phi."""
        return float(self.searchers @ (self.leases.phi[:2] / self.leases.psi[:2]))

    def total(self, by_lease: Array) -> float:
        """The sum over tenants of a term of their leases, such as q or r."""
        jobless, employed = by_lease[:2] @ self.stay
        return float(jobless + employed)


@dataclass(frozen=True)
class Equilibrium:
    markets: list[Market]
    Q: float
    E: float


def solve_equilibrium(p: Parameters, groups: Sequence[Group], near: Equilibrium | None = None) -> Equilibrium:
    """The equilibrium reached from Q = 0, or from the one `near` it, whose groups repeat in order here.

    It exists even when a group is shut out: its markets are then closed.
    """
    markets = []
    for i, group in enumerate(groups):
        if near is None:
            leases = no_leases(len(group.e))
        else:
            leases = Leases(*(term.copy() for term in near.markets[i % len(near.markets)].leases))
        markets.append(Market(group, menu_of(p, group), leases, np.empty((2, 2)), np.empty(2)))

    def quality_supplied(Q: float) -> float:
        E, supplied = math.exp(p.eta * Q), 0.0
        for market in markets:
            if not choose_leases(p, market.group, market.menu, E, market.leases):
                raise NotConverged("The solver did not converge: the choice of leases did not settle.")
            supplied += stationary(p, market.group, market.leases, market.h, market.searchers)
        return supplied

    Q = _fixed_point(quality_supplied, near.Q if near else 0.0)
    return Equilibrium(markets, Q, math.exp(p.eta * Q))


def _fixed_point(supplied: Callable[[float], float], Q: float) -> float:
    """The secant method on supplied(Q) - Q, kept inside its bracket. The last call is at the answer."""
    low, high, last, last_gap = 0.0, math.inf, Q, 0.0
    for _ in range(100):
        gap = supplied(Q) - Q
        if abs(gap) < 1e-11:
            return Q + gap
        low, high = (Q, high) if gap > 0 else (low, Q)
        if high - low < 1e-13:
            raise NotConverged(
                f"The solver did not converge: at a total quality of {Q:.6g} the best lease jumps, and the quality "
                "supplied jumps over that total. An equilibrium would have to mix two leases in one market."
            )
        slope = (gap - last_gap) / (Q - last) if last != Q else -1.0
        last, last_gap = Q, gap
        # A flat secant could leap over the nearest fixed point, so no step is more than four times the gap.
        Q += gap / max(-slope, 0.25)
        if not low < Q < high:
            Q = (low + high) / 2
    raise NotConverged("The solver did not converge: total quality did not settle in 100 steps.")
