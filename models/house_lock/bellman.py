"""One month of the household's problem, backwards (Section 2.3).

A month runs: shocks and separation, housing, migration, job search, consumption. V is the value at the last stage, D at
job search, X at migration and H at the housing stage. `improve` makes every choice anew; `hold` keeps them.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .compiled import kernel, threaded
from .economy import Economy
from .grids import Z_NODES
from .markets import SEARCH, add_gains, best_submarket, record
from .saving import choose_saving, expect_saving
from .shocks import copy, expect_separation, mix_productivity, mix_tastes


class Policy(NamedTuple):
    """Every choice, by cell. Only those who search are listed, and the counts say how many they are."""

    applications: np.ndarray
    application_count: np.ndarray
    move: np.ndarray  # [cell, assets]: a jobless renter's chance of moving
    trades: np.ndarray
    trade_count: np.ndarray
    saving_target: np.ndarray
    saving_weight: np.ndarray


class Bellman:
    """The two steps for one economy, with the arrays that they work in."""

    def __init__(self, economy: Economy) -> None:
        self.economy = economy
        cells, states, nodes = economy.cells.size, int(np.prod(economy.shape[4:])), economy.shape[-1]
        self.policy = Policy(
            applications=np.zeros((cells, 2 * nodes), SEARCH),
            application_count=np.zeros(cells, np.int64),
            move=np.zeros((cells, nodes)),
            trades=np.zeros((cells, states), SEARCH),
            trade_count=np.zeros(cells, np.int64),
            saving_target=np.zeros((cells, states), np.uint16),
            saving_weight=np.zeros((cells, states), np.float32),
        )
        self.X, self._H = np.empty((2, cells, states))
        self._D, self._mirror, self._assets = np.empty((cells, nodes)), economy.mirror, economy.assets
        self._discounted = economy.p.beta * economy.taste_matrix
        self._held = (
            economy.z_matrix.astype(np.float32),
            self._discounted.astype(np.float32),
            *np.empty((2, cells, states), np.float32),
        )

    def improve(self, V: np.ndarray, change: np.ndarray) -> tuple[float, float]:
        """Choose anew, given next month's V. Fills `change` with TV - V, and returns its least and greatest."""
        e, p = self.economy, self.economy.p
        # Arrays that a loop assigns to are passed singly: numba drops a parallel loop's assignments through a tuple.
        applications, application_count, move, trades, trade_count, *_ = self.policy
        _search_for_jobs(
            V, *e.jobs, p.labor_match_curvature, p.min_job_finding > 0, len(e.taste), applications, application_count,
            self._D, self.X,
        )  # fmt: skip
        _move_and_trade(
            self._D, self._mirror, p.move_shock_scale, p.moving_cost, *e.houses, p.housing_match_curvature,
            p.separation_rate, move, trades, trade_count, self.X, self._H,
        )  # fmt: skip
        extremes = np.empty((len(V), 2))
        _consume(
            self._H, e.z_matrix, self._discounted, e.taste, self._assets, e.floor, e.income, e.services,
            p.interest_rate, self.policy, V, change, extremes,
        )  # fmt: skip
        return extremes[:, 0].min(), extremes[:, 1].max()

    def hold(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = beta P x, where P is a month's transition under the policy. In single precision."""
        _hold(x, self.policy, self._mirror, self.economy.p.separation_rate, *self._held, out)


@kernel
def _choose_jobs(
    V: np.ndarray, menu: np.ndarray, gamma: float, must_search: bool, X: np.ndarray, applications: np.ndarray
) -> int:
    """Eq. 8 for one cell."""
    nodes, half, count = len(applications) // 2, len(V) // 2, 0
    copy(V, X)
    for h in range(2):
        for state in range(h * half, h * half + nodes):
            gain, target, chance, weight, q = best_submarket(
                menu, V, state + nodes, nodes, V[state], gamma, must_search
            )
            if chance > 0:
                X[state] += gain
                record(applications[count], state, target, chance, weight, q)
                count += 1
    return count


@threaded
def _search_for_jobs(
    V: np.ndarray, first: np.ndarray, segments: np.ndarray, gamma: float, must_search: bool, tastes: int,
    applications: np.ndarray, counts: np.ndarray, D: np.ndarray, X: np.ndarray,
) -> None:  # fmt: skip
    """X becomes V with the gain from search, and D keeps the jobless renters' part for movers to look at."""
    for cell in prange(len(V)):
        z = np.int64(cell) // (Z_NODES * tastes) % Z_NODES
        menu = segments[first[z] : first[z + 1]]
        counts[cell] = _choose_jobs(V[cell], menu, gamma, must_search, X[cell], applications[cell])
        copy(X[cell], D[cell])


@kernel
def _choose_place(stay: np.ndarray, go: np.ndarray, scale: float, cost: float, X: np.ndarray, move: np.ndarray) -> None:
    """The max over j of eq. 2, smoothed by a logit."""
    for a in range(len(stay)):
        lead = (go[a] - cost - stay[a]) / scale
        odds = np.exp(-abs(lead)) if abs(lead) < 40 else 0.0
        X[a] = stay[a] + scale * (max(lead, 0.0) + np.log1p(odds))
        move[a] = (1.0 if lead > 0 else odds) / (1 + odds)


@kernel
def _choose_trades(
    X: np.ndarray, first: np.ndarray, segments: np.ndarray, gamma: float, H: np.ndarray, trades: np.ndarray
) -> int:
    """Eqs. 2, 4 and 6 for one cell. A trade changes tenure and assets, and keeps the job."""
    nodes, half, count = len(first) // 2, len(X) // 2, 0
    stride, must_search = np.int64(1), np.bool_(False)
    copy(X, H)
    for h in range(2):
        for a in range(nodes):
            menu = segments[first[h * nodes + a] : first[h * nodes + a + 1]]
            for row in range(0, half if len(menu) else 0, nodes):
                state = h * half + row + a
                gain, target, chance, weight, q = best_submarket(
                    menu, X, (1 - h) * half + row, stride, X[state], gamma, must_search
                )
                if chance > 0:
                    H[state] += gain
                    record(trades[count], state, target, chance, weight, q)
                    count += 1
    return count


@threaded
def _move_and_trade(
    D: np.ndarray, mirror: np.ndarray, scale: float, cost: float, first: np.ndarray, segments: np.ndarray,
    gamma: float, delta: float, move: np.ndarray, trades: np.ndarray, counts: np.ndarray, X: np.ndarray, H: np.ndarray,
) -> None:  # fmt: skip
    nodes = D.shape[1]
    cells_per_place = len(X) // (len(first) // (2 * nodes))
    for cell in prange(len(X)):
        _choose_place(D[cell], D[mirror[cell]], scale, cost, X[cell], move[cell])
        start = np.int64(cell) // cells_per_place * 2 * nodes
        here = first[start : start + 2 * nodes + 1]
        counts[cell] = _choose_trades(X[cell], here, segments, gamma, H[cell], trades[cell])
        expect_separation(delta, nodes, H[cell])


@kernel
def _compare(new: np.ndarray, flow: float, old: np.ndarray, change: np.ndarray, extremes: np.ndarray) -> None:
    least, greatest = np.inf, -np.inf
    for i in range(len(new)):
        step = new[i] + flow - old[i]
        change[i], least, greatest = step, min(least, step), max(greatest, step)
    extremes[0], extremes[1] = least, greatest


@threaded
def _consume(
    H: np.ndarray, z_matrix: np.ndarray, discounted: np.ndarray, taste: np.ndarray, assets: np.ndarray,
    floor: np.ndarray, income: np.ndarray, services: np.ndarray, r: float, policy: Policy,
    V: np.ndarray, change: np.ndarray, extremes: np.ndarray,
) -> None:  # fmt: skip
    for group in prange(len(H) // Z_NODES**2):
        partial = np.empty((Z_NODES**2, H.shape[1]))
        mix_productivity(z_matrix, H, len(taste), np.int64(group), partial)
    for index in prange(len(H)):
        cell = np.int64(index)
        at, future, new = cell // (len(H) // len(assets)), np.empty(H.shape[1]), np.empty(H.shape[1])
        mix_tastes(discounted, H, cell, future)
        target, weight = policy.saving_target[cell], policy.saving_weight[cell]
        choose_saving(assets[at], floor[at], income[at], services, r, future, new, target, weight)
        # Half the gap is the taste for here, up to a term that is the same in both places.
        _compare(new, taste[cell % len(taste)] / 2, V[cell], change[cell], extremes[cell])


@kernel
def _expect_search(applications: np.ndarray, nodes: int, V: np.ndarray, D: np.ndarray) -> None:
    """Fills only the jobless part of D."""
    for start in (0, len(V) // 2):
        copy(V[start:], D[start : start + nodes])
    add_gains(applications, nodes, V, D)


@kernel
def _expect_move(move: np.ndarray, V: np.ndarray, D: np.ndarray, D_there: np.ndarray, X: np.ndarray) -> None:
    copy(V, X)
    owners, D_owners = X[len(X) // 2 :], D[len(X) // 2 :]
    for a in range(len(move)):
        X[a], owners[a] = D[a] + move[a] * (D_there[a] - D[a]), D_owners[a]


@threaded
def _hold(
    V: np.ndarray, policy: Policy, mirror: np.ndarray, delta: float, z_matrix: np.ndarray, discounted: np.ndarray,
    D: np.ndarray, H: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    applications, application_count, move, trades, trade_count, target, weight = policy
    (cells, states), nodes = V.shape, move.shape[1]
    for cell in prange(cells):
        _expect_search(applications[cell][: application_count[cell]], nodes, V[cell], D[cell])
    for cell in prange(cells):
        X = np.empty(states, np.float32)
        _expect_move(move[cell], V[cell], D[cell], D[mirror[cell]], X)
        copy(X, H[cell])
        add_gains(trades[cell][: trade_count[cell]], np.int64(1), X, H[cell])
        expect_separation(delta, nodes, H[cell])
    for group in prange(cells // Z_NODES**2):
        partial = np.empty((Z_NODES**2, states), np.float32)
        mix_productivity(z_matrix, H, len(discounted), np.int64(group), partial)
    for cell in prange(cells):
        future = np.empty(states, np.float32)
        mix_tastes(discounted, H, np.int64(cell), future)
        expect_saving(target[cell], weight[cell], future, out[cell])
