"""Directed search: one problem serves job seekers, buyers and sellers.

A household picks a submarket, named by the other side's chance q of a match, and itself succeeds with chance
pi(q) = (1 - q^gamma)^(1/gamma). By free entry (eqs. 11, 14, 16) a match leaves it with x = x_0 - c_0 / q, which is a
wage or its assets after the trade. It maximises pi(q) (F(x) - base), where F is linear between nodes.
"""

from typing import NamedTuple

import numpy as np

from .compiled import inlined, kernel

# The submarkets whose x lies between two neighbouring nodes. The `top` end has the higher x, and so the higher q.
# Positions are weights on the upper node: submarket q is at reach - cost / q. `power` is q^(1 + gamma).
_ENDS = [f"{name}_{end}" for end in ("top", "bottom") for name in ("weight", "q", "chance", "power")]
SEGMENT = np.dtype((np.record, [("node", "u8"), *((name, "f8") for name in ("reach", "cost", *_ENDS))]))

# A household's choice: from state `origin` of its cell it reaches, with `chance`, a lottery over `target` and the next
# node, which has `weight`. Policies are read far more often than written, so they are kept small.
SEARCH = np.dtype((np.record, [("origin", "u2"), ("target", "u2"), ("chance", "f4"), ("weight", "f4"), ("q", "f4")]))


class Menus(NamedTuple):
    """Menu i is segments[start[i]:stop[i]], from the highest x down. None of it depends on values."""

    segments: np.ndarray
    start: np.ndarray
    stop: np.ndarray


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
    ends = np.searchsorted(menu, np.arange(len(x_0) + 1))
    return Menus(segments, ends[:-1], ends[1:])


def stacked(parts: list[Menus]) -> Menus:
    """The same menus, by one more index in front."""
    segments, start, stop = zip(*parts, strict=True)
    before = np.cumsum([0, *map(len, segments[:-1])]).reshape(-1, *[1] * start[0].ndim)
    return Menus(np.concatenate(segments), np.array(start) + before, np.array(stop) + before)


@inlined
def best_submarket(
    menu: np.ndarray, F: np.ndarray, base: float, gamma: float, must_search: bool
) -> tuple[float, int, float, float, float]:
    """The expected gain, and the node, chance, weight and q that give it. F holds the values at the nodes.

    Within a segment the gain has one peak, at q^(1 + gamma) = S c_0 / G, where S is F's slope and G its line at x_0,
    less the base. F is not concave, so the segments are compared.
    """
    gain, node, chance, weight, q = 0.0, np.uint64(0), 0.0, 0.0, 1.0
    for i in range(len(menu)):
        s = menu[i]
        surplus = F[s.node] - base
        rise = F[s.node + np.uint64(1)] - base - surplus
        at_top = surplus + rise * s.weight_top
        if i == 0 and (must_search or at_top > 0):
            gain, node, chance, weight, q = s.chance_top * at_top, s.node, s.chance_top, s.weight_top, s.q_top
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
            gain, node, chance, weight, q = pi * (surplus + rise * position), s.node, pi, position, q_peak
    return gain, int(np.int64(node)), chance, weight, q


@kernel
def record(choice: np.void, origin: int, target: int, chance: float, weight: float, q: float) -> None:
    choice["origin"], choice["target"] = origin, target
    choice["chance"], choice["weight"], choice["q"] = chance, weight, q


@kernel
def add_gains(searches: np.ndarray, step: int, values: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` what each search is expected to gain. The node above a target is `step` states further on."""
    for i in range(len(searches)):
        s = searches[i]
        lower, upper = values.flat[s.target], values.flat[s.target + step]
        out.flat[s.origin] += s.chance * (lower + s.weight * (upper - lower) - values.flat[s.origin])


@kernel
def settle(search: np.void, matched: float, step: int, mass: np.ndarray) -> None:
    """Move the mass that found a match."""
    upper = search["weight"] * matched
    mass.flat[search["origin"]] -= matched
    mass.flat[search["target"]] += matched - upper
    mass.flat[search["target"] + step] += upper
