"""The two inputs of the downturn: loan-to-value (LTV) shares in 2006, and the path of long-term unemployment."""

import os
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

import estimation
from estimation import InputError

from .parameters import require_known

Array = NDArray[np.float64]
Shares = str | Sequence[float]
Series = str | os.PathLike[str] | Sequence[float] | None

# STAND-INS, not data: the paper's distribution is proprietary. Shares of all owners, mortgaged or not, with an LTV of
# up to 50, 50-60, 60-70, 70-80, 80-90, 90-100 and over 100 percent.
LTV_STAND_INS = {
    # One fact lies behind this: 14.3% above 80, the unweighted mean over cities in Table 10. The shape is a guess.
    "city_mean_stand_in": [0.570, 0.085, 0.095, 0.107, 0.075, 0.045, 0.023],
    # The same with its top four bands scaled by 0.72, a factor FITTED to the no-rationing columns of Table 5.
    "fitted_stand_in": [0.640, 0.085, 0.095, 0.077, 0.054, 0.032, 0.017],
}
LTV_STEP = 0.02
LTV_GRID = LTV_STEP * np.arange(51)

# By month since August 2008: the percent of the labour force unemployed for 27 weeks or more (centred 13-month mean),
# above its level in that month. Source: U.S. Bureau of Labor Statistics, Current Population Survey.
BLS_MONTHS = [0, 3, 6, 12, 18, 24, 30, 36, 48, 60, 72, 84, 94]
BLS_PERCENT = [0, 0.346, 0.819, 1.920, 2.729, 2.865, 2.743, 2.567, 1.978, 1.423, 0.721, 0.165, 0]


def owners_by_ltv(shares: Shares) -> Array:
    """Spread seven shares over LTV_GRID. Owners without a mortgage count as spread over the first band."""
    if isinstance(shares, str):
        require_known(shares, LTV_STAND_INS, "set of loan-to-value shares")
        shares = LTV_STAND_INS[shares]
    bands = _numbers(shares, "The loan-to-value shares")
    if len(bands) != 7:
        raise InputError(
            f"There are {len(bands)} loan-to-value shares. Give seven: up to 50, 50-60, 60-70, 70-80, 80-90, 90-100 "
            "and over 100 percent."
        )
    if abs(bands.sum() - 1) > 1e-9:
        raise InputError(
            f"The loan-to-value shares sum to {bands.sum():.10g}. They must be fractions that sum to 1, with owners "
            "who have no mortgage in the first."
        )
    owners = np.concatenate([[0.0], np.full(25, bands[0] / 25), np.repeat(bands[1:6] / 5, 5)])
    owners[-1] += bands[6]
    return owners


def weekly_unemployment(series: Series, weeks: int) -> Array:
    """Excess long-term unemployment in each week, as a fraction: linear between months, and zero after the last."""
    if series is None:
        monthly = _built_in()
    elif isinstance(series, str | os.PathLike):
        if not os.path.isfile(series):
            raise InputError(f"The unemployment series '{series}' is not a file. Give a table's path, or a list.")
        monthly = _from_file(os.path.abspath(series), os.stat(series).st_mtime_ns)
    else:
        monthly = _numbers(series, "The unemployment rates")
    if len(monthly) < 2:
        raise InputError("The unemployment series needs a rate for each month, and at least two months.")
    if monthly.max() > 0.25:
        raise InputError(f"The unemployment series reaches {monthly.max():g}. Give fractions: 0.02 for 2 percent.")
    if (len(monthly) - 1) * 52 / 12 >= weeks:
        raise InputError(
            f"The unemployment series has {len(monthly)} months, which outlast {weeks} weeks of 'horizon'."
        )
    return np.interp(np.arange(weeks) * 12 / 52, np.arange(len(monthly)), monthly, right=0.0)


@cache
def _built_in() -> Array:
    """The monotone cubic through the BLS figures, standing in for the full monthly series."""
    from scipy.interpolate import PchipInterpolator

    return np.maximum(PchipInterpolator(BLS_MONTHS, BLS_PERCENT)(np.arange(BLS_MONTHS[-1] + 1)), 0) / 100


@lru_cache(maxsize=8)
def _from_file(path: str, modified: int) -> Array:
    """The column `excess_rate`, one row a month. `modified` makes an edited file be read again."""
    table = estimation.read_table(path, numbers=["excess_rate"], optional=["month_index"])
    for month, (line, index) in enumerate(table.get("month_index", {}).items()):
        if index != month:
            raise InputError(f"{path}, line {line}: month_index is {index:g}, not {month}. Give every month, from 0.")
    return _numbers(table["excess_rate"], f"The rates in {path}")


def _numbers(values: Sequence[float], what: str) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a list of numbers, not {values!r}.") from None
    if array.ndim != 1:
        raise InputError(f"{what} must be a list of numbers, not {values!r}.")
    if len(bad := np.flatnonzero(~(np.isfinite(array) & (array >= 0)))):
        raise InputError(f"{what} must be finite and at least 0, but number {bad[0] + 1} is {array[bad[0]]:g}.")
    return array
