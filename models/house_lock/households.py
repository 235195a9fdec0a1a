"""Solves the household's problem by policy iteration, from a coarser grid's solution or a nearby economy's."""

from typing import NamedTuple

import numpy as np

from estimation import Infeasible

from . import grids, linear
from .bellman import Bellman, Policy
from .economy import Economy, build
from .grids import Size
from .parameters import Parameters

TOLERANCE = 1e-6  # on the greatest less the least change in V
START_TOLERANCE = 1e-1  # the same, on a grid that only supplies a start
MAX_IMPROVEMENTS = 600
PATIENCE = 30  # improvements; far from the solution, rough corrections can go round in circles
REDUCTION, STEPS = 0.1, 60  # how far each correction is solved: closer is wasted while the policy still changes


class Solution(NamedTuple):
    economy: Economy
    V: np.ndarray  # [cell, state], at the consumption stage
    X: np.ndarray  # [cell, h, e, a], at the migration stage: what buyers and sellers compare
    policy: Policy


def solve(p: Parameters, size: Size, tolerance: float = TOLERANCE, start: np.ndarray | None = None) -> Solution:
    """`start` holds the values at nearby parameters, and is overwritten. The nodes move with the parameters."""
    economy = build(p, size)
    if start is not None:
        return iterate(economy, start, tolerance)
    if size.assets < 32:
        return iterate(economy, never_saving(economy), tolerance)
    coarser = Size(size.assets // 16 * 8, max(size.tastes // 4 * 2 + 1, 3), 1)
    return iterate(economy, carried_over(solve(p, coarser, START_TOLERANCE), economy), tolerance)


def never_saving(economy: Economy) -> np.ndarray:
    """The value of consuming income and interest for ever."""
    budget, r, beta = economy.budget, economy.p.interest_rate, economy.p.beta
    c = (budget.income + budget.services)[..., None] + budget.assets[:, :, None] * r / (1 + r)
    return np.broadcast_to(-1 / ((1 - beta) * c[:, None, None, None]), economy.shape).copy()


def carried_over(solution: Solution, economy: Economy) -> np.ndarray:
    """The values of two like places, at the nodes of another economy."""
    old = solution.economy
    V = solution.V.reshape(old.shape)[0]
    V = grids.interpolate(V, old.taste, economy.taste, axis=2)
    V = np.concatenate([V[..., :1, :], grids.interpolate(V[..., 1:, :], old.wages, economy.wages, axis=4)], axis=4)
    out = np.empty(economy.shape)
    for at, h in np.ndindex(len(economy.places), 2):
        out[at, :, :, :, h] = grids.interpolate(V[:, :, :, h], old.assets[0, h], economy.assets[at, h])
    return out


def iterate(economy: Economy, start: np.ndarray, tolerance: float = TOLERANCE) -> Solution:
    """Newton's method on V = TV: each correction d solves d = (TV - V) + beta P d, roughly.

    The corrections are found in single precision, but TV - V is in double, so the answer has that accuracy.
    """
    bellman, V = Bellman(economy), start.reshape(economy.cells.size, -1)
    change, beta = np.empty(V.shape, np.float32), economy.p.beta
    for improvement in range(MAX_IMPROVEMENTS):
        least, greatest = bellman.improve(V, change)
        level = change.mean()  # a change common to all states has a known sum, and would only slow the solver
        if not np.isfinite(level):
            raise Infeasible("The solver did not converge: values overflowed. A solution may exist.")
        if greatest - least < tolerance:
            return Solution(economy, V, bellman.X, bellman.policy)
        change -= level
        if improvement >= PATIENCE and greatest - least > 0.01:
            V += linear.series(bellman.hold, change, STEPS // 2)
        else:
            V += linear.bicgstab(bellman.hold, change, max(REDUCTION, 0.3 * tolerance / (greatest - least)), STEPS)
        V += float(level) / (1 - beta)
    raise Infeasible(f"The solver did not converge: values still move by {greatest - least:.1g}. A solution may exist.")
