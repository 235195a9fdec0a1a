"""Part B: the invented city, against an independent implementation and against its own definition."""

from itertools import product

import numpy as np
import pytest

from amenities import city, locations, moments, restart
from amenities.households import bellman, high_tenure, moving_costs
from amenities.outcomes import equilibria, flows
from estimation import Infeasible, InputError

FREE = list(city.DEFAULTS)[:8]
BOX = [(-2, -0.3), (0, 0.08), (0, 0.08), (-7, -3), (-0.2, 0), (-6, -2), (0, 0.4), (0.5, 2.5)]
ELSEWHERE = dict(zip(FREE, [-1.5, 0.02, 0.07, -4, -0.15, -3, 0.35, 0.8], strict=True))
COMPUTED = {  # at the defaults, and elsewhere
    "city_share": (0.747220, 0.731025),
    "move_rate": (0.041731, 0.087169),
    "exit_rate": (0.028182, 0.071230),
    "move_distance_km": (5.321825, 4.845424),
    "hazard_ratio": (0.720534, 0.650483),
    "entropy_index": (0.054731, 0.024538),
    "mean_log_rent": (0.115491, 0.051410),
    "rent_gradient": (0.174790, 0.093431),
    "str_share": (0.118584, 0.080081),
    "leisure_gap": (0.140764, 0.042734),
    "family_gap": (0.137267, 0.058528),
    "singles_share": (0.465854, 0.456953),
}
COMPENSATION = [f"compensation_pct_{name}" for name in city.TYPES]


@pytest.mark.parametrize(("column", "params"), [(0, {}), (1, ELSEWHERE)])
def test_moments_meet_the_independent_values(column, params):
    expected = {name: values[column] for name, values in COMPUTED.items()} | dict.fromkeys(COMPENSATION, 0)
    assert moments(params) == pytest.approx(expected, abs=1e-6)


def test_rents_and_amenities_meet_the_independent_values():
    at = locations({})
    found = [at["rent"][0], at["rent"][21], at["leisure"][0], at["family"][0]]
    assert found == pytest.approx([1.238906, 1.070139, 2.287994, 0.654607], abs=1e-6)


@pytest.mark.parametrize(
    ("tax", "options", "expected"),
    [
        (0.1, {}, [0.094532, 0.104446, 0.054127, -0.197907, -0.139636, -0.160963]),
        (0.3, {}, [0.058222, 0.087676, 0.053023, -0.493456, -0.371707, -0.435626]),
        (0.3, {"endogenous": False}, [0.058169, 0.088210, 0.057901, -0.719650, -0.358250, -0.332403]),
        (0, {"str_allowed": False}, [0, 0.060486, 0.052377, -0.928425, -0.802040, -0.964813]),
    ],
)
def test_policies_meet_the_independent_values(tax, options, expected):
    m = moments({"str_tax": tax}, **options)
    found = [m[name] for name in ["str_share", "mean_log_rent", "entropy_index", *COMPENSATION]]
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("endogenous", "expected"),
    [
        (True, [0.000482, 0.002351, 0.013466, 0.054731, 0.112364, 0.118483]),
        (False, [0.000401, 0.001824, 0.009327, 0.033606, 0.064255, 0.067368]),
    ],
)
def test_segregation_rises_with_moving_costs(endogenous, expected):
    found = [moments({"move_scale": x}, endogenous=endogenous)["entropy_index"] for x in (0, 0.5, 0.75, 1, 1.5, 2)]
    assert found == pytest.approx(expected, abs=1e-6)


def test_amenities_held_at_the_baseline_change_nothing_until_there_is_a_policy():
    for tax in (0, 1e-9):
        assert moments({"str_tax": tax}, endogenous=False, start="baseline") == pytest.approx(moments({}), abs=1e-7)


