"""Consumption and saving (eqs. 1, 3, 5, 7), with utility -1 / (c + services) and a continuous choice of assets."""

from typing import NamedTuple

import numpy as np

from .compiled import kernel
from .states import number


class Budget(NamedTuple):
    """c = a + income - a' / (1 + r), with a' at or above the floor."""

    assets: np.ndarray  # [place, h, a]
    floor: np.ndarray  # [place, h, a]
    income: np.ndarray  # [place, h, e], after rent
    services: np.ndarray  # [h, e]: home production and the services of owning
    r: float


@kernel
def choose_saving(
    budget: Budget, place: int, future: np.ndarray, V: np.ndarray, target: np.ndarray, weight: np.ndarray
) -> None:
    """Fill a cell's value and policy, given the discounted expected value `future` of each state.

    That is linear between nodes, so on a segment of slope S the best c + services is ((1 + r) S)^(-1/2), clipped. It is
    not concave, so segments are compared. Saving rises with assets, so each scan starts at the last one's choice.
    """
    (tenures, jobs, nodes), r = V.shape, budget.r
    discount, slope, ideal = 1 / (1 + r), np.empty(nodes - 1), np.empty(nodes - 1)
    for h in range(tenures):
        for e in range(jobs):
            grid, floor, F = budget.assets[place, h], budget.floor[place, h], future[h, e]
            income, extra = budget.income[place, h, e], budget.services[h, e]
            for k in range(nodes - 1):
                slope[k] = (F[k + 1] - F[k]) / (grid[k + 1] - grid[k])
                ideal[k] = max(np.sqrt(discount / max(slope[k], 1e-30)), extra)  # c itself cannot be negative
            chosen, one, last = np.uint64(0), np.uint64(1), np.uint64(nodes - 2)  # unsigned indices are quicker
            for a in range(nodes):
                cash, least = grid[a] + income, floor[a]
                while chosen < last and grid[chosen + one] <= least:
                    chosen += one
                best, saved, j = -np.inf, least, chosen
                while True:
                    candidate = max(min((cash + extra - ideal[j]) * (1 + r), grid[j + one]), max(grid[j], least))
                    worth = F[j] + slope[j] * (candidate - grid[j]) - 1 / (cash + extra - candidate * discount)
                    if worth > best:
                        best, saved, chosen = worth, candidate, j
                    j += one
                    if j > last or grid[j] * discount >= cash:
                        break
                V[h, e, a], target[h, e, a] = best, number(V, h, e, np.int64(chosen))
                weight[h, e, a] = (saved - grid[chosen]) / (grid[chosen + one] - grid[chosen])


@kernel
def expect_saving(target: np.ndarray, weight: np.ndarray, future: np.ndarray, out: np.ndarray) -> None:
    """The value of what each state of a cell saves."""
    for i in range(out.size):
        lower, upper = future.flat[target.flat[i]], future.flat[target.flat[i] + 1]
        out.flat[i] = lower + weight.flat[i] * (upper - lower)


@kernel
def save(target: np.ndarray, weight: np.ndarray, visited: np.ndarray, mass: np.ndarray, out: np.ndarray) -> None:
    """Carry a cell's mass to the assets it chose. `visited` lists each (h, a) that has any mass."""
    for i in range(out.size):
        out.flat[i] = 0.0
    # Jobs are the inner loop: neighbours in assets would add to the same node, and so wait for one another.
    for k in range(len(visited)):
        h, a = visited[k, 0], visited[k, 1]
        for e in range(mass.shape[1]):
            state = number(mass, h, e, a)
            node, whole = target.flat[state], mass.flat[state]
            upper = weight.flat[state] * whole
            out.flat[node] += whole - upper
            out.flat[node + 1] += upper
