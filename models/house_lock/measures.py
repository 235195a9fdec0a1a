"""The ten moments of Table III: six from the long-run distribution, and four from a simulated path of productivity."""

import math

import numpy as np
from scipy.linalg import solveh_banded

from . import grids
from .compiled import kernel
from .economy import Economy, sales
from .households import Solution
from .markets import best_submarket
from .population import Counts, LongRun, follow
from .states import LOWEST_WAGE, OWNER, RENTER

START_NODE = 2  # of productivity, in both places
BURN_IN, MONTHS = 120, 6000
LONGEST_SALE = 20.0  # months. Most owners do not list, so a plain mean of 1 / pi would be infinite


def ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator >= 1e-12 else math.nan


def long_run_moments(solution: Solution, long_run: LongRun) -> dict[str, float]:
    economy, p = solution.economy, solution.economy.p
    held, counts = economy.by_state(long_run.mass).sum(axis=0), long_run.counts  # [tenure, job, assets]

    trades, first_owner = long_run.policy.trades, held[RENTER].size
    listed = (np.arange(trades.shape[1]) < long_run.policy.trade_count[:, None]) & (trades["origin"] >= first_owner)
    listings, sold = trades[listed], long_run.flows.traded[listed]
    mean_discount = ratio((sold / listings["q"]).sum(), sold.sum())
    price = p.construction_cost - p.realtor_cost * (1 if math.isnan(mean_discount) else mean_discount)

    employed = held[:, LOWEST_WAGE:].sum(axis=(0, 2))
    return {
        "homeownership_rate": held[OWNER].sum(),
        "time_to_sell": ratio(np.minimum(sold / listings["chance"], LONGEST_SALE * sold).sum(), sold.sum()),
        "leverage_time_to_sell_gap": leverage_gap(solution, long_run.at_housing_stage(), price),
        "median_leverage": -median_owner_assets(economy, held[OWNER].sum(axis=0)) / price,
        "price_to_wage": ratio(price * employed.sum(), (employed * economy.wages).sum()),
        "gross_migration": 12 * counts.leavers,
        "unemployment_rate": counts.jobless,
    }


def median_owner_assets(economy: Economy, owners: np.ndarray) -> float:
    """Each node's mass is spread evenly between the midpoints to its neighbours, from the borrowing limit up."""
    limit = len(owners) // 8
    nodes, mass = economy.assets[0, OWNER, limit:], owners[limit:]
    if mass.sum() < 1e-9:
        return math.nan
    edges = np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]
    return float(np.interp(mass.sum() / 2, np.r_[0, np.cumsum(mass)], edges))


@kernel
def _selling_chances(menu: np.ndarray, renting: np.ndarray, owning: np.ndarray, gamma: float) -> np.ndarray:
    chances = np.empty(len(owning))
    for i in range(len(owning)):
        chances[i] = best_submarket(menu, renting[i], owning[i], gamma, np.bool_(False))[2]
    return chances


def leverage_gap(solution: Solution, at_housing: np.ndarray, price: float) -> float:
    """How much longer a sale takes with a debt of 100% of the mean price than with 80% (Genesove and Mayer).

    Every owner is given each debt in turn. Weights are the same for both, so that the same households are compared.
    """
    economy, place = solution.economy, solution.economy.places[0]
    X, nodes = solution.X, economy.shape[-1]
    renting, debts = X[:, RENTER].reshape(-1, nodes), np.array([-0.8, -1.0]) * price
    owning = grids.interpolate(X[:, OWNER], place.assets[OWNER], debts).reshape(-1, 2).T.copy()
    gamma = economy.p.housing_match_curvature
    pi = np.array(
        [_selling_chances(sales(economy.p, place, debts[[i]]).segments, renting, owning[i], gamma) for i in (0, 1)]
    )
    weights = at_housing[:, OWNER].sum(axis=-1).ravel() * pi[0] * pi[1]
    months_80, months_100 = (weights / np.maximum(pi, 1 / LONGEST_SALE)).sum(axis=1)
    return months_100 / months_80 - 1 if weights.sum() >= 1e-12 else math.nan


def productivity_path(z_matrix: np.ndarray, seed: int) -> np.ndarray:
    """Nodes by [month, place]. The draws do not depend on the parameters."""
    draws = np.random.default_rng(seed).random((BURN_IN + MONTHS, 2))
    following = np.array([np.searchsorted(row[:-1], draws) for row in np.cumsum(z_matrix, axis=1)])
    path = np.full((len(draws) + 1, 2), START_NODE)
    for place in range(2):
        node = START_NODE
        path[1:, place] = [node := after[node] for after in following[:, :, place].T.tolist()]
    return path


def cycle(monthly: np.ndarray) -> np.ndarray:
    """Log quarterly means, floored at 0.01, less their Hodrick-Prescott trend (Section 3.3)."""
    y = np.log(np.maximum(monthly.reshape(-1, 3).mean(axis=1), 0.01))
    y, ones = y - y.mean(), np.ones(len(y) - 2)
    # The bands of K'K, where K takes second differences.
    bands = [np.convolve(ones, row) for row in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])]
    return y - solveh_banded(1600 * np.array(bands) + [[1], [0], [0]], y, lower=True)


def path_moments(solution: Solution, long_run: LongRun, seed: int) -> dict[str, float]:
    economy = solution.economy
    nodes = productivity_path(economy.z_matrix, seed)
    _, counts = follow(economy, solution.policy, long_run.both_places_at(START_NODE), nodes)
    counts = Counts(*(series[BURN_IN:] for series in counts))
    searchers, employed = counts.searchers.sum(axis=1), counts.residents - counts.jobless
    finding = counts.hires.sum(axis=1) / searchers
    f, theta = cycle(finding), cycle(counts.vacancies.sum(axis=1) / searchers)
    volatility = math.nan
    if employed.sum(axis=1).min() >= 1e-12:
        z = cycle(np.average(economy.z[nodes[BURN_IN + 1 :]], axis=1, weights=employed))
        volatility = ratio(f.std(), z.std())
    return {
        "job_finding_rate": finding.mean(),
        "job_finding_elasticity": ratio((f * theta).mean(), theta.var()),
        "job_finding_rel_volatility": volatility,
        "net_migration": 2 * np.abs(np.diff(counts.leavers).reshape(-1, 12).sum(axis=1)).mean(),  # a place has half
    }
