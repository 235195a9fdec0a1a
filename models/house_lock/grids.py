"""Nodes for assets, wages, tastes and productivity, and linear weights between nodes.

The paper gives only the four productivity nodes. Every other grid is ours.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimation import Infeasible, InputError

from .parameters import Parameters

Z_NODES = 4


class Size(NamedTuple):
    assets: int
    tastes: int
    wage_steps: int  # each of the four gaps between wage anchors is cut into this many parts


SIZES = {"coarse": Size(32, 9, 1), "default": Size(64, 15, 1), "fine": Size(128, 25, 2)}


def read_size(grid: str | Sequence[int]) -> Size:
    """A grid's name, or its three counts."""
    if isinstance(grid, str) and grid in SIZES:
        return SIZES[grid]
    if isinstance(grid, list | tuple) and len(grid) == 3 and all(type(count) is int for count in grid):
        size = Size(*grid)
        if size.assets in range(8, 513, 8) and size.tastes >= 3 and 1 <= size.wage_steps <= 7:
            return size
    raise InputError(
        f"Option 'grid' is {grid!r}. Choose one of {', '.join(SIZES)}, or give three counts, as in [64, 15, 1]: "
        "asset nodes (a multiple of 8, up to 512), taste nodes (3 or more) and wage steps (1 to 7)."
    )


def productivity(p: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Levels and transition matrix of Rouwenhorst's chain (Section 3.2): the count of three coins that seldom flip."""
    keep, coins = (1 + p.z_persistence) / 2, Z_NODES - 1
    matrix = np.empty((Z_NODES, Z_NODES))
    for heads in range(Z_NODES):
        row = np.ones(1)
        for coin in range(coins):
            row = np.convolve(row, [1 - keep, keep] if coin < heads else [keep, 1 - keep])
        matrix[heads] = row
    reach = p.z_sd * math.sqrt(coins / (1 - p.z_persistence**2))
    return np.exp(np.linspace(-reach, reach, Z_NODES)), matrix


def tastes(p: Parameters, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and transition matrix of the taste for here less the taste for there.

    The gap moves one node at most, with the AR(1)'s conditional mean and, where possible, its variance.
    """
    rho, t = p.pref_persistence, math.sqrt(1 - p.pref_persistence**2)
    y, linear = np.linspace(-1, 1, count), max(1, 0.55 * t * (count - 1))
    x = linear * y + max(3 - linear, 0) * y**3  # in unconditional standard deviations
    matrix = np.zeros((count, count))
    for i, drift in enumerate((rho - 1) * x):
        below, above = max(i - 1, 0), min(i + 1, count - 1)
        lo, hi, second_moment = x[i] - x[below], x[above] - x[i], t**2 + drift**2
        if i == count - 1 or second_moment + drift * lo < 0:
            up, down = 0.0, -drift / lo
        elif i == 0 or second_moment - drift * hi < 0:
            up, down = drift / hi, 0.0
        else:
            up = (second_moment + drift * lo) / (hi * (lo + hi))
            down = (second_moment - drift * hi) / (lo * (lo + hi))
        if up + down > 1:
            raise Infeasible(
                f"With pref_persistence {rho:g}, tastes move more than one of {count} nodes a month. "
                "Raise it, or use a grid with fewer taste nodes."
            )
        matrix[i, below], matrix[i, above] = down, up
        matrix[i, i] = 1 - up - down
    return x * p.pref_sd * math.sqrt(2) / t, matrix


def wages(highest: np.ndarray, steps: int) -> np.ndarray:
    """Anchored at the highest wage on offer at each productivity, with one more anchor below."""
    anchors = np.r_[2 * highest[0] - highest[1], highest]
    return np.interp(np.arange(Z_NODES * steps + 1) / steps, np.arange(Z_NODES + 1), anchors)


def renter_assets(p: Parameters, mu: float, count: int) -> np.ndarray:
    """Even steps up to a little more than the deposit, then widening ones."""
    even = 5 * count // 8
    deposit = mu * (max(1 - p.max_ltv, p.down_payment) + 1 / 48)
    step = (deposit + p.renter_debt_limit) / even
    j = np.arange(count - even)
    beyond = deposit + j * step + max(1.25 * mu - deposit - j[-1] * step, 0) * (j / j[-1]) ** 3
    return np.r_[step * np.arange(even) - p.renter_debt_limit, beyond]


def owner_assets(p: Parameters, mu: float, count: int) -> np.ndarray:
    """From a debt of the whole house. Node count / 8 is the borrowing limit, and nodes crowd just above it."""
    below, equity = count // 8, (1 - p.max_ltv) * mu
    x = np.linspace(0, 1, count - below)
    above = (1.25 * mu - equity) * (0.02 * x + 0.98 * x**3) - p.max_ltv * mu
    return np.r_[equity * np.arange(below) / below - mu, above]


def locate(nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the node below it and the weight on the next. A point off the grid goes to the nearest end."""
    below = np.clip(np.searchsorted(nodes, points, side="right") - 1, 0, len(nodes) - 2)
    width = np.maximum(nodes[below + 1] - nodes[below], 1e-300)  # without taste shocks, the taste nodes coincide
    return below, np.clip((points - nodes[below]) / width, 0, 1)


def interpolate(values: np.ndarray, nodes: np.ndarray, points: np.ndarray, axis: int = -1) -> np.ndarray:
    """Values at the points, along one axis."""
    below, weight = locate(nodes, points)
    weight = weight.reshape(-1, *[1] * (values.ndim - 1 - axis % values.ndim))
    return values.take(below, axis) * (1 - weight) + values.take(below + 1, axis) * weight


def spread(mass: np.ndarray, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Mass at the points (last axis), split between neighbouring nodes so as to keep its mean."""
    out = np.zeros((*mass.shape[:-1], len(nodes)))
    for i, (below, weight) in enumerate(zip(*locate(nodes, points), strict=True)):
        out[..., below] += (1 - weight) * mass[..., i]
        out[..., below + 1] += weight * mass[..., i]
    return out


def stationary_law(matrix: np.ndarray) -> np.ndarray:
    """Of a reversible chain, as both of ours are: flows between neighbours balance."""
    law = np.cumprod(np.r_[1, np.diag(matrix, 1) / np.diag(matrix, -1)])
    return law / law.sum()
