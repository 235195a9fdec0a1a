"""The parameters, their published values, and the values that make sense."""

import math
from collections.abc import Mapping
from difflib import get_close_matches
from typing import NamedTuple

from estimation import InputError


class Technology(NamedTuple):
    """The few parameters that compiled code reads. A short tuple is quicker to compile for and to pass."""

    nu: float
    kappa: float
    c0: float
    f_bar: float
    sigma_f: float
    beta: float
    separation_rate: float


class Parameters(NamedTuple):
    """A period is a month, and money is in units of the low type's rent."""

    # Estimated in Table 8.
    eta: float = 0.088  # externality: a unit of quality q yields q E, with E = exp(eta Q)
    nu: float = 1.519  # curvature of the matching function
    kappa: float = 0.341  # cost of a vacancy
    c0: float = 10.636  # quality costs c(q) = c0 (q - f_bar)^2
    f_bar: float = 0.392  # mean operating cost
    sigma_f: float = 0.33  # its logistic scale, which the paper calls a standard deviation

    # Table 7. The first five are the estimates of `employment`, as the table's two digits are too coarse to use.
    p_keep_low: float = 0.4832
    p_find_low: float = 0.1136
    p_keep_high: float = 0.9756
    p_find_high: float = 0.2330
    share_low: float = 0.1919
    y_low: float = 2.0
    y_high: float = 4.26  # or give `wage_ratio`, which is y_high / y_low
    alpha: float = 1.0  # subsistence: a tenant can pay at most y - alpha
    beta: float = 0.96 ** (1 / 12)
    separation_rate: float = 1 / 36  # sigma

    # Policy (Section 7).
    eviction_allowed: float = 0.5  # lambda: the chance that a landlord who wishes to evict may do so
    rent_support: float = 0.0  # S: paid to the landlord of a jobless low type
    pin_low_rent: float = 0.0  # 1 forces the low type's rent to y_low - alpha

    # The crisis (Section 8, Table 15).
    crisis_start: float = 0.0008
    crisis_end: float = 0.25
    crisis_keep_low: float = 0.45
    crisis_find_low: float = 0.09
    crisis_keep_high: float = 0.91
    crisis_find_high: float = 0.80
    crisis_eviction_allowed: float = 0.5

    @property
    def technology(self) -> Technology:
        return Technology(self.nu, self.kappa, self.c0, self.f_bar, self.sigma_f, self.beta, self.separation_rate)


DOMAINS = [
    ("positive", lambda v: v > 0, ["nu", "kappa", "c0", "f_bar", "sigma_f", "y_low", "y_high"]),
    ("at least 0", lambda v: v >= 0, ["eta", "alpha", "rent_support"]),
    ("above 0 and below 1", lambda v: 0 < v < 1, ["beta", "separation_rate", "share_low"]),
    ("above 0 and at most 1", lambda v: 0 < v <= 1, ["p_find_low", "p_find_high"]),
    ("from 0 to 1", lambda v: 0 <= v <= 1, ["p_keep_low", "p_keep_high", "eviction_allowed"]),
    ("from 0 to 1", lambda v: 0 <= v <= 1, [name for name in Parameters._fields if name.startswith("crisis_")]),
    ("0 or 1", lambda v: v in (0, 1), ["pin_low_rent"]),
]


def read(params: Mapping[str, float]) -> Parameters:
    """Check the given parameters and give the others their published values."""
    names = [*Parameters._fields, "wage_ratio"]
    given = {name: float(value) for name, value in params.items()}
    for name, value in given.items():
        if name not in names:
            choices = get_close_matches(name, names, n=1) or names
            raise InputError(f"The evictions model has no parameter '{name}'. Did you mean {' or '.join(choices)}?")
        if not math.isfinite(value):
            raise InputError(f"Parameter '{name}' is {value}, but must be a finite number.")
    if "wage_ratio" in given:
        if "y_high" in given:
            raise InputError("Both 'y_high' and 'wage_ratio' set the high type's wage. Give only one of them.")
        given["y_high"] = given.pop("wage_ratio") * given.get("y_low", Parameters().y_low)
    for domain, holds, members in DOMAINS:
        for name in members:
            if name in given and not holds(given[name]):
                raise InputError(f"Parameter '{name}' is {given[name]:g}, but must be {domain}.")
    return Parameters(**given)
