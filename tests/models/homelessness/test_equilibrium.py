"""What must hold in any equilibrium of the filtering model."""

import numpy as np
import pytest
from scipy.optimize import root

from estimation import Infeasible, InputError
from homelessness import moments
from homelessness.calibration import DEFAULTS, NEXT, calibrate
from homelessness.cities import CITIES, stand_in_table
from homelessness.equilibrium import GENERAL, TARGETED, VOUCHER, Scenario, solve


def scattered(count):
    """Elasticities from a box far wider than the one that is searched."""
    for demand, supply, land in np.random.default_rng(0).uniform(
        np.log([0.05, 0.01, 0.001]), np.log([3, 5, 5]), (count, 3)
    ):
        yield {
            "demand_elasticity": -np.exp(demand),
            "supply_elasticity": np.exp(supply),
            "land_supply_elasticity": np.exp(land),
        }


@pytest.mark.parametrize("city", CITIES)
def test_the_exact_baseline_returns_its_input_rents(city):
    for params in scattered(10):
        m = moments(params, city, baseline="exact")
        assert [m[f"base_rent_{k}"] for k in range(1, 5)] == pytest.approx(CITIES[city].rents, abs=1e-6)
        assert m["base_homeless"] == pytest.approx(CITIES[city].homeless, rel=1e-4)
        assert m["base_demolition_rate_pct"] == pytest.approx(100 * CITIES[city].demolition_rate)


@pytest.mark.parametrize("city", CITIES)
def test_households_land_flows_and_budgets_add_up_across_a_wide_box(city):
    for params in scattered(100):
        market, _, _ = calibrate(CITIES[city], params, "published")
        base = solve(market, Scenario(market.n, np.zeros(5)))
        voucher = solve(market, Scenario(market.n, np.zeros(5), VOUCHER), base)
        subsidies = [solve(market, Scenario(market.n, np.zeros(5), p, voucher.cost), base) for p in (GENERAL, TARGETED)]
        for e in (base, voucher, *subsidies):
            assert e.S[1:].sum() + e.homeless == pytest.approx(CITIES[city].households, rel=1e-12)
            assert e.S.sum() == pytest.approx(CITIES[city].land, rel=1e-12)
            assert np.ptp(np.log(e.S * e.Q)) < 2e-9
        assert [e.s @ e.S for e in subsidies] == pytest.approx([voucher.cost] * 2, rel=1e-9)


def test_the_papers_equations_in_levels_give_the_same_rents_whatever_the_costs():
    market, _, _ = calibrate(CITIES["san_francisco"], {}, "published")
    P, Q, R, Y, n, alpha, phi, r, L = market
    V = DEFAULTS["value_to_rent"] * R
    C = np.random.default_rng(0).uniform(500, 30_000, (2, 5))  # of keeping a unit, and of converting it

    def payoffs(V):
        return phi * (np.array([V, V[NEXT]]) - C) / (1 + r)

    K = np.log([1 - Q, Q]) + phi * (V - R) - payoffs(V)

    def conditions(unknowns):
        V_new, R_new = V + 1000 * unknowns[:5], R + 1000 * np.append(0, unknowns[5:])
        income_left = alpha[:, None] * (Y[:, None] - np.array([R_new, R])[:, None]) * (np.arange(5) > 0)
        weights = P * np.exp(income_left[0] - income_left[1])
        S = n @ (weights / weights.sum(axis=1, keepdims=True))  # (A.2), (A.5)
        S[0] = L - S[1:].sum()  # (A.8)
        options = np.exp(payoffs(V_new) + K)
        flow = S * options[1] / options.sum(axis=0)  # (A.4)
        normal_return = V_new - np.log(options.sum(axis=0)) / phi - R_new  # (A.6)
        return np.concatenate([normal_return, flow[1:] - flow[0]]) / 1000  # (A.7)

    in_levels = root(conditions, np.zeros(9), tol=1e-12)
    m = moments({})
    assert [m[f"base_rent_{k}"] for k in range(1, 5)] == pytest.approx(R[1:] + 1000 * in_levels.x[5:], abs=1e-5)


def test_only_the_ratio_of_supply_elasticities_to_asset_values_matters():
    doubled = moments(
        {name: 2 * DEFAULTS[name] for name in ("value_to_rent", "supply_elasticity", "land_supply_elasticity")}
    )
    expected = {name: value for name, value in moments({}).items() if not name.startswith("supply_elasticity")}
    assert {name: doubled[name] for name in expected} == pytest.approx(expected)


def test_the_stand_in_table_meets_the_citys_totals():
    M = stand_in_table(2255720, 14400, 0.2745)
    assert M[0] == pytest.approx([13392, 173211.6, 137654.9, 126885.5, 0], abs=0.1)
    assert M.sum(axis=1) == pytest.approx(2255720 / 5, rel=1e-12)
    assert M.sum(axis=0) == pytest.approx([14400, *4 * [(2255720 - 14400) / 4]], rel=1e-12)


def test_san_francisco_ignores_the_sorting_exponent():
    assert moments({"sorting_exponent": 0.3}) == moments({})


@pytest.mark.parametrize(
    "params",
    [
        {"demand_elasticity": 0.1},
        {"supply_elasticity": 0},
        {"land_supply_elasticity": -1},
        {"interest_rate": 0},
        {"phi_2": 0},
    ],
)
def test_parameters_without_economic_meaning_are_infeasible(params):
    with pytest.raises(Infeasible, match=next(iter(params))):
        moments(params)


def test_a_solver_that_gives_up_says_so():
    market, _, _ = calibrate(CITIES["san_francisco"], {}, "published")
    with pytest.raises(Infeasible, match="did not converge"):
        solve(market, Scenario(market.n, np.zeros(5), GENERAL, budget=1e300))


@pytest.mark.parametrize(
    ("params", "options", "cure"),
    [
        ({"demand_elasticty": -0.5}, {}, "Did you mean 'demand_elasticity'"),
        ({"interest_rate": float("nan")}, {}, "finite"),
        ({}, {"city": "San Diego"}, "san_diego"),
        ({}, {"baseline": "paper"}, "'published' or 'exact'"),
    ],
)
def test_mistyped_input_is_refused_with_the_cure(params, options, cure):
    with pytest.raises(InputError, match=cure):
        moments(params, **options)
