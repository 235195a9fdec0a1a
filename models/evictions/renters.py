"""The two types of renter (Section 3)."""

from typing import NamedTuple

import numpy as np

from .numerics import Array
from .parameters import Parameters


class Group(NamedTuple):
    """People with one employment process, one wage and one set of rules.

    They are in one of n states. The first two are jobless and employed in normal times; only the crisis adds more.
    """

    mu: float  # mass
    e: Array  # (n,) 1 in the states where they work, and so pay rent
    P: Array  # (n, n) transitions between states
    P_normal: Array  # (2, 2) transitions while times stay normal
    lam: Array  # (n,) chance that an eviction is allowed
    S: float  # paid to the landlord while the tenant is jobless
    income: float  # y - alpha: what a month's work leaves above subsistence
    r_min: float
    r_max: float

    @property
    def pi(self) -> Array:
        """Shares jobless and employed after a long normal spell."""
        find, lose = self.P_normal[0, 1], self.P_normal[1, 0]
        return np.array([lose, find]) / (lose + find)


def transitions(keep: float, find: float) -> Array:
    """Pr(next month's employment | this month's), jobless first."""
    return np.array([[1 - find, find], [1 - keep, keep]])


def renter_types(p: Parameters) -> tuple[Group, Group]:
    """The low type and the high type."""

    def group(mu: float, P: Array, y: float, S: float, pinned: float) -> Group:
        affordable = max(y - p.alpha, 0.0)
        lam = np.full(2, p.eviction_allowed)
        return Group(mu, np.array([0.0, 1.0]), P, P, lam, S, y - p.alpha, pinned * affordable, affordable)

    return (
        group(p.share_low, transitions(p.p_keep_low, p.p_find_low), p.y_low, p.rent_support, p.pin_low_rent),
        group(1 - p.share_low, transitions(p.p_keep_high, p.p_find_high), p.y_high, 0.0, 0.0),
    )


def under_rent_cap(group: Group, cap: float) -> Group:
    return group._replace(r_min=min(group.r_min, cap), r_max=min(group.r_max, cap))
