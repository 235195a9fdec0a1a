"""The two types of renter (Section 3). Index e is employment now, and j employment when the lease was signed."""

from typing import NamedTuple

import numpy as np

from .numerics import Array
from .parameters import Parameters


class Group(NamedTuple):
    """People with one employment process, one wage and one set of rules."""

    mu: float  # mass
    keep: float  # chance of keeping a job
    find: float  # chance of finding one
    income: float  # y - alpha: what a month's work leaves above subsistence
    lam: float  # chance that an eviction is allowed
    S: float  # paid to the landlord while the tenant is jobless
    r_min: float
    r_max: float

    @property
    def P(self) -> Array:
        """Pr(next month's employment | this month's), jobless first."""
        return np.array([[1 - self.find, self.find], [1 - self.keep, self.keep]])

    @property
    def pi(self) -> Array:
        """Stationary shares jobless and employed."""
        return np.array([1 - self.keep, self.find]) / (1 - self.keep + self.find)

    def capped(self, rent: float) -> "Group":
        return self._replace(r_min=min(self.r_min, rent), r_max=min(self.r_max, rent))


def renter_types(p: Parameters) -> tuple[Group, Group]:
    """The low type and the high type."""

    def group(mu: float, keep: float, find: float, y: float, S: float, pinned: float) -> Group:
        affordable = max(y - p.alpha, 0.0)
        return Group(mu, keep, find, y - p.alpha, p.eviction_allowed, S, pinned * affordable, affordable)

    return (
        group(p.share_low, p.p_keep_low, p.p_find_low, p.y_low, p.rent_support, p.pin_low_rent),
        group(1 - p.share_low, p.p_keep_high, p.p_find_high, p.y_high, S=0.0, pinned=0.0),
    )
