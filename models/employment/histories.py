"""The share of people with each type and history of employment: an array of shape (2, 256).

Bit k of a history is 1 if the person is employed at interview k, from 0 to 7.
"""

from functools import lru_cache

import numpy as np
from numba import njit

INTERVIEWS = 8
HISTORIES = 2**INTERVIEWS
MONTHS = 16
LAST_BEFORE_GAP = 3  # the interview of month 4
GAP = 9  # months from there to the next, in month 13


@njit(cache=True)
def _exact(share: np.ndarray, find: np.ndarray, keep: np.ndarray, weights: np.ndarray) -> None:
    for i in range(2):
        employed = find[i] / (1 - keep[i] + find[i])  # the stationary rate
        for history in range(HISTORIES):
            weight, chance = share[i], employed
            for k in range(INTERVIEWS):
                e = (history >> k) & 1
                weight *= chance if e else 1 - chance
                chance = float(e)
                for _ in range(GAP if k == LAST_BEFORE_GAP else 1):
                    chance = chance * keep[i] + (1 - chance) * find[i]
            weights[i, history] = weight


@njit(cache=True)
def _count(share: np.ndarray, find: np.ndarray, keep: np.ndarray, u: np.ndarray, counts: np.ndarray) -> None:
    # The first loop has no branch and reads each row of u in order, so that several people share a vector register.
    share_low, (find_low, find_high), (keep_low, keep_high) = share[0], find, keep
    start_low, start_high = find_low / (1 - keep_low + find_low), find_high / (1 - keep_high + find_high)
    cells = np.empty(u.shape[1], np.uint16)
    for person in range(len(cells)):
        is_high = u[0, person] >= share_low
        p_find, p_keep, chance = (find_high, keep_high, start_high) if is_high else (find_low, keep_low, start_low)
        months = 0
        for month in range(MONTHS):
            e = u[1 + month, person] < chance
            months |= e << month
            chance = p_keep if e else p_find
        cells[person] = is_high * HISTORIES + (months & 0b1111 | months >> 12 << 4)  # the first and last four months
    for cell in cells:
        counts[cell] += 1


def exact(share: np.ndarray, find: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Each cell's probability: the type's share, times the stationary start, times seven transitions."""
    weights = np.empty((2, HISTORIES))
    _exact(share, find, keep, weights)
    return weights


def simulated(share: np.ndarray, find: np.ndarray, keep: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Each cell's frequency in a panel with the uniform draws `u`."""
    counts = np.zeros(2 * HISTORIES, np.int64)
    _count(share, find, keep, u, counts)
    return counts.reshape(2, HISTORIES) / u.shape[1]


@lru_cache(maxsize=2)
def draws(seed: int, n_people: int) -> np.ndarray:
    """A column for each person: one uniform for the type and one for each month. They stay fixed as parameters move."""
    u = np.random.default_rng(seed).random((n_people, 1 + MONTHS)).T.copy()
    u.flags.writeable = False
    return u
