"""The moments and their sampling covariance, from the share of people in each (type, history) cell.

Everything is built from 15 ratios of means, E[a]/E[b]: nine shares, four transition rates, and the average wage of
those employed more than four months and of the rest. The last moment is the ratio of those two wages.
"""

import numpy as np

from estimation import Infeasible

from .histories import HISTORIES, INTERVIEWS, LAST_BEFORE_GAP

NAMES = [
    *(f"share_employed_{n}" for n in range(INTERVIEWS + 1)),
    *("find_rate_1m", "keep_rate_1m", "find_rate_gap", "keep_rate_gap", "earnings_ratio"),
]


def _terms() -> tuple[np.ndarray, np.ndarray]:
    """a and b for each ratio and history, shape (15, 256), at a wage of 1."""
    e = (np.arange(HISTORIES)[:, None] >> np.arange(INTERVIEWS)) & 1
    n = e.sum(axis=1)
    terms = [(n == months, np.ones(HISTORIES)) for months in range(INTERVIEWS + 1)]
    adjacent = np.delete(np.arange(INTERVIEWS - 1), LAST_BEFORE_GAP)
    for pairs in (adjacent, np.array([LAST_BEFORE_GAP])):
        for state in (0, 1):
            starts = e[:, pairs] == state
            terms.append(((starts * e[:, pairs + 1]).sum(axis=1), starts.sum(axis=1)))
    # Wages are averaged over months of work, not over people.
    terms += [(n * group, n * group) for group in (n > 4, n <= 4)]
    a, b = np.array(terms, float).transpose(1, 0, 2)
    return a.copy(), b.copy()


_A, _B = _terms()


def _ratios(weights: np.ndarray, wage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E[a]/E[b] and E[b]."""
    people = weights.sum(axis=0)
    mean_a, mean_b = _A @ people, _B @ people
    mean_a[-2:] = _A[-2:] @ (wage @ weights)
    if not mean_b.all():
        name = NAMES[min(int(mean_b.argmin()), len(NAMES) - 1)]
        raise Infeasible(f"{name} is an average over a group that has nobody in it.")
    return mean_a / mean_b, mean_b


def values(weights: np.ndarray, wage: np.ndarray) -> np.ndarray:
    """The 14 moments, in the order of NAMES."""
    m, _ = _ratios(weights, wage)
    return np.append(m[:-2], m[-2] / m[-1])


def covariance(weights: np.ndarray, wage: np.ndarray) -> np.ndarray:
    """Omega = E[I I'], where I is one person's influence on the moments. N people give Omega / N."""
    m, mean_b = _ratios(weights, wage)
    a, b = np.tile(_A, 2), np.tile(_B, 2)  # over all 512 cells
    a[-2:] *= np.repeat(wage, HISTORIES)
    I = (a - m[:, None] * b) / mean_b[:, None]
    I = np.vstack([I[:-2], I[-2] / m[-1] - m[-2] * I[-1] / m[-1] ** 2])
    scaled = I * np.sqrt(weights.ravel())
    return scaled @ scaled.T
