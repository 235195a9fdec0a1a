"""Moves the distribution of households forward. No households are drawn, so only productivity is ever random."""

from typing import NamedTuple

import numpy as np
from numba import prange

from estimation import Infeasible

from . import grids, linear
from .bellman import Policy
from .compiled import kernel, threaded
from .economy import RENTER, Economy
from .grids import Z_NODES
from .markets import settle
from .saving import save
from .shocks import mix_productivity, mix_tastes, separate

LEAST_TURNOVER = 1e-5  # makes the long run unique, where nobody would otherwise change tenure
TOLERANCE = 1e-8  # on the mass that one more month would move
PLAIN_MONTHS, MAX_RESTARTS = 60, 20


class Counts(NamedTuple):
    """Each by [month, place], after job search and before any turnover."""

    leavers: np.ndarray
    searchers: np.ndarray
    hires: np.ndarray
    vacancies: np.ndarray
    residents: np.ndarray

    @property
    def jobless(self) -> np.ndarray:
        return self.searchers - self.hires


@kernel
def _trade_and_leave(
    trades: np.ndarray, move: np.ndarray, mass: np.ndarray, traded: np.ndarray, leaving: np.ndarray
) -> None:
    for i in range(len(trades)):  # all are counted first, so that nobody buys and sells in one month
        traded[i] = trades[i].chance * mass[trades[i].origin]
    for i in range(len(trades)):
        settle(trades[i], traded[i], 1, mass)
    for a in range(len(move)):
        leaving[a] = move[a] * mass[a]
        mass[a] -= leaving[a]


