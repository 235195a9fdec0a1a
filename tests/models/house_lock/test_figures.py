"""Expected values and their tolerances are from an independent implementation. They are not the paper's."""

import math
from pathlib import Path

import pytest

import house_lock
from estimation import read_table

pytestmark = pytest.mark.slow  # the solver compiles for half a minute

ROOT = Path(__file__).parents[3]
# moment: relative tolerance on the same grid
TOLERANCES = {
    "homeownership_rate": 0.001,
    "time_to_sell": 0.01,
    "job_finding_rate": 0.005,
    "job_finding_elasticity": 0.005,
    "job_finding_rel_volatility": 0.01,
    "median_leverage": 0.001,
    "price_to_wage": 0.001,
    "gross_migration": 0.01,
    "net_migration": 0.01,
    "unemployment_rate": 0.005,
}
COMPUTED = {
    ("coarse", "published"): [0.9969, 4.287, 0.3320, 0.9874, 22.31, 0.9037, 48.62, 0.01885, 0.04420, 0.0896],
    ("coarse", "refit"): [0.9911, 3.509, 0.4484, 0.9516, 5.623, 0.6700, 48.01, 0.04314, 0.00809, 0.0421],
    ("coarse", "with_turnover"): [0.6900, 3.500, 0.4499, 0.9500, 5.504, 0.6700, 48.00, 0.04300, 0.00800, 0.0448],
    ("default", "published"): [0.9967, 4.132, 0.3334, 0.9869, 22.07, 0.9039, 48.59, 0.02050, 0.04722, 0.0885],
    ("default", "refit"): [0.9924, 3.698, 0.4452, 0.9239, 5.017, 0.6701, 47.99, 0.04182, 0.01024, 0.0423],
    ("default", "with_turnover"): [0.6903, 4.716, 0.4407, 0.9523, 5.735, 0.6696, 48.03, 0.04370, 0.00770, 0.0464],
    ("fine", "refit"): [0.9931, 3.705, 0.4424, 0.9204, 4.989, 0.6701, 47.99, 0.04230, 0.01030, 0.0429],
}


@pytest.mark.parametrize(("grid", "preset"), COMPUTED)
def test_the_moments_are_the_computed_ones(grid, preset):
    found = house_lock.moments({}, grid=grid, preset=preset)
    for (name, tolerance), expected in zip(TOLERANCES.items(), COMPUTED[grid, preset], strict=True):
        assert found[name] == pytest.approx(expected, rel=tolerance), name
    assert math.isnan(found["leverage_time_to_sell_gap"]) == (preset != "refit")


def test_the_bust_with_turnover_is_the_computed_one():
    found = house_lock.bust({}, preset="with_turnover")
    periods = ["before,1", "no_price_fall,1", "no_price_fall,2", "factual,1", "factual,2"]
    for name, expected in {
        "gross_migration": [4.76, 4.16, 4.06, 6.90, 5.99],
        "net_migration": [0, 1.03, 0.63, -11.61, -7.32],
        "unemployment_a": [4.36, 4.45, 4.44, 3.89, 4.39],
        "unemployment_b": [4.36, 4.68, 4.75, 6.32, 7.17],
        "unemployment": [4.36, 4.57, 4.60, 5.19, 5.99],
    }.items():
        assert [found[f"{name}[{period}]"] for period in periods] == pytest.approx(expected, abs=0.05), name


def test_the_preset_all_targets_meets_table_3_on_the_grid_that_it_was_fitted_on():
    targets = read_table(ROOT / "experiments/house_lock/ten_targets.csv", text=["moment"], numbers=["value"])
    found = house_lock.moments({}, grid=[32, 25, 1], preset="all_targets")
    assert len(targets) == 10
    assert [found[name] for name in targets["moment"]] == pytest.approx(list(targets["value"]), rel=0.005)


@pytest.mark.parametrize(("max_ltv", "ownership"), [(0.82, 0.99), (0.80, 0)])
def test_at_the_published_values_ownership_is_all_or_nothing(max_ltv, ownership):
    found = house_lock.moments({"max_ltv": max_ltv}, grid="coarse")
    assert found["homeownership_rate"] == pytest.approx(ownership, abs=0.01)
    assert math.isnan(found["time_to_sell"]) == math.isnan(found["median_leverage"]) == (ownership == 0)
