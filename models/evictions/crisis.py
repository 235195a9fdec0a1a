"""Crises (Section 8, Appendix F): the same equilibrium, with the aggregate state added to each person's own.

One simplification: the externality E is held at its level after a long normal spell. The paper forecasts Q by
regression instead; its Q differs by 0.3% or less across states (Table 16), and so E by 0.05%.
"""

import numpy as np

from .equilibrium import Market
from .measures import search_value
from .numerics import Array
from .parameters import Parameters
from .renters import Group, renter_types, transitions

# Onset is a crisis's first month, before policy has responded. Aggregate state a and employment e are state 2a + e.
NORMAL, ONSET, CRISIS = range(3)


def types_facing_crises(p: Parameters) -> tuple[Group, Group]:
    goes_on = [p.crisis_end, 0, 1 - p.crisis_end]
    aggregate = np.array([[1 - p.crisis_start, p.crisis_start, 0], goes_on, goes_on])
    lam = np.repeat([p.eviction_allowed, p.eviction_allowed, p.crisis_eviction_allowed], 2)

    def widen(group: Group, P_crisis: Array) -> Group:
        P = np.vstack([np.kron(aggregate[a], P_a) for a, P_a in enumerate([group.P_normal, P_crisis, P_crisis])])
        return group._replace(e=np.tile(group.e, 3), P=P, lam=lam)

    low, high = renter_types(p)
    return (
        widen(low, transitions(p.crisis_keep_low, p.crisis_find_low)),
        widen(high, transitions(p.crisis_keep_high, p.crisis_find_high)),
    )


def housed_path(p: Parameters, market: Market, months: list[int]) -> list[float]:
    """How many are housed in each month (eqs. 22-24), when these aggregate states follow a long normal spell."""
    group, leases = market.group, market.leases
    people = group.mu * group.pi
    h = np.zeros((6, 2))  # by the state at signing, and employment now
    h[:2] = market.h
    path = []
    for a in months:
        now = slice(2 * a, 2 * a + 2)
        P = group.P[now].reshape(2, 3, 2).sum(axis=1)
        stay = h * leases.k[:, now]
        signing = leases.phi[now] * (people - stay.sum(axis=0))
        path.append(float(stay.sum()))
        h = (1 - p.separation_rate) * stay @ P
        h[now] += signing[:, None] * P
        people = people @ P
    return path


def mean_value(p: Parameters, market: Market, E: float) -> float:
    """A type's mean value after a long normal spell (eq. 49): V, and for the housed Z = R - V on top."""
    group, leases, d = market.group, market.leases, p.beta * (1 - p.separation_rate)
    value = group.mu * group.pi @ search_value(p, market)[:2]
    for j in range(2):
        k, flow = leases.k[j], leases.q[j] * E - group.e * leases.r[j] - leases.g
        Z = np.linalg.solve(np.eye(6) - d * k[:, None] * group.P, k * flow)
        value += market.h[j] @ Z[:2]
    return float(value / group.mu)
