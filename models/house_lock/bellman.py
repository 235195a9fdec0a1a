"""One month of the household's problem, backwards (Section 2.3).

A month runs: shocks and separation, housing, migration, job search, consumption. V is the value at the last stage, D at
job search, X at migration and H at the housing stage. `improve` makes every choice anew; `hold` keeps them.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .compiled import kernel, put, threaded
from .economy import Economy
from .markets import SEARCH, Menus, add_gains, best_submarket, record
from .parameters import Parameters
from .saving import Budget, choose_saving, expect_saving
from .shocks import expect_separation, mix_productivity, mix_tastes
from .states import JOBLESS, LOWEST_WAGE, OWNER, RENTER, copy, number


class Policy(NamedTuple):
    """Every choice, by cell. Only those who search are listed, and the counts say how many they are."""

    applications: np.ndarray
    application_count: np.ndarray
    move: np.ndarray  # [cell, a]: a jobless renter's chance of moving
    trades: np.ndarray
    trade_count: np.ndarray
    saving_target: np.ndarray
    saving_weight: np.ndarray


class Bellman:
    """The two steps for one economy, with the arrays that they work in. Both take arrays by [cell, state]."""

    def __init__(self, economy: Economy) -> None:
        self.economy, self._s, self._blocks = economy, economy.coordinates, economy.blocks
        cells, tenures, jobs, nodes = shape = (economy.cells.size, *economy.shape[4:])
        self.policy = Policy(
            applications=np.zeros((cells, tenures * nodes), SEARCH),
            application_count=np.zeros(cells, np.int64),
            move=np.zeros((cells, nodes)),
            trades=np.zeros((cells, tenures * jobs * nodes), SEARCH),
            trade_count=np.zeros(cells, np.int64),
            saving_target=np.zeros(shape, np.uint16),
            saving_weight=np.zeros(shape, np.float32),
        )
        self.X, self._H = np.empty((2, *shape))
        self._D = np.empty((cells, nodes))
        self._discounted = economy.p.beta * economy.taste_matrix
        self._held_values = tuple(np.empty((2, *shape), np.float32))
        self._held_matrices = economy.z_matrix.astype(np.float32), self._discounted.astype(np.float32)

    def improve(self, V: np.ndarray, change: np.ndarray) -> tuple[float, float]:
        """Choose anew, given next month's V. Fills `change` with TV - V, and returns its least and greatest."""
        e, s, policy, D, X, H = self.economy, self._s, self.policy, self._D, self.X, self._H
        V, change = e.by_state(V), e.by_state(change)
        _search_for_jobs(e.p, s, e.jobs, policy, V, D, X)
        _move_and_trade(e.p, s, e.houses, policy, D, X, H)
        mix_productivity(e.z_matrix, self._blocks, H.reshape(len(s), -1))
        extremes = _consume(e.budget, s, self._discounted, policy, H, V, change)
        return extremes[:, 0].min(), extremes[:, 1].max()

    def hold(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = beta P x, where P is a month's transition under the policy. In single precision."""
        s, policy, (D, H), (z_matrix, discounted) = self._s, self.policy, self._held_values, self._held_matrices
        _hold_searches(self.economy.p.separation_rate, s, policy, x.reshape(H.shape), D, H)
        mix_productivity(z_matrix, self._blocks, H.reshape(len(s), -1))
        _hold_saving(discounted, policy.saving_target, policy.saving_weight, H, out.reshape(H.shape))


@kernel
def _choose_jobs(
    menu: np.ndarray, gamma: float, must_search: bool, V: np.ndarray, X: np.ndarray, applications: np.ndarray
) -> int:
    """Eq. 8: D(h, a) = V(h, u, a) + max_q pi(q) [V(h, w(q), a) - V(h, u, a)]. It fills the jobless part of X."""
    (tenures, _, nodes), count = V.shape, 0
    copy(V, X)
    for h in range(tenures):
        for a in range(nodes):
            employed, jobless = V[h, LOWEST_WAGE:, a], V[h, JOBLESS, a]
            gain, w, chance, weight, q = best_submarket(menu, employed, jobless, gamma, must_search)
            if chance > 0:
                X[h, JOBLESS, a] += gain
                origin, target = number(V, h, np.int64(JOBLESS), a), number(V, h, LOWEST_WAGE + w, a)
                record(applications[count], origin, target, chance, weight, q)
                count += 1
    return count


@threaded
def _search_for_jobs(
    p: Parameters, s: np.ndarray, jobs: Menus, policy: Policy, V: np.ndarray, D: np.ndarray, X: np.ndarray
) -> None:
    """X becomes V with the gain from search, and D keeps the jobless renters' part for movers to look at."""
    gamma, must_search = p.labor_match_curvature, p.min_job_finding > 0
    applications, counts = policy.applications, policy.application_count
    for cell in prange(len(s)):
        z = s[cell].z_here
        menu = jobs.segments[jobs.start[z] : jobs.stop[z]]
        count = _choose_jobs(menu, gamma, must_search, V[cell], X[cell], applications[cell])
        put(counts, np.int64(cell), count)
        copy(X[cell, RENTER, JOBLESS], D[cell])


@kernel
def _choose_place(stay: np.ndarray, go: np.ndarray, scale: float, cost: float, X: np.ndarray, move: np.ndarray) -> None:
    """The max over j of eq. 2, smoothed by a logit."""
    for a in range(len(stay)):
        lead = (go[a] - cost - stay[a]) / scale
        odds = np.exp(-abs(lead)) if abs(lead) < 40 else 0.0
        X[RENTER, JOBLESS, a] = stay[a] + scale * (max(lead, 0.0) + np.log1p(odds))
        move[a] = (1.0 if lead > 0 else odds) / (1 + odds)


@kernel
def _choose_trades(houses: Menus, place: int, gamma: float, X: np.ndarray, H: np.ndarray, trades: np.ndarray) -> int:
    """Eqs. 2, 4 and 6: H(h, e, a) = X(h, e, a) + max_q pi(q) [X(1 - h, e, a -+ p(q)) - X(h, e, a)]."""
    (tenures, jobs, nodes), count = X.shape, 0
    copy(X, H)
    for h in range(tenures):
        for a in range(nodes):
            menu = houses.segments[houses.start[place, h, a] : houses.stop[place, h, a]]
            for e in range(jobs if len(menu) else 0):
                gain, left, chance, weight, q = best_submarket(menu, X[1 - h, e], X[h, e, a], gamma, np.bool_(False))
                if chance > 0:
                    H[h, e, a] += gain
                    record(trades[count], number(X, h, e, a), number(X, 1 - h, e, left), chance, weight, q)
                    count += 1
    return count


@threaded
def _move_and_trade(
    p: Parameters, s: np.ndarray, houses: Menus, policy: Policy, D: np.ndarray, X: np.ndarray, H: np.ndarray
) -> None:
    """X gains the choice of place. H becomes X with the gain from trade, before it is known which jobs end."""
    scale, cost, gamma, delta = p.move_shock_scale, p.moving_cost, p.housing_match_curvature, p.separation_rate
    move, trades, counts = policy.move, policy.trades, policy.trade_count
    for cell in prange(len(s)):
        _choose_place(D[cell], D[s[cell].mirror], scale, cost, X[cell], move[cell])
        count = _choose_trades(houses, s[cell].place, gamma, X[cell], H[cell], trades[cell])
        put(counts, np.int64(cell), count)
        expect_separation(delta, H[cell])


@kernel
def _compare(new: np.ndarray, flow: float, old: np.ndarray, change: np.ndarray, extremes: np.ndarray) -> None:
    least, greatest = np.inf, -np.inf
    for i in range(new.size):
        step = new.flat[i] + flow - old.flat[i]
        change.flat[i], least, greatest = step, min(least, step), max(greatest, step)
    extremes[0], extremes[1] = least, greatest


@threaded
def _consume(
    budget: Budget,
    s: np.ndarray,
    discounted: np.ndarray,
    policy: Policy,
    H: np.ndarray,
    V: np.ndarray,
    change: np.ndarray,
) -> np.ndarray:
    """TV(h, e, a) = max_a' u(c) + g / 2 + beta E H(h, e, a'). Returns each cell's least and greatest TV - V."""
    target, weight, shape = policy.saving_target, policy.saving_weight, H.shape[1:]
    extremes = np.empty((len(s), 2))
    for cell in prange(len(s)):
        future, TV = np.empty(shape), np.empty(shape)
        mix_tastes(discounted, H, np.int64(cell), future)
        choose_saving(budget, s[cell].place, future, TV, target[cell], weight[cell])
        # Half the gap g is the taste for here, up to a term that is the same in both places.
        _compare(TV, s[cell].g / 2, V[cell], change[cell], extremes[cell])
    return extremes


@kernel
def _expect_search(applications: np.ndarray, V: np.ndarray, D: np.ndarray) -> None:
    """Fills only the jobless part of D."""
    tenures, _, nodes = V.shape
    for h in range(tenures):
        copy(V[h, JOBLESS], D[h, JOBLESS])
    add_gains(applications, nodes, V, D)


@kernel
def _expect_move(move: np.ndarray, V: np.ndarray, D: np.ndarray, D_there: np.ndarray, X: np.ndarray) -> None:
    copy(V, X)
    for a in range(len(move)):
        stay, go = D[RENTER, JOBLESS, a], D_there[RENTER, JOBLESS, a]
        X[RENTER, JOBLESS, a], X[OWNER, JOBLESS, a] = stay + move[a] * (go - stay), D[OWNER, JOBLESS, a]


@threaded
def _hold_searches(delta: float, s: np.ndarray, policy: Policy, V: np.ndarray, D: np.ndarray, H: np.ndarray) -> None:
    """From V to H, as `_search_for_jobs` and `_move_and_trade` go, but with the choices that they last made."""
    applications, application_count, move, trades, trade_count, _, _ = policy
    shape = V.shape[1:]
    for cell in prange(len(s)):
        _expect_search(applications[cell][: application_count[cell]], V[cell], D[cell])
    for cell in prange(len(s)):
        X = np.empty(shape, np.float32)
        _expect_move(move[cell], V[cell], D[cell], D[s[cell].mirror], X)
        copy(X, H[cell])
        add_gains(trades[cell][: trade_count[cell]], np.int64(1), X, H[cell])
        expect_separation(delta, H[cell])


@threaded
def _hold_saving(
    discounted: np.ndarray, target: np.ndarray, weight: np.ndarray, H: np.ndarray, out: np.ndarray
) -> None:
    shape = H.shape[1:]
    for cell in prange(len(H)):
        future = np.empty(shape, np.float32)
        mix_tastes(discounted, H, np.int64(cell), future)
        expect_saving(target[cell], weight[cell], future, out[cell])
