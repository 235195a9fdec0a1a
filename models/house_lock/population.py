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
from .markets import match
from .saving import save
from .shocks import mix_productivity, mix_tastes, separate

LEAST_TURNOVER = 1e-5  # makes the long run unique, where nobody would otherwise change tenure
TOLERANCE = 1e-8  # on the mass that one more month would move
WARM = 30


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
def _leave(move: np.ndarray, mass: np.ndarray, leaving: np.ndarray) -> None:
    for a in range(len(move)):
        leaving[a] = move[a] * mass[a]
        mass[a] -= leaving[a]


@kernel
def _arrive_and_apply(
    arriving: np.ndarray, applications: np.ndarray, mass: np.ndarray, hired: np.ndarray
) -> tuple[float, float, float, float]:
    """Arrivals, searchers, hires and vacancies in one cell."""
    nodes, owners = len(arriving), mass[len(mass) // 2 :]
    arrivals = searchers = hires = vacancies = 0.0
    for a in range(nodes):
        mass[a] += arriving[a]
        arrivals += arriving[a]
        searchers += mass[a] + owners[a]
    match(applications, nodes, mass, hired)
    for i in range(len(applications)):
        hires += hired[i]
        vacancies += hired[i] / applications[i].q
    return arrivals, searchers, hires, vacancies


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
    mass: np.ndarray, route: np.ndarray, mirror: np.ndarray, policy: Policy, z_matrix: np.ndarray,
    taste_matrix: np.ndarray, delta: float, turnover: float, entrants: np.ndarray, saved: np.ndarray,
    out: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    """Take `mass` through len(counts) months into `out`. In month t, row i follows the policy of cell route[t, i].

    Either the rows are all the cells, and z_matrix mixes them; or it is empty, and the route is productivity's path.
    """
    rows, nodes = entrants.shape
    leaving, matched = np.empty((rows, nodes)), np.empty((rows, mass.shape[1]))
    for t in range(len(counts)):
        source, unmixed = mass if t == 0 else out, out if len(z_matrix) else saved
        for i in prange(rows):
            save(policy.saving_target[route[t, i]], policy.saving_weight[route[t, i]], source[i], unmixed[i])
        if len(z_matrix):
            for group in prange(rows // Z_NODES):
                mix_productivity(z_matrix, out, len(taste_matrix), np.int64(group), saved)
        for i in prange(rows):
            cell = route[t + 1, i]
            mix_tastes(taste_matrix, saved, np.int64(i), out[i])
            separate(delta, nodes, out[i])
            match(policy.trades[cell, : policy.trade_count[cell]], 1, out[i], matched[i])
            _leave(policy.move[cell], out[i], leaving[i])
        for i in prange(rows):
            cell, tally = route[t + 1, i], counts[t, i]
            applications = policy.applications[cell, : policy.application_count[cell]]
            tally[0], tally[1], tally[2], tally[3] = _arrive_and_apply(
                leaving[mirror[i]], applications, out[i], matched[i]
            )
            tally[4] = _replace(turnover, entrants[i], out[i])


def _newcomers(economy: Economy, shares: np.ndarray) -> np.ndarray:
    """Jobless renters with no assets, by [row, assets]. Each share is spread over tastes by their stationary law."""
    nothing = grids.spread(np.ones(1), np.zeros(1), economy.places[0].assets[RENTER])
    return np.outer(np.outer(shares, grids.stationary_law(economy.taste_matrix)), nothing)


class LongRun:
    """A month for the whole distribution, with productivity as one more random state."""

    def __init__(self, economy: Economy, policy: Policy) -> None:
        z_law, cells = grids.stationary_law(economy.z_matrix), economy.cells.ravel()
        self.economy, self.turnover = economy, max(economy.p.turnover, LEAST_TURNOVER)
        self.newcomers = _newcomers(economy, np.outer(z_law, z_law))
        self.counts = np.empty((1, len(cells), len(Counts._fields)))
        self.saved = np.empty(policy.saving_weight.shape)
        self._nobody = np.zeros_like(self.newcomers)
        forward = economy.z_matrix.T.copy(), economy.taste_matrix.T.copy()
        self._rules = np.array([cells, cells]), economy.mirror, policy, *forward, economy.p.separation_rate

    def survivors(self, mass: np.ndarray, out: np.ndarray) -> None:
        """Where the mass is a month later, less those who are replaced."""
        _advance(mass, *self._rules, self.turnover, self._nobody, self.saved, out, self.counts)

    def month(self, mass: np.ndarray, out: np.ndarray) -> None:
        _advance(mass, *self._rules, self.turnover, self.turnover * self.newcomers, self.saved, out, self.counts)

    def at_housing_stage(self) -> np.ndarray:
        """The mass as the last month's housing markets opened."""
        mass, economy = np.empty_like(self.saved), self.economy
        forward = economy.taste_matrix.T.copy()
        for cell, row in enumerate(mass):
            mix_tastes(forward, self.saved, cell, row)
            separate(economy.p.separation_rate, self.newcomers.shape[1], row)
        return mass


def follow(economy: Economy, policy: Policy, mass: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, Counts]:
    """Follow both places along a path of productivity. Only the two occupied blocks of cells are touched.

    `mass` is by [place, taste, state], at the productivity nodes[0]; nodes[t] holds those of A and B in month t.
    """
    a, b = nodes.T
    route = np.concatenate([economy.cells[0, a, b], economy.cells[-1, b, a]], axis=1)
    rows, months, p = route.shape[1], len(nodes) - 1, economy.p
    start, mirror = np.ascontiguousarray(mass).reshape(rows, -1), np.arange(rows)[::-1].copy()
    saved, end, counts = np.empty_like(start), np.empty_like(start), np.empty((months, rows, len(Counts._fields)))
    entrants = _newcomers(economy, np.full(2, p.turnover / 2))
    _advance(
        start, route, mirror, policy, np.empty((0, 0)), economy.taste_matrix.T.copy(), p.separation_rate, p.turnover,
        entrants, saved, end, counts,
    )  # fmt: skip
    arrivals, *others = np.einsum("tpgk->ktp", counts.reshape(months, 2, rows // 2, -1))
    return end.reshape(mass.shape), Counts(arrivals[:, ::-1], *others)


def stationary(economy: Economy, policy: Policy) -> tuple[np.ndarray, LongRun]:
    """The mass by [cell, state] at the consumption stage that a month leaves unchanged, and that month."""
    long_run = LongRun(economy, policy)
    mass, later = np.zeros((2, *policy.saving_weight.shape))
    mass[:, : economy.shape[-1]] = long_run.newcomers
    for _ in range(WARM):
        long_run.month(mass, later)
        mass, later = later, mass
    for _ in range(20):
        long_run.month(mass, later)
        moved = np.abs(later - mass).sum()
        if moved < TOLERANCE:
            return np.maximum(later, 0), long_run
        mass += linear.solve(long_run.survivors, later - mass, 0.5 * TOLERANCE / moved, 600)[0]
    raise Infeasible(f"The solver did not converge: a month still moves a mass of {moved:.1g}. A solution may exist.")
