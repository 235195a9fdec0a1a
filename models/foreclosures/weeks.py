"""What is known about each week of the downturn. The two passes read and write an array of these records."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Weeks = NDArray[np.void]
# Python hands a NamedTuple to a kernel as a plain tuple. numba knows such a class by its name alone, so after a second
# import of this package (an edit in a notebook, say) every call with one would take a much slower path.
Fields = tuple[Any, ...]

WEEK = np.dtype(
    [
        (name, "f8")
        for name in [
            "iota",  # chance of a liquidity shock
            # The unknown paths.
            "log_theta",  # tightness: buyers over listings
            "s",  # the REO share of listings
            "P",  # chance that a loan is approved
            # From the backward pass (values.py).
            "V_n",  # value of a listed house
            "V_d",  # value of a listed REO house
            "A_n",  # chance that a meeting ends in a sale
            "A_d",
            "p_n",  # mean price
            "p_d",
            # From the forward pass (stocks.py), as fractions of the housing stock.
            "buyers",
            "sales_n",
            "sales_d",
            "ordinary_listings",
            "converted",  # owner-occupied houses let to renters
            "foreclosures",
            "loss",  # lenders' losses on them
            "households",  # all of them, which must come to 1
        ]
    ]
)
