"""Moves the distribution of households forward. No households are drawn, so only productivity is ever random."""

from typing import NamedTuple

import numpy as np
from numba import prange

from estimation import Infeasible

from . import grids, linear
from .bellman import Policy
from .compiled import kernel, threaded
from .economy import Economy
from .markets import settle
from .saving import save
from .shocks import mix_productivity, mix_tastes, separate
from .states import JOBLESS, OWNER, RENTER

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


# What one cell adds to the counts in one month. Those who arrive there are the leavers of its mirror.
TALLIED = ("arrivals", "searchers", "hires", "vacancies", "residents")
TALLY = np.dtype((np.record, [(name, "f8") for name in TALLIED]))


class Motion(NamedTuple):
    """What moves the mass besides the policy. A row of the mass follows one cell's policy at a time."""

    taste_matrix: np.ndarray  # transposed
    delta: float
    turnover: float
    mirror: np.ndarray  # the row that each row's movers land in
    visited: np.ndarray  # each (h, a) that can be reached


class Flows(NamedTuple):
    """By row, in the latest month."""

    saved: np.ndarray  # the mass as the month begins
    traded: np.ndarray  # the mass that each of the policy's trades moved
    leaving: np.ndarray  # by asset node


@kernel
def _trade_and_leave(
    trades: np.ndarray, move: np.ndarray, mass: np.ndarray, traded: np.ndarray, leaving: np.ndarray
) -> None:
    for i in range(len(trades)):  # all are counted first, so that nobody buys and sells in one month
        traded[i] = trades[i].chance * mass.flat[trades[i].origin]
    for i in range(len(trades)):
        settle(trades[i], traded[i], np.int64(1), mass)
    for a in range(len(move)):
        leaving[a] = move[a] * mass[RENTER, JOBLESS, a]
        mass[RENTER, JOBLESS, a] -= leaving[a]


@kernel
def _arrive_and_apply(arriving: np.ndarray, applications: np.ndarray, mass: np.ndarray, tally: np.void) -> None:
    nodes = len(arriving)
    arrivals = searchers = hires = vacancies = 0.0
    for a in range(nodes):
        mass[RENTER, JOBLESS, a] += arriving[a]
        arrivals += arriving[a]
        searchers += mass[RENTER, JOBLESS, a] + mass[OWNER, JOBLESS, a]
    for i in range(len(applications)):
        hired = applications[i].chance * mass.flat[applications[i].origin]
        settle(applications[i], hired, nodes, mass)
        hires += hired
        vacancies += hired / applications[i].q
    tally["arrivals"], tally["searchers"], tally["hires"], tally["vacancies"] = arrivals, searchers, hires, vacancies


@kernel
def _remove(share: float, mass: np.ndarray) -> float:
    """Returns the total beforehand. Inside `_replace`, new and cached code would order this sum differently."""
    total = 0.0
    for i in range(mass.size):
        total += mass.flat[i]
        mass.flat[i] *= 1 - share
    return total


@kernel
def _replace(turnover: float, entrants: np.ndarray, mass: np.ndarray, tally: np.void) -> None:
    tally["residents"] = _remove(turnover, mass)
    for a in range(len(entrants)):
        mass[RENTER, JOBLESS, a] += entrants[a]


@threaded
def _save_all(policy: Policy, visited: np.ndarray, cells: np.ndarray, mass: np.ndarray, saved: np.ndarray) -> None:
    target, weight = policy.saving_target, policy.saving_weight
    for i in prange(len(cells)):
        save(target[cells[i]], weight[cells[i]], visited, mass[i], saved[i])


