"""The housing bust (Section 4): productivity falls, with and without an unforeseen and lasting fall in house prices."""

from typing import NamedTuple

import numpy as np

from . import grids
from .economy import Economy, Place, build, rent
from .grids import Size
from .households import Solution, carried_over, iterate
from .population import Counts, LongRun, follow
from .states import OWNER, RENTER

MONTHS = 24  # before the bust, and again after it


class Episode(NamedTuple):
    before: Counts  # the last year before the bust
    factual: Counts
    no_price_fall: Counts


def _union(*nodes: np.ndarray) -> np.ndarray:
    merged = np.sort(np.concatenate(nodes))
    return merged[np.r_[True, np.diff(merged) > 1e-9]]


def _filled(nodes: np.ndarray, count: int) -> np.ndarray:
    while len(nodes) < count:
        widest = np.diff(nodes).argmax()
        nodes = np.insert(nodes, widest + 1, nodes[widest : widest + 2].mean())
    return nodes


def after_the_fall(economy: Economy, size: Size, hold_rents: bool) -> Economy:
    """Each place with its own price, rent and borrowing limit. The grids keep the old debts and gain the new limits."""
    p, old = economy.p, economy.places[0]
    prices = [old.mu * (1 - p.price_fall_a), old.mu * (1 - p.price_fall_b)]
    renters = _union(*(grids.renter_assets(p, mu, size.assets) for mu in prices))
    owners = [_union(old.assets[OWNER], grids.owner_assets(p, mu, size.assets)) for mu in prices]
    count = size.assets if max(map(len, [renters, *owners])) == size.assets else 2 * size.assets
    places = [
        Place(mu, old.rent if hold_rents else rent(p, mu), np.array([_filled(renters, count), _filled(nodes, count)]))
        for mu, nodes in zip(prices, owners, strict=True)
    ]
    return build(p, size, places)


def episode(old: Solution, size: Size, node: int, slump: tuple[int, int], hold_rents: bool) -> Episode:
    """Productivity stays at `node`, and then at the `slump` nodes of A and B. Households expect it to revert."""
    calm = np.full((MONTHS + 1, 2), node)
    path = np.array([(node, node), *MONTHS * [slump]])
    mass, before = follow(old.economy, old.policy, LongRun(old.economy, old.policy).both_places_at(node), calm)

    economy = after_the_fall(old.economy, size, hold_rents)
    new = iterate(economy, carried_over(old, economy))
    by_tenure, moved = mass.reshape(2, *old.economy.shape[3:]), np.empty((2, *economy.shape[3:]))
    for at in range(2):
        for h in (RENTER, OWNER):  # debts are unchanged
            moved[at, :, h] = grids.spread(by_tenure[at, :, h], old.economy.assets[0, h], economy.assets[at, h])
    return Episode(
        before=Counts(*(series[-12:] for series in before)),
        factual=follow(economy, new.policy, moved, path)[1],
        no_price_fall=follow(old.economy, old.policy, mass, path)[1],
    )


def outcomes(counts: Counts, months: int) -> dict[str, np.ndarray]:
    """Migration a year and unemployment, in percent, over each span of so many months."""
    leavers, jobless, residents = (
        series.reshape(-1, months, 2).sum(axis=1) for series in (counts.leavers, counts.jobless, counts.residents)
    )
    return {
        "gross_migration": 100 * leavers.sum(axis=1) * 12 / months,
        "net_migration": 100 * 2 * (leavers[:, 1] - leavers[:, 0]) * 12 / months,  # from B to A, over half the people
        "unemployment_a": 100 * jobless[:, 0] / residents[:, 0],
        "unemployment_b": 100 * jobless[:, 1] / residents[:, 1],
        "unemployment": 100 * jobless.sum(axis=1) / residents.sum(axis=1),
    }
