"""The solved values against a brute-force Bellman step, written from the equations with none of the model's kernels."""

import numpy as np
import pytest

from house_lock import crash
from house_lock.bellman import Bellman
from house_lock.grids import Size
from house_lock.households import carried_over, iterate, solve
from house_lock.parameters import read

pytestmark = pytest.mark.slow  # the solver compiles for half a minute

TINY = Size(8, 3, 1)
EXTRAS = {"max_ltv": 0.85, "amortisation": 0.002, "renter_debt_limit": 3, "min_job_finding": 0.2, "moving_cost": 2}


def at(values, nodes, points):
    """Linear in the last axis, and flat beyond it."""
    return values @ np.array([np.interp(points, nodes, row) for row in np.eye(len(nodes))])


def best_gain(values, base, nodes, x_0, c_0, lowest, gamma, count, least_chance=0.0):
    """Tries `count` submarkets, and those that land on a node or on the constraint."""
    q_max = (1 - least_chance**gamma) ** (1 / gamma)
    corners = np.r_[nodes, lowest]
    q = np.r_[np.linspace(0, q_max, count)[1:], c_0 / (x_0 - corners[corners < x_0])]
    q = q[(q <= q_max) & (x_0 - c_0 / q >= lowest - 1e-12)]
    gains = (1 - q**gamma) ** (1 / gamma) * (at(values, nodes, x_0 - c_0 / q) - base[..., None])
    return gains.max(axis=-1, initial=-np.inf if least_chance else 0.0)


def brute_force_step(economy, V, count):
    p, r, V = economy.p, economy.p.interest_rate, V.reshape(economy.shape)
    m = (1 - p.separation_rate) / (1 + r)
    W = (1 - m) * sum(np.linalg.matrix_power(m * economy.z_matrix, t) for t in range(1000)) @ economy.z
    X = V.copy()
    for z in range(4):
        jobs, jobless = V[:, z, ..., 1:, :].swapaxes(-1, -2), V[:, z, ..., 0, :]
        offer = W[z], p.vacancy_cost * (1 - m), economy.wages[0], p.labor_match_curvature
        X[:, z, ..., 0, :] += best_gain(jobs, jobless, economy.wages, *offer, count, p.min_job_finding)
    stay = X[..., 0, 0, :].copy()
    go = stay[::-1, :, :, ::-1].swapaxes(1, 2) - p.moving_cost
    X[..., 0, 0, :] = p.move_shock_scale * np.logaddexp(stay / p.move_shock_scale, go / p.move_shock_scale)

    H, gamma = X.copy(), p.housing_match_curvature
    for i, (mu, _, (renters, owners)) in enumerate(economy.places):
        renting, owning = X[i, ..., 0, :, :], X[i, ..., 1, :, :]
        for k, a in enumerate(renters):
            offer = a - mu / (1 + r), mu * r / (1 + r), max(a - a / p.down_payment, -p.max_ltv * mu)
            H[i, ..., 0, :, k] += best_gain(owning, renting[..., k], owners, *offer, gamma, count)
        for k, a in enumerate(owners):
            offer = a + mu, p.realtor_cost, -p.renter_debt_limit
            H[i, ..., 1, :, k] += best_gain(renting, owning[..., k], renters, *offer, gamma, count)
    H = (1 - p.separation_rate) * H + p.separation_rate * H[..., :1, :]
    EH = np.einsum("ab,cd,ef,pbdfhjk->pacehjk", *2 * [economy.z_matrix], economy.taste_matrix, H, optimize=True)

    TV = np.empty_like(V)
    for i, h, e, k in np.ndindex(len(economy.places), *economy.shape[4:]):
        mu, rent, nodes = *economy.places[i][:2], economy.places[i].assets[h]
        cash = nodes[k] + (economy.wages[e - 1] if e else p.benefit) - (1 - h) * rent
        mortgage = (1 - p.amortisation) * min(nodes[k], 0) if p.amortisation else min(nodes[k], -p.max_ltv * mu)
        least, most = mortgage if h else -p.renter_debt_limit, min(cash * (1 + r), nodes[-1])
        choices = np.r_[np.linspace(max(least, most - 8), most, count), least, nodes[(least < nodes) & (nodes < most)]]
        c = np.maximum(cash - choices / (1 + r), 1e-12)
        utility = -1 / (c + p.home_production * (e == 0) + p.owner_utility * h)
        TV[i, ..., h, e, k] = (utility + p.beta * at(EH[i, ..., h, e, :], nodes, choices)).max(axis=-1)
    return TV + economy.taste[:, None, None, None] / 2


def after_a_bust():
    before = solve(read({}, "refit"), TINY)
    economy = crash.after_the_fall(before.economy, TINY, hold_rents=False)
    return iterate(economy, carried_over(before, economy))


@pytest.mark.parametrize(
    "solved",
    [
        pytest.param(lambda: solve(read({}), TINY), id="published"),
        pytest.param(lambda: solve(read({}, "refit"), TINY), id="refit"),
        pytest.param(lambda: solve(read(EXTRAS, "refit"), TINY), id="every added mechanism"),
        pytest.param(after_a_bust, id="after a bust"),
    ],
)
def test_brute_force_finds_no_better_choice_and_comes_close(solved):
    solution = solved()
    shortfall = solution.V.ravel() - brute_force_step(solution.economy, solution.V, 1000).ravel()
    assert shortfall.min() > -2e-6
    assert shortfall.max() < 2e-3  # values are about 100


def test_holding_the_policy_is_the_slope_of_choosing_anew():
    solution = solve(read({}, "refit"), TINY)
    bellman, V = Bellman(solution.economy), solution.V
    direction = np.random.default_rng(0).normal(size=V.shape).astype(np.float32)
    moved, still, held = np.empty((3, *V.shape), np.float32)
    bellman.improve(V + 1e-7 * direction.astype(float), moved)
    bellman.improve(V, still)
    bellman.hold(direction, held)
    assert np.abs((moved - still) / 1e-7 + direction - held).max() < 1e-3
