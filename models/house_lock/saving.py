"""Consumption and saving (eqs. 1, 3, 5, 7), with utility -1 / (c + services) and a continuous choice of assets."""

import numpy as np

from .compiled import kernel


@kernel
def choose_saving(
    assets: np.ndarray,
    floor: np.ndarray,
    income: np.ndarray,
    services: np.ndarray,
    r: float,
    future: np.ndarray,
    value: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Fill a cell's value and policy, given the discounted expected value `future` of each state.

    That is linear between nodes, so on a segment of slope S the best c + services is ((1 + r) S)^(-1/2), clipped. It is
    not concave, so segments are compared. Saving rises with assets, so each scan starts at the last one's choice.
    """
    jobs, nodes, discount = income.shape[1], assets.shape[1], 1 / (1 + r)
    slope, ideal = np.empty(nodes - 1), np.empty(nodes - 1)
    for row in range(2 * jobs):
        h, e, start = row // jobs, row % jobs, row * nodes
        grid, F, extra = assets[h], future[start : start + nodes], services[h, e]
        for k in range(nodes - 1):
            slope[k] = (F[k + 1] - F[k]) / (grid[k + 1] - grid[k])
            ideal[k] = max(np.sqrt(discount / max(slope[k], 1e-30)), extra)  # c itself cannot be negative
        chosen, one, last = np.uint64(0), np.uint64(1), np.uint64(nodes - 2)  # unsigned indices are quicker
        for a in range(nodes):
            cash, least = grid[a] + income[h, e], floor[h, a]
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
            state = np.uint64(start + a)
            value[state], target[state] = best, start + np.int64(chosen)
            weight[state] = (saved - grid[chosen]) / (grid[chosen + one] - grid[chosen])


@kernel
def expect_saving(target: np.ndarray, weight: np.ndarray, future: np.ndarray, out: np.ndarray) -> None:
    """The value of what each state of a cell saves."""
    for i in range(len(out)):
        lower = future[target[i]]
        out[i] = lower + weight[i] * (future[target[i] + 1] - lower)


@kernel
def save(
    target: np.ndarray, weight: np.ndarray, visited: np.ndarray, nodes: int, mass: np.ndarray, out: np.ndarray
) -> None:
    """Carry a cell's mass to the assets it chose. `visited` holds the jobless state of each node that has any mass."""
    for i in range(len(out)):
        out[i] = 0.0
    # Jobs are the inner loop: neighbours in assets would add to the same node, and so wait for one another.
    half = np.uint64(len(mass) // 2)
    for k in range(len(visited)):
        state = visited[k]
        while state < visited[k] + half:
            node, whole = target[state], mass[state]
            upper = weight[state] * whole
            out[node] += whole - upper
            out[node + 1] += upper
            state += np.uint64(nodes)
