"""Directed search: one problem serves job seekers, buyers and sellers.

A household picks a submarket, named by the other side's chance q of a match, and itself succeeds with chance
pi(q) = (1 - q^gamma)^(1/gamma). By free entry (eqs. 11, 14, 16) a match leaves it with x = x_0 - c_0 / q, which is a
wage or its assets after the trade. It maximises pi(q) (F(x) - base), where F is linear between nodes.
"""

from typing import NamedTuple

import numpy as np

from .compiled import kernel

# The submarkets whose x lies between two neighbouring nodes. The `top` end has the higher x, and so the higher q.
# Positions are weights on the upper node: submarket q is at reach - cost / q. `power` is q^(1 + gamma).
_ENDS = [f"{name}_{end}" for end in ("top", "bottom") for name in ("weight", "q", "chance", "power")]
SEGMENT = np.dtype((np.record, [("node", "i8"), *((name, "f8") for name in ("reach", "cost", *_ENDS))]))

# A household's choice: from state `origin` of its cell it reaches, with `chance`, a lottery over `target` and the next
# node, which has `weight`. Policies are read far more often than written, so they are kept small.
SEARCH = np.dtype((np.record, [("origin", "u2"), ("target", "u2"), ("chance", "f4"), ("weight", "f4"), ("q", "f4")]))


class Menus(NamedTuple):
    """Menu i is segments[first[i]:first[i + 1]], from the highest x down. None of it depends on values."""

    first: np.ndarray
    segments: np.ndarray


def success(q: np.ndarray | float, gamma: float) -> np.ndarray:
    """One side's chance of a match, given the other's (Section 3.1, with the exponent that the printed q lacks)."""
    return np.asarray(1 - q**gamma) ** (1 / gamma)


def menus(
    nodes: np.ndarray, x_0: np.ndarray, c_0: float, lowest: np.ndarray | float, gamma: float, q_max: float = 1.0
) -> Menus:
    """For each x_0, the submarkets with q <= q_max and x >= lowest. More than the top node is worth no more than it."""
    top = np.minimum(nodes[:0:-1], (x_0 - c_0 / q_max)[:, None])
    bottom = np.maximum(nodes[-2::-1], np.reshape(lowest, (-1, 1))) + np.zeros_like(top)
    menu, column = np.nonzero(bottom < top)
    segments = np.empty(len(menu), SEGMENT)
    segments["node"] = node = len(nodes) - 2 - column
    width = nodes[node + 1] - nodes[node]
    segments["reach"], segments["cost"] = (x_0[menu] - nodes[node]) / width, c_0 / width
    for end, x in [("top", top[menu, column]), ("bottom", bottom[menu, column])]:
        q = np.where(x == x_0[menu] - c_0 / q_max, q_max, np.minimum(c_0 / (x_0[menu] - x), q_max))
        segments[f"weight_{end}"], segments[f"q_{end}"] = (x - nodes[node]) / width, q
        segments[f"chance_{end}"], segments[f"power_{end}"] = success(q, gamma), q ** (1 + gamma)
    return Menus(np.searchsorted(menu, np.arange(len(x_0) + 1)), segments)


def joined(parts: list[Menus]) -> Menus:
    lengths = np.concatenate([np.diff(part.first) for part in parts])
    return Menus(np.r_[0, np.cumsum(lengths)], np.concatenate([part.segments for part in parts]))


@kernel
def best_submarket(
    menu: np.ndarray, values: np.ndarray, start: int, stride: int, base: float, gamma: float, must_search: bool
) -> tuple[float, int, float, float, float]:
    """The expected gain, and the target, chance, weight and q that give it. F at node j is values[start + j * stride].

    Within a segment the gain has one peak, at q^(1 + gamma) = S c_0 / G, where S is F's slope and G its line at x_0,
    less the base. F is not concave, so the segments are compared.
    """
    gain, target, chance, weight, q = 0.0, 0, 0.0, 0.0, 1.0
    for i in range(len(menu)):
        s = menu[i]
        at = start + s.node * stride
        surplus = values[np.uint64(at)] - base
        rise = values[np.uint64(at + stride)] - base - surplus
        at_top = surplus + rise * s.weight_top
        if i == 0 and (must_search or at_top > 0):
            gain, target, chance, weight, q = s.chance_top * at_top, at, s.chance_top, s.weight_top, s.q_top
        if at_top <= max(gain, 0.0):  # not even a sure match would do better, here or further down
            break
        G, Sc = surplus + rise * s.reach, rise * s.cost
        if G * s.power_top <= Sc:  # the peak is at the top, which has been tried
            continue
        if G * s.power_bottom >= Sc:
            q_peak, pi, position = s.q_bottom, s.chance_bottom, s.weight_bottom
        else:
            q_peak = np.exp(np.log(Sc / G) / (1 + gamma))
            pi = np.exp(np.log(max(1 - Sc / (G * q_peak), 1e-300)) / gamma)
            position = min(max(s.reach - s.cost / q_peak, 0.0), 1.0)
        if pi * (surplus + rise * position) > gain:
            gain, target, chance, weight, q = pi * (surplus + rise * position), at, pi, position, q_peak
    return gain, target, chance, weight, q


@kernel
def record(choice: np.void, origin: int, target: int, chance: float, weight: float, q: float) -> None:
    choice["origin"], choice["target"] = origin, target
    choice["chance"], choice["weight"], choice["q"] = chance, weight, q


@kernel
def add_gains(searches: np.ndarray, stride: int, values: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` what each of the given searches is expected to gain."""
    for i in range(len(searches)):
        s = searches[i]
        lower, upper = values[s.target], values[np.uint64(s.target + stride)]
        out[s.origin] += s.chance * (lower + s.weight * (upper - lower) - values[s.origin])


@kernel
def settle(search: np.void, matched: float, stride: int, mass: np.ndarray) -> None:
    """Move the mass that found a match."""
    upper = search["weight"] * matched
    mass[search["origin"]] -= matched
    mass[search["target"]] += matched - upper
    mass[np.uint64(search["target"] + stride)] += upper