@threaded
def _advance(
    policy: Policy,
    motion: Motion,
    route: np.ndarray,
    entrants: np.ndarray,
    flows: Flows,
    mass: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Take `flows.saved` through len(route) months into `mass`. In month t, row i is in cell route[t, i]."""
    applications, application_count, move, trades, trade_count, target, weight = policy
    taste_matrix, delta, turnover, mirror, visited = motion
    saved, traded, leaving = flows
    for t in range(len(route)):
        for i in prange(len(mass)):
            cell = route[t, i]
            mix_tastes(taste_matrix, saved, np.int64(i), mass[i])
            separate(delta, mass[i])
            _trade_and_leave(trades[cell][: trade_count[cell]], move[cell], mass[i], traded[i], leaving[i])
        for i in prange(len(mass)):
            cell = route[t, i]
            _arrive_and_apply(leaving[mirror[i]], applications[cell][: application_count[cell]], mass[i], tallies[t, i])
            _replace(turnover, entrants[i], mass[i], tallies[t, i])
            if t + 1 < len(route):  # while the row is in the cache
                save(target[cell], weight[cell], visited, mass[i], saved[i])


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

    Returns the policy without the searches made there, and each (h, a) that can be reached.
    """
    tenures, jobs, nodes = economy.shape[4:]
    column = np.arange(tenures * nodes).reshape(tenures, nodes).repeat(jobs, axis=0).ravel()  # a state's (tenure, node)
    links = np.zeros((tenures * nodes, tenures * nodes), bool)
    links[column, column[policy.saving_target.reshape(-1, len(column))]] = True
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
    visited = np.argwhere(reached.reshape(tenures, nodes)).copy()
    return Policy(*applications, policy.move, *trades, policy.saving_target, policy.saving_weight), visited


def _motion(economy: Economy, turnover: float, mirror: np.ndarray, visited: np.ndarray) -> Motion:
    return Motion(economy.taste_matrix.T.copy(), economy.p.separation_rate, turnover, mirror.copy(), visited)


def _no_flows(policy: Policy, rows: int) -> Flows:
    return Flows(*(np.zeros((rows, *like.shape[1:])) for like in (policy.saving_weight, policy.trades, policy.move)))


def _no_assets(economy: Economy) -> np.ndarray:
    return grids.spread(np.ones(1), np.zeros(1), economy.places[0].assets[RENTER])


def _newcomers(economy: Economy, shares: np.ndarray) -> np.ndarray:
    """Jobless renters with no assets, by [row, assets]. Each share is spread over tastes by their stationary law."""
    return np.outer(np.outer(shares, grids.stationary_law(economy.taste_matrix)), _no_assets(economy))


class LongRun:
    """The distribution that a month leaves unchanged, with productivity as one more random state."""

    def __init__(self, economy: Economy, policy: Policy, start: np.ndarray | None = None) -> None:
        """`start` is a nearby economy's `mass`."""
        self.economy, self._cells, self._blocks = economy, economy.cells.ravel(), economy.blocks
        z_law, turnover = grids.stationary_law(economy.z_matrix), max(economy.p.turnover, LEAST_TURNOVER)
        self._newcomers = _newcomers(economy, np.outer(z_law, z_law))
        self._forward = economy.z_matrix.T.copy()
        self._nobody = np.zeros_like(self._newcomers)
        self.policy, visited = _where_people_go(economy, policy, np.outer([1, 0], _no_assets(economy)) > 0)
        self._motion = _motion(economy, turnover, economy.coordinates["mirror"], visited)
        self.flows, self._tallies = _no_flows(self.policy, len(self._cells)), np.empty((1, len(self._cells)), TALLY)
        self.mass = self._solve(start)  # by [cell, state], at the consumption stage
        self.counts = Counts(*(self._tallies[name].sum() for name in TALLIED))  # arrivals equal leavers

    def month(self, mass: np.ndarray, out: np.ndarray) -> None:
        self._month(mass, self._motion.turnover * self._newcomers, out)

    def _survivors(self, mass: np.ndarray, out: np.ndarray) -> None:
        self._month(mass, self._nobody, out)

    def _month(self, mass: np.ndarray, entrants: np.ndarray, out: np.ndarray) -> None:
        policy, motion, cells, saved = self.policy, self._motion, self._cells, self.flows.saved
        _save_all(policy, motion.visited, cells, mass.reshape(saved.shape), saved)
        mix_productivity(self._forward, self._blocks, saved.reshape(mass.shape))
        _advance(policy, motion, cells[None], entrants, self.flows, out.reshape(saved.shape), self._tallies)

    def _solve(self, start: np.ndarray | None) -> np.ndarray:
        """Each correction has a total mass of 0, which keeps the solver clear of the eigenvalue near 1."""
        mass, later = np.zeros((2, len(self._cells), self.flows.saved[0].size))
        self.economy.by_state(mass)[:, RENTER, JOBLESS] = self._newcomers
        if start is not None:
            self.month(start, mass)  # which loses those at nodes that nobody reaches here
            mass /= mass.sum()
        for _ in range(PLAIN_MONTHS if start is None else 0):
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
        """The mass as the housing markets open, by [cell, h, e, a]."""
        mass = np.empty_like(self.flows.saved)
        for cell, row in enumerate(mass):
            mix_tastes(self._motion.taste_matrix, self.flows.saved, cell, row)
            separate(self._motion.delta, row)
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
    start = economy.by_state(np.ascontiguousarray(mass))
    occupied = np.asarray(start.any(axis=(0, 2)))
    occupied[RENTER] |= _no_assets(economy) > 0
    policy, visited = _where_people_go(economy, policy, occupied)
    motion, flows = _motion(economy, p.turnover, np.arange(rows)[::-1], visited), _no_flows(policy, rows)
    end, tallies = np.empty_like(start), np.empty((months, rows), TALLY)
    _save_all(policy, visited, route[0], start, flows.saved)
    _advance(policy, motion, route[1:], _newcomers(economy, np.full(2, p.turnover / 2)), flows, end, tallies)
    arrivals, *others = (tallies[name].reshape(months, 2, -1).sum(axis=2) for name in TALLIED)
    return end.reshape(mass.shape), Counts(arrivals[:, ::-1], *others)
