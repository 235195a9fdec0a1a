"""Corbae, Glover and Nattinger, "Equilibrium Evictions" (August 2024), Section 2.2: two hidden types of worker.

A person is of the low or the high type for life, and moves in and out of work by that type's monthly Markov chain.
The survey sees months 1-4 and 13-16. `histories` finds how common each type and history is, and `measures` turns
that into the 14 moments of the paper's Table 2.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from estimation import Infeasible, InputError

from . import histories, measures

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["PUBLISHED", "covariance", "moments"]

PUBLISHED = {  # Table 3
    "p_keep_low": 0.48,
    "p_find_low": 0.11,
    "p_keep_high": 0.98,
    "p_find_high": 0.23,
    "wage_ratio": 2.13,
    "share_low": 0.19,
}


def moments(params: Mapping[str, float], seed: int = 0, n_people: int | None = None) -> dict[str, float]:
    """The 14 moments: exact, or from a simulated panel of `n_people`. A parameter left out is as published."""
    share, find, keep, wage = _by_type(params)
    if n_people is None:
        weights = histories.exact(share, find, keep)
    else:
        weights = histories.simulated(share, find, keep, histories.draws(seed, _count("n_people", n_people)))
    return dict(zip(measures.NAMES, measures.values(weights, wage).tolist(), strict=True))


def covariance(params: Mapping[str, float], sample_size: int = 10_000) -> "pd.DataFrame":
    """The covariance that the moments of `sample_size` people would have if the model were true at `params`.

    The paper reports no sample size, so the default is an assumption. The nine shares sum to one: the rank is 13.
    """
    import pandas as pd

    share, find, keep, wage = _by_type(params)
    omega = measures.covariance(histories.exact(share, find, keep), wage)
    return pd.DataFrame(omega / _count("sample_size", sample_size), index=measures.NAMES, columns=measures.NAMES)


def _by_type(params: Mapping[str, float]) -> np.ndarray:
    """Rows: share of people, job-finding rate, job-keeping rate, monthly wage. Columns: low type, high type."""
    for name in sorted(params.keys() - PUBLISHED.keys()):
        raise InputError(f"The employment model has no parameter '{name}'. It has {', '.join(PUBLISHED)}.")
    p = PUBLISHED | dict(params)
    for name, value in p.items():
        if name != "wage_ratio" and not 0 <= value <= 1:
            raise Infeasible(f"{name} is {value:g}, which is not a probability.")
    if not p["wage_ratio"] > 0:
        raise Infeasible("wage_ratio must be positive.")
    find, keep = [p["p_find_low"], p["p_find_high"]], [p["p_keep_low"], p["p_keep_high"]]
    if (0, 1) in zip(find, keep, strict=True):
        raise Infeasible("A type that never finds and never loses a job has no stationary employment rate.")
    return np.array([[p["share_low"], 1 - p["share_low"]], find, keep, [1, p["wage_ratio"]]], float)


def _count(option: str, value: float) -> int:
    if not isinstance(value, int | float | np.number) or not value >= 1 or value % 1 != 0:
        raise InputError(f"The option {option} must be a whole number of people, at least 1, not {value!r}.")
    return int(value)