@pytest.mark.parametrize("params", [{}, ELSEWHERE | {"str_tax": 0.2}, {"leisure_taste": 0.25, "family_taste": 0.25}])
def test_the_solution_satisfies_the_definition_of_equilibrium(params):
    """By the general Bellman operator and the full 46-state chain, neither of which the solver uses."""
    people, _, state = equilibria(params)
    p = city.DEFAULTS | params
    MC = moving_costs(city.DISTANCE, p["move_fixed"], p["move_distance"], p["move_outside"])
    up, m = high_tenure(city.J + 1), flows(people, state)
    for k, pi in enumerate(state.pi):
        tastes = city.TASTE_WEIGHTS[k] * [p["leisure_taste"], p["family_taste"]]
        f = np.append(0, city.APPEAL[k] + p["rent_coef"] * state.log_R + state.log_a @ tastes)
        V, log_P = bellman(f, MC, up, p["tenure_bonus"], city.BETA, state.V[k])
        np.testing.assert_allclose(V, state.V[k], rtol=0, atol=1e-9)
        moves = pi[:, :, None] * np.exp(log_P)
        next_year = np.column_stack([(moves * chance).sum(axis=(0, 1)) for chance in (1 - up, up)])
        np.testing.assert_allclose(next_year, pi, rtol=1e-8)
        np.testing.assert_allclose(m[k], moves * city.MASS[k] / 90, rtol=1e-8)
    assert m.sum() == pytest.approx(1, abs=1e-12)

    R, H = np.exp(state.log_R), city.FLOOR_SPACE
    income = (city.MASS * city.INCOME)[:, None] * state.pi[:, 1:].sum(axis=2)
    S = 1 / (1 + np.exp(3 - p["landlord_slope"] * ((1 - p["str_tax"]) * city.STR_PRICE - R)))
    np.testing.assert_allclose(city.HOUSING_SHARE @ income / R, (1 - S) * H, rtol=1e-8)
    sales = np.outer(S * H, city.TOURIST_SPENDING) + (income.T * (1 - city.HOUSING_SHARE)) @ city.AMENITY_SHARES
    np.testing.assert_allclose(sales, np.exp(state.log_a) * city.ENTRY_COST, rtol=1e-8)


def test_every_corner_of_the_box_and_points_inside_it_solve():
    inside = np.random.default_rng(0).uniform(*np.transpose(BOX), (128, 8))
    for point in [*product(*BOX), *inside]:
        assert np.isfinite(list(moments(dict(zip(FREE, point, strict=True))).values())).all()


def test_samples_scatter_round_the_exact_moments_and_leave_prices_alone():
    exact = moments({})
    samples = [moments({}, seed=seed, households=1_000_000) for seed in range(100)]
    for name in COMPUTED:
        values = np.array([sample[name] for sample in samples])
        if name in ("mean_log_rent", "rent_gradient", "str_share"):
            assert (values == exact[name]).all()
        else:
            assert abs(values.mean() - exact[name]) < 4 * values.std() / 10
    assert moments({}, seed=7, households=1e6) == samples[7]


def test_restarts_return_to_the_baseline():
    for seed, options in product(range(10), [{"spread": 0.9}, {"log_sd": 1}]):
        assert restart({}, seed, **options)["log_amenity_distance"] < 1e-8


def test_restarts_find_other_equilibria_when_amenities_matter_enough():
    strong = {"leisure_taste": 0.25, "family_taste": 0.25}
    assert max(restart(strong, seed, log_sd=1)["log_amenity_distance"] for seed in range(8)) > 0.1


def test_a_solver_that_gives_up_does_not_claim_that_there_is_no_equilibrium():
    with pytest.raises(Infeasible, match="solver did not converge"):
        moments({"leisure_taste": 50})


def test_households_that_like_rent_are_infeasible():
    with pytest.raises(Infeasible, match="dislike rent"):
        moments({"rent_coef": 0.1})


@pytest.mark.parametrize(
    ("params", "options", "cure"),
    [
        ({"str_taxes": 0.1}, {}, "Did you mean 'str_tax'"),
        ({}, {"str_allowed": "no"}, "True, False"),
        ({}, {"start": "base"}, "'baseline'"),
        ({}, {"households": 0.5}, "whole number"),
    ],
)
def test_mistyped_input_is_refused_with_the_cure(params, options, cure):
    with pytest.raises(InputError, match=cure):
        moments(params, **options)
