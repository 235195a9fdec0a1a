"""The four cities of Tables 1 and 2.

Rows h = 1..5 are income quintiles of renters. Columns k = 1..4 are housing qualities, 4 the best, and k = 0 is
homelessness. Only San Francisco's table of households by income and quality was published.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray

from estimation import Infeasible

Array = NDArray[np.float64]

TABLE_1 = np.array(
    [
        [16131, 96175, 48088, 42077, 0],
        [867, 61697, 53442, 54311, 32152],
        [260, 41394, 64707, 55191, 40918],
        [69, 22437, 48614, 75257, 56093],
        [17, 11425, 29248, 61695, 100084],
    ],
    dtype=float,
)
HOMELESS_BY_QUINTILE = np.array([0.93, 0.05, 0.015, 0.004, 0.001])  # Appendix B


@dataclass(frozen=True, eq=False)
class City:
    incomes: tuple[float, ...]  # Y_1..Y_5
    rents: tuple[float, ...]  # R_1..R_4, a year
    households: float  # N, the homeless included
    homeless: float  # H
    demolition_rate: float  # ρ, a year
    land: float  # L, built on or vacant, in dwellings
    table: Array | None = None  # M_hk, where it is known
    group_sizes: tuple[float, ...] | None = None  # n_h, where they are not exact fifths of N


CITIES = {
    "san_francisco": City(
        (5999, 14362, 23764, 33562, 61667), (3489, 6259, 8102, 10946), 1012350, 17345, 0.052, 1480500, TABLE_1
    ),
    "los_angeles": City((5425, 13547, 22585, 33063, 64409), (4262, 6415, 7927, 10456), 2255720, 14400, 0.033, 3327500),
    "san_diego": City((7219, 13819, 21886, 31214, 56126), (4666, 6238, 7477, 10145), 409825, 7098, 0.017, 591500),
    "sacramento": City((5874, 11819, 19910, 28538, 51563), (3216, 4944, 5970, 7745), 228342, 2427, 0.015, 346900),
}


def stand_in_table(N: float, H: float, sorting_exponent: float) -> Array:
    """A STAND-IN for an unpublished M_hk: San Francisco's pattern of sorting, scaled to another city's totals.

    An exponent of 1 keeps San Francisco's odds ratios; towards 0, income ceases to predict quality.
    """
    homeless = H * HOMELESS_BY_QUINTILE
    M = (TABLE_1[:, 1:] / TABLE_1.max()) ** sorting_exponent * (TABLE_1[:, 1:] > 0)
    if not rescale(M, N / 5 - homeless, (N - H) / 4):
        raise Infeasible(
            f"With sorting_exponent {sorting_exponent:g}, the stand-in table cannot meet the city's totals."
        )
    return np.column_stack([homeless, M])


@njit(cache=True, error_model="numpy")
def rescale(M: Array, row_sums: Array, column_sum: float) -> bool:
    """Scale the columns and rows of M in turn until they have these sums. Returns whether they came to."""
    for _ in range(10_000):
        for k in range(4):
            factor = column_sum / (M[0, k] + M[1, k] + M[2, k] + M[3, k] + M[4, k])
            for h in range(5):
                M[h, k] *= factor
        settled = True
        for h in range(5):
            factor = row_sums[h] / (M[h, 0] + M[h, 1] + M[h, 2] + M[h, 3])
            settled &= abs(factor - 1) < 1e-13
            for k in range(4):
                M[h, k] *= factor
        if settled:
            return True
    return False