@kernel
def _arrive_and_apply(arriving: np.ndarray, applications: np.ndarray, mass: np.ndarray, tally: np.ndarray) -> None:
    """Tallies the cell's arrivals, searchers, hires and vacancies."""
    nodes, owners = len(arriving), mass[len(mass) // 2 :]
    arrivals = searchers = hires = vacancies = 0.0
    for a in range(nodes):
        mass[a] += arriving[a]
        arrivals += arriving[a]
        searchers += mass[a] + owners[a]
    for i in range(len(applications)):
        hired = applications[i].chance * mass[applications[i].origin]
        settle(applications[i], hired, nodes, mass)
        hires += hired
        vacancies += hired / applications[i].q
    tally[0], tally[1], tally[2], tally[3] = arrivals, searchers, hires, vacancies


@kernel
def _replace(turnover: float, entrants: np.ndarray, mass: np.ndarray) -> float:
    """Returns the cell's population beforehand."""
    residents = 0.0
    for i in range(len(mass)):
        residents += mass[i]
        mass[i] *= 1 - turnover
    for a in range(len(entrants)):
        mass[a] += entrants[a]
    return residents


@threaded
def _advance(
    mass: np.ndarray, route: np.ndarray, mirror: np.ndarray, policy: Policy, visited: np.ndarray,
    z_matrix: np.ndarray, taste_matrix: np.ndarray, delta: float, saved: np.ndarray, traded: np.ndarray,
    leaving: np.ndarray, turnover: float, entrants: np.ndarray, out: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    """Take `mass` through len(counts) months into `out`. In month t, row i follows the policy of cell route[t, i].

    Either the rows are all the cells, and z_matrix mixes them; or it is empty, and the route is productivity's path.
    """
    applications, application_count, move, trades, trade_count, target, weight = policy
    rows, nodes = entrants.shape
    for i in prange(rows):
        save(target[route[0, i]], weight[route[0, i]], visited, nodes, mass[i], saved[i])
    for t in range(len(counts)):
        new, tallies = route[t + 1], counts[t]
        if len(z_matrix):
            for group in prange(rows // Z_NODES**2):
                partial = np.empty((Z_NODES**2, saved.shape[1]))
                mix_productivity(z_matrix, saved, len(taste_matrix), np.int64(group), partial)
        for i in prange(rows):
            mix_tastes(taste_matrix, saved, np.int64(i), out[i])
            separate(delta, nodes, out[i])
            _trade_and_leave(trades[new[i]][: trade_count[new[i]]], move[new[i]], out[i], traded[i], leaving[i])
        for i in prange(rows):
            _arrive_and_apply(leaving[mirror[i]], applications[new[i]][: application_count[new[i]]], out[i], tallies[i])
            tallies[i, 4] = _replace(turnover, entrants[i], out[i])
            if t + 1 < len(counts):  # while the row is in the cache
                save(target[new[i]], weight[new[i]], visited, nodes, out[i], saved[i])


@kernel
def _link(searches: np.ndarray, counts: np.ndarray, column: np.ndarray, links: np.ndarray) -> None:
    for cell in range(len(counts)):
        for i in range(counts[cell]):
            links[column[searches[cell, i].origin], column[searches[cell, i].target]] = True


@kernel
def _prune(
    searches: np.ndarray, counts: np.ndarray, wanted: np.ndarray, kept: np.ndarray, kept_counts: np.ndarray
) -> None:
    for cell in range(len(counts)):
        for i in range(counts[cell]):
            if wanted[searches[cell, i].origin]:
                kept[cell, kept_counts[cell]] = searches[cell, i]
                kept_counts[cell] += 1


def _where_people_go(economy: Economy, policy: Policy, occupied: np.ndarray) -> tuple[Policy, np.ndarray]:
    """About half the asset nodes are never reached from those `occupied`, which is by [tenure, node].

    Returns the policy without the searches made there, and the jobless state at each node that can be reached.
    """
    tenures, jobs, nodes = economy.shape[4:]
    column = np.arange(tenures * nodes).reshape(tenures, nodes).repeat(jobs, axis=0).ravel()  # a state's (tenure, node)
    links = np.zeros((tenures * nodes, tenures * nodes), bool)
    links[column, column[policy.saving_target]] = True
    _link(policy.trades, policy.trade_count, column, links)
    links[:, 1:] |= links[:, :-1].copy()  # each lottery also reaches the node above its target
    reached = occupied.flatten()
    while (further := links[reached].any(axis=0) & ~reached).any():
        reached |= further

    def pruned(searches: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kept = np.empty((len(counts), counts.max()), searches.dtype), np.zeros_like(counts)
        _prune(searches, counts, reached[column], *kept)
        return kept

    applications, trades = (
        pruned(policy.applications, policy.application_count),
        pruned(policy.trades, policy.trade_count),
    )
    tenure, node = np.nonzero(reached.reshape(tenures, nodes))
    visited = (tenure * jobs * nodes + node).astype(np.uint64)
    return Policy(*applications, policy.move, *trades, policy.saving_target, policy.saving_weight), visited


def _no_assets(economy: Economy) -> np.ndarray:
    return grids.spread(np.ones(1), np.zeros(1), economy.places[0].assets[RENTER])


def _newcomers(economy: Economy, shares: np.ndarray) -> np.ndarray:
    """Jobless renters with no assets, by [row, assets]. Each share is spread over tastes by their stationary law."""
    return np.outer(np.outer(shares, grids.stationary_law(economy.taste_matrix)), _no_assets(economy))


class LongRun:
    """The distribution that a month leaves unchanged, with productivity as one more random state."""

    def __init__(self, economy: Economy, policy: Policy) -> None:
        z_law, cells = grids.stationary_law(economy.z_matrix), economy.cells.ravel()
        self.economy, self._turnover = economy, max(economy.p.turnover, LEAST_TURNOVER)
        self._newcomers = _newcomers(economy, np.outer(z_law, z_law))
        self._nobody = np.zeros_like(self._newcomers)
        self.policy, visited = _where_people_go(economy, policy, np.outer([1, 0], _no_assets(economy)) > 0)
        self._saved, self._counts = np.empty(policy.saving_weight.shape), np.empty((1, len(cells), len(Counts._fields)))
        self.traded = np.zeros(self.policy.trades.shape)  # the mass that each of the policy's trades moved last month
        self._rules = (
            np.array([cells, cells]), economy.mirror, self.policy, visited, economy.z_matrix.T.copy(),
            economy.taste_matrix.T.copy(), economy.p.separation_rate, self._saved, self.traded,
            np.empty_like(self._newcomers), self._turnover,
        )  # fmt: skip
        self.mass = self._solve()  # by [cell, state], at the consumption stage
        self.counts = Counts(*self._counts[0].sum(axis=0))  # arrivals equal leavers

    def month(self, mass: np.ndarray, out: np.ndarray) -> None:
        _advance(mass, *self._rules, self._turnover * self._newcomers, out, self._counts)

    def _survivors(self, mass: np.ndarray, out: np.ndarray) -> None:
        _advance(mass, *self._rules, self._nobody, out, self._counts)

    def _solve(self) -> np.ndarray:
        """Each correction has a total mass of 0, which keeps the solver clear of the eigenvalue near 1."""
        mass, later = np.zeros_like(self._saved), np.zeros_like(self._saved)
        mass[:, : self.economy.shape[-1]] = self._newcomers
        for _ in range(PLAIN_MONTHS):
            self.month(mass, later)
            mass, later = later, mass
        for restart in range(MAX_RESTARTS):
            self.month(mass, later)
            flow = later - mass
            if (moved := np.abs(flow).sum()) < TOLERANCE:
                return np.maximum(later, 0)
            # Early restarts halve the usual work. Longer runs are for the slow modes of a saving cliff.
            mass += linear.bicgstab(self._survivors, flow, 0.3 * TOLERANCE / moved, 60 * max(restart, 1))
        raise Infeasible(
            f"The solver did not converge: a month still moves {moved:.1g} of the mass. A solution may exist."
        )

    def at_housing_stage(self) -> np.ndarray:
        """The mass as the housing markets open."""
        mass, forward = np.empty_like(self._saved), self.economy.taste_matrix.T.copy()
        for cell, row in enumerate(mass):
            mix_tastes(forward, self._saved, cell, row)
            separate(self.economy.p.separation_rate, self.economy.shape[-1], row)
        return mass

    def both_places_at(self, node: int) -> np.ndarray:
        """Half the population in each place, by [place, taste, state], given that both have this productivity."""
        block = self.mass[self.economy.cells[0, node, node]]
        return np.array([block, block]) / (2 * block.sum())


def follow(economy: Economy, policy: Policy, mass: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, Counts]:
    """Follow both places along a path of productivity. Only the two occupied blocks of cells are touched.

    `mass` is by [place, taste, state], at the productivity nodes[0]; nodes[t] holds those of A and B in month t.
    """
    a, b = nodes.T
    route = np.concatenate([economy.cells[0, a, b], economy.cells[-1, b, a]], axis=1)
    rows, months, p = route.shape[1], len(nodes) - 1, economy.p
    occupied = np.asarray(mass.reshape(rows, *economy.shape[4:]).any(axis=(0, 2)))
    occupied[RENTER] |= _no_assets(economy) > 0
    policy, visited = _where_people_go(economy, policy, occupied)
    start, entrants = np.ascontiguousarray(mass).reshape(rows, -1), _newcomers(economy, np.full(2, p.turnover / 2))
    end, counts = np.empty_like(start), np.empty((months, rows, len(Counts._fields)))
    _advance(
        start, route, np.arange(rows)[::-1].copy(), policy, visited, np.empty((0, 0)), economy.taste_matrix.T.copy(),
        p.separation_rate, np.empty_like(start), np.empty((rows, policy.trades.shape[1])), np.empty_like(entrants),
        p.turnover, entrants, end, counts,
    )  # fmt: skip
    arrivals, *others = np.einsum("tpgk->ktp", counts.reshape(months, 2, rows // 2, -1))
    return end.reshape(mass.shape), Counts(arrivals[:, ::-1], *others)
