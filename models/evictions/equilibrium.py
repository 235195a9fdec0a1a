"""The stationary equilibrium (Definition 3): who lives where, and the total quality Q that ties the groups together."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .landlords import LEASE, months_begun
from .leases import blank_menu, choose_leases
from .numerics import Array, Fields, NotConverged, Records, kernel, solve_2x2
from .parameters import Parameters
from .renters import Group


@kernel
def stationary(renters: Fields, sigma: float, leases: Records, h: Array, searchers: Array) -> float:
    """The fixed point of eqs. 22-24, written to `h` and `searchers`. Returns the group's part of Q (eq. 25)."""
    group, jobless, employed = Group(*renters), leases[0], leases[1]
    for j in range(2):  # at first, per searcher in state j
        begun0, begun1 = months_begun(group.keep, group.find, leases[j].k[0], leases[j].k[1], 1 - sigma, j)
        h[j, 0], h[j, 1] = leases[j].phi * begun0, leases[j].phi * begun1
    # Everyone in state e either searches or stays under one of the two leases.
    pi1 = group.find / (1 - group.keep + group.find)
    stay00, stay01 = h[0, 0] * jobless.k[0], h[0, 1] * jobless.k[1]
    stay10, stay11 = h[1, 0] * employed.k[0], h[1, 1] * employed.k[1]
    n0, n1 = solve_2x2(1 + stay00, stay10, stay01, 1 + stay11, group.mu * (1 - pi1), group.mu * pi1)
    searchers[0], searchers[1] = n0, n1
    for e in range(2):
        h[0, e] *= n0
        h[1, e] *= n1
    return n0 * (stay00 + stay01) * jobless.q + n1 * (stay10 + stay11) * employed.q


class Market:
    """One group's side of an equilibrium. Rows are employment j at signing, and columns employment e now."""

    def __init__(self, group: Group, leases: Records, h: Array, searchers: Array) -> None:
        self.group, self.leases = group, leases
        self.h = h  # housed at the start of a month
        self.searchers = searchers  # including those just evicted
        self.stay: Array = h * leases["k"]  # housed once the month's evictions are done
        self.tenants: Array = self.stay[:, 0] + self.stay[:, 1]
        self.housed = float(self.tenants[0] + self.tenants[1])

    @property
    def vacancies(self) -> float:
        """Searchers over tightness theta = psi / phi."""
        return float(self.searchers @ (self.leases["phi"] / self.leases["psi"]))

    def total(self, term: str) -> float:
        """The sum over tenants of a term of their leases, such as "q" or "r"."""
        return float(self.leases[term] @ self.tenants)


class Equilibrium(NamedTuple):
    markets: list[Market]
    Q: float
    E: float


def solve_equilibrium(p: Parameters, groups: Sequence[Group], near: Equilibrium | None = None) -> Equilibrium:
    """The equilibrium reached from Q = 0, or from one `near` it whose groups repeat in order here.

    It exists even when a group is shut out: its markets are then closed.
    """
    n, technology = len(groups), tuple(p.technology)
    leases = [near.markets[i % len(near.markets)].leases.copy() if near else np.zeros(2, LEASE) for i in range(n)]
    menus, h, searchers = [blank_menu(group) for group in groups], np.empty((n, 2, 2)), np.empty((n, 2))

    def quality_supplied(Q: float) -> float:
        E, supplied = math.exp(p.eta * Q), 0.0
        for i, group in enumerate(map(tuple, groups)):
            if not choose_leases(technology, group, E, menus[i], leases[i]):
                raise NotConverged("The solver did not converge: the choice of leases did not settle.")
            supplied += stationary(group, p.separation_rate, leases[i], h[i], searchers[i])
        return supplied

    Q = total_quality(quality_supplied, near.Q if near else 0.0)
    return Equilibrium(list(map(Market, groups, leases, h, searchers)), Q, math.exp(p.eta * Q))


def total_quality(supplied: Callable[[float], float], Q: float) -> float:
    """The Q that reproduces itself, by a bracketed secant method from the given one. The last call is at the answer."""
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
