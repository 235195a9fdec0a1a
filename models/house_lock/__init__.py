"""Karahan and Rhee: home equity and migration between two places, with directed search for jobs and houses.

A re-implementation, not a replication: the printed equations at the printed parameters miss most printed moments, and
the bust lowers unemployment where the paper has it rise. Of the presets, only `published` is the authors'.

Read the blocks in this order: parameters, states, economy, markets, saving, bellman, households, population, measures,
crash.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from estimation import InputError

from . import crash, measures
from .grids import Z_NODES, read_size
from .households import solve
from .parameters import read
from .population import LongRun

__all__ = ["bust", "moments"]


def moments(
    params: Mapping[str, float],
    seed: int = 0,
    grid: str | Sequence[int] = "default",
    preset: str = "published",
    state: dict[str, np.ndarray] | None = None,
) -> dict[str, float]:
    """The ten moments of Table III, and unemployment. One that does not exist at these parameters is NaN.

    A parameter left out takes the preset's value. The seed draws the path of productivity. With `state`, the
    solvers begin at the values and the distribution that it holds, and leave theirs in it.
    """
    state = {} if state is None else state
    solution = solve(read(params, preset), read_size(grid), start=state.get("V"))
    long_run = LongRun(solution.economy, solution.policy, state.get("mass"))
    state.update(V=solution.V, mass=long_run.mass)
    table = measures.long_run_moments(solution, long_run) | measures.path_moments(solution, long_run, seed)
    return {name: float(value) for name, value in table.items()}


def bust(
    params: Mapping[str, float],
    grid: str | Sequence[int] = "default",
    preset: str = "published",
    z_nodes: Sequence[int] = (2, 2, 1),
    hold_rents: bool = False,
    monthly: bool = False,
) -> dict[str, float]:
    """Migration and unemployment in percent, as in `gross_migration[factual,2]` for the second year of the bust.

    The scenarios are `before` (one year), `factual` and `no_price_fall` (two each). Net migration is from B to A.
    `z_nodes` are the productivity nodes, 0 to 3, of both places before, of A after and of B after.
    `hold_rents` keeps rents at their old level. With `monthly` the periods are months; migration is still yearly.
    """
    p, size = read(params, preset), read_size(grid)
    nodes = list(z_nodes) if isinstance(z_nodes, list | tuple) else []
    if len(nodes) != 3 or not all(type(node) is int and 0 <= node < Z_NODES for node in nodes):
        raise InputError(
            f"Option 'z_nodes' is {z_nodes!r}, but must be three whole numbers from 0 to 3, as in [2, 2, 1]."
        )
    for name, switch in [("hold_rents", hold_rents), ("monthly", monthly)]:
        if not isinstance(switch, bool):
            raise InputError(f"Option '{name}' is {switch!r}, but must be true or false.")
    episode = crash.episode(solve(p, size), size, nodes[0], (nodes[1], nodes[2]), hold_rents)
    return {
        f"{name}[{scenario},{period}]": float(value)
        for scenario, counts in episode._asdict().items()
        for name, series in crash.outcomes(counts, 1 if monthly else 12).items()
        for period, value in enumerate(series, start=1)
    }
