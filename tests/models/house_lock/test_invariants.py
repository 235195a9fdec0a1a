"""What must hold at any parameters."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import house_lock
from estimation import Infeasible, InputError
from house_lock import grids, households, linear, measures
from house_lock.bellman import Bellman
from house_lock.parameters import read
from house_lock.population import LongRun, follow

pytestmark = pytest.mark.slow  # the solver compiles for half a minute

SMALL = [16, 5, 1]
EXTRAS = {"max_ltv": 0.85, "amortisation": 0.002, "renter_debt_limit": 3, "min_job_finding": 0.2, "turnover": 0.004}


@pytest.fixture(scope="module", params=[{}, EXTRAS], ids=["refit", "every added mechanism"])
def solved(request):
    solution = households.solve(read(request.param, "refit"), grids.Size(*SMALL))
    return solution, LongRun(solution.economy, solution.policy)


def test_the_long_run_is_a_distribution_that_a_month_leaves_alone(solved):
    (economy, *_), long_run = solved
    later = np.empty_like(long_run.mass)
    long_run.month(long_run.mass, later)
    assert long_run.mass.min() >= 0 and long_run.mass.sum() == pytest.approx(1, abs=1e-8)
    assert np.abs(later - long_run.mass).sum() < 1e-7
    by_productivity = long_run.mass.reshape(4, 4, -1).sum(axis=2)
    binomial = np.array([1, 3, 3, 1]) / 8  # movers swap here and there, but cannot change the pair
    assert (by_productivity + by_productivity.T) / 2 == pytest.approx(np.outer(binomial, binomial), abs=1e-7)
    assert (by_productivity[3, 0] > by_productivity[0, 3]) and economy.z[3] > economy.z[0]


def test_households_go_where_they_expect_to(solved):
    """Moving mass forward and taking expectations backward are transposes."""
    solution, long_run = solved
    bellman, (held, values) = Bellman(solution.economy), np.empty((2, *solution.V.shape), np.float32)
    bellman.improve(solution.V, held)
    values[:] = np.random.default_rng(0).random(values.shape)
    values[:, : SMALL[0]] = 0  # so that newcomers, who are jobless renters, count for nothing
    bellman.hold(values, held)
    mass, later = long_run.mass * np.random.default_rng(1).random(values.shape), np.empty(values.shape)
    long_run.month(mass, later)
    p = solution.economy.p
    assert p.beta * (later * values).sum() == pytest.approx((1 - max(p.turnover, 1e-5)) * (mass * held).sum(), rel=1e-6)


def test_along_a_path_nobody_is_lost_and_swapping_the_places_swaps_their_histories(solved):
    (economy, _, _, policy), long_run = solved
    nodes, start = measures.productivity_path(economy.z_matrix, 3)[:400], long_run.both_places_at(2)
    end, counts = follow(economy, policy, start, nodes)
    assert end.min() >= 0 and counts.residents.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert np.ptp(counts.residents[:, 0]) > 0.01
    carried = (1 - economy.p.turnover) * counts.residents[:-1] + economy.p.turnover / 2
    assert counts.residents[1:] == pytest.approx(carried + (counts.leavers[:, ::-1] - counts.leavers)[1:], abs=1e-12)
    _, swapped = follow(economy, policy, start, nodes[:, ::-1])
    assert np.array(swapped)[..., ::-1] == pytest.approx(np.array(counts), abs=1e-12)


@pytest.mark.parametrize("preset", ["refit", "with_turnover"])
def test_without_a_fall_in_prices_the_bust_makes_no_difference(preset):
    found = house_lock.bust({"price_fall_a": 0, "price_fall_b": 0}, grid=SMALL, preset=preset, monthly=True)
    factual = {name: value for name, value in found.items() if "[factual" in name}
    assert len(factual) == 5 * 24 and max(factual[f"net_migration[factual,{t}]"] for t in range(1, 25)) > 0.1
    assert factual == pytest.approx(
        {name: found[name.replace("factual", "no_price_fall")] for name in factual}, abs=1e-4
    )


def test_a_bust_in_a_mirrors_one_in_b():
    in_b = house_lock.bust({}, grid=SMALL, preset="refit")
    in_a = house_lock.bust({"price_fall_a": 0.468, "price_fall_b": 0.196}, SMALL, "refit", z_nodes=[2, 1, 2])
    assert in_b["net_migration[before,1]"] == pytest.approx(0, abs=1e-10)
    assert in_b["gross_migration[factual,2]"] < 0.8 * in_b["gross_migration[no_price_fall,2]"]
    assert in_a["net_migration[factual,2]"] == pytest.approx(-in_b["net_migration[factual,2]"], abs=1e-4)
    assert in_a["unemployment_a[factual,2]"] == pytest.approx(in_b["unemployment_b[factual,2]"], abs=1e-4)


def test_without_tastes_nobody_moves_between_places_that_are_alike():
    found = house_lock.bust({"pref_sd": 0, "moving_cost": 1}, grid=[32, 3, 1], preset="refit")
    assert found["gross_migration[before,1]"] == pytest.approx(0, abs=1e-12)


def test_a_result_does_not_depend_on_what_was_evaluated_before():
    first = house_lock.moments({}, grid=SMALL, preset="refit")
    house_lock.moments(EXTRAS, seed=5, grid=SMALL)
    assert json.dumps(house_lock.moments({}, grid=SMALL, preset="refit")) == json.dumps(first)


def test_the_seed_moves_only_the_moments_of_the_path():
    one, other = (house_lock.moments({}, seed, SMALL, "refit") for seed in (0, 1))
    moved = {name for name in one if repr(one[name]) != repr(other[name])}
    assert moved == {"job_finding_rate", "job_finding_elasticity", "job_finding_rel_volatility", "net_migration"}


@pytest.mark.slow
def test_two_threads_give_the_same_digits():
    here = json.dumps(house_lock.moments({}, grid=SMALL, preset="refit"))  # also fills the cache that the child reads
    script = f"""if True:
        import json, numba, house_lock
        for threads in (1, 2):
            numba.set_num_threads(threads)
            print(json.dumps(house_lock.moments({{}}, grid={SMALL}, preset="refit")))
    """
    settings = {"NUMBA_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    settings["PYTHONPATH"] = os.pathsep.join(str(Path(house_lock.__file__).parents[up]) for up in (1, 2))
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | settings, capture_output=True, text=True)
    assert done.stdout.splitlines() == [here, here], done.stderr


@pytest.mark.parametrize(("count", "rho"), [(9, 0.95), (9, 0.991), (15, 0.9952), (25, 0.99935)])
def test_tastes_have_the_mean_and_spread_of_their_process(count, rho):
    nodes, matrix = grids.tastes(read({"pref_persistence": rho, "pref_sd": 0.03}), count)
    assert matrix.min() >= 0 and matrix.sum(axis=1) == pytest.approx(1)
    assert matrix @ nodes == pytest.approx(rho * nodes)
    assert (matrix @ nodes**2)[count // 2] == pytest.approx(2 * 0.03**2)


def test_productivity_has_the_persistence_and_spread_of_table_1():
    z, matrix = grids.productivity(read({}))
    assert matrix @ np.log(z) == pytest.approx(0.98 * np.log(z))
    assert grids.stationary_law(matrix) @ np.log(z) ** 2 == pytest.approx(0.01**2 / (1 - 0.98**2))


def test_the_cycle_is_the_hodrick_prescott_one():
    y = np.random.default_rng(0).normal(size=40).cumsum() / 10
    K = np.diff(np.eye(40), 2, axis=0)
    assert measures.cycle(np.exp(y).repeat(3)) == pytest.approx(y - np.linalg.solve(np.eye(40) + 1600 * K.T @ K, y))


def test_the_linear_solver_agrees_with_a_direct_one():
    rng = np.random.default_rng(0)
    A, b = 0.99 * rng.dirichlet(np.full(30, 0.1), 30), rng.normal(size=(1, 30))
    x = linear.bicgstab(lambda x, out: np.matmul(x, A.T, out=out), b, 1e-12, 200)
    assert x[0] == pytest.approx(np.linalg.solve(np.eye(30) - A, b[0]))


def test_plain_sweeps_reach_the_same_values(monkeypatch, solved):
    monkeypatch.setattr(households, "PATIENCE", 0)
    plain = households.solve(solved[0].economy.p, grids.Size(*SMALL))
    assert np.abs(plain.V - solved[0].V).max() < 1e-3


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"rental_depreciation_annual": 0.09}, "cannot pay their rent"),
        ({"amortisation": 0.01}, "cannot pay their mortgage"),
        ({"pref_persistence": 0.78}, "more than one of 9 nodes"),
        ({"min_job_finding": 0.99}, "min_job_finding"),
    ],
)
def test_an_economy_without_a_solution_says_why(params, reason):
    with pytest.raises(Infeasible, match=reason):
        house_lock.moments(params, grid="coarse")


def test_a_solver_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(households, "MAX_IMPROVEMENTS", 2)
    with pytest.raises(Infeasible, match="did not converge"):
        house_lock.moments({}, grid=SMALL)


@pytest.mark.parametrize(
    ("params", "options", "advice"),
    [
        ({"turnovr": 0.01}, {}, "Did you mean turnover"),
        ({"beta": 1}, {}, "above 0 and below 1"),
        ({"pref_sd": float("inf")}, {}, "finite"),
        ({}, {"grid": "medium"}, "coarse, default, fine"),
        ({}, {"grid": [30, 9, 1]}, "multiple of 8"),
        ({}, {"preset": "paper"}, "published, refit"),
        ({}, {"z_nodes": [2, 4, 1]}, "from 0 to 3"),
        ({}, {"hold_rents": "no"}, "true or false"),
    ],
)
def test_bad_input_names_its_cure(params, options, advice):
    with pytest.raises(InputError, match=advice):
        house_lock.bust(params, **options)
