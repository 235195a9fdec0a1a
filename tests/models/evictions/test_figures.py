"""The model against figures from an independent implementation, at the published parameters unless stated."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import evictions

ESTIMATED = ["eta", "nu", "kappa", "c0", "f_bar", "sigma_f"]
MOMENTS = ["spillover", "vacancy_rate", "eviction_rate", "rent_burden_high"]
MOMENTS += ["cost_mean", "cost_variance", "rent_quality_slope", "supply_elasticity"]
TABLE_8 = dict(zip(ESTIMATED, [0.088, 1.519, 0.341, 10.636, 0.392, 0.33], strict=True))


def assert_agrees(computed, expected):
    assert {name: computed[name] for name in expected} == pytest.approx(expected, rel=1e-3, abs=1e-4)


def gain(new, old):
    return 100 * (new / old - 1)


def threshold(is_open, low, high):
    assert is_open(high) and not is_open(low)
    while high - low > 1e-5:
        middle = (low + high) / 2
        low, high = (low, middle) if is_open(middle) else (middle, high)
    return high


@pytest.mark.parametrize(
    ("point", "expected"),
    [
        ([], [0.22138, 5.9222, 0.52703, 0.37108, 0.39035, 0.35867, 0.32191, 0.42360]),
        ([0.15, 1.2, 0.3, 15, 0.3, 0.4], [0.15028, 7.3367, 0.88643, 0.28611, 0.29416, 0.52609, 0.33059, 0.12767]),
        ([0.05, 2.5, 0.1, 8, 0.5, 0.3], [0.57823, 7.0999, 1.19069, 0.45557, 0.49788, 0.29651, 0.38245, 0.54040]),
    ],
)
def test_the_eight_moments(point, expected):
    moments = evictions.moments(dict(zip(ESTIMATED, point, strict=False)))
    assert [moments[name] for name in MOMENTS] == pytest.approx(expected, rel=5e-5)


def test_leases_and_who_lives_where():
    table = evictions.allocation({})
    expected = {"total_quality": 1.67879, "search_value_low": 55.526, "surplus": 268.22}
    expected |= {"rent_control[Q]": 1.65510, "rent_control[v_0]": 2.45124}
    expected |= {"rent_control[v_u]": 2.44214, "rent_control[v_c]": 2.41012}
    expected |= {"rent[high,1]": 1.5661, "quality[high,1]": 2.1454, "finding_rate[high,1]": 0.7598}
    expected |= {"rent[high,0]": 1.7212, "quality[high,0]": 2.1454, "finding_rate[high,0]": 0.7598}
    expected |= {"rent[low,1]": 1, "quality[low,1]": 0.4369, "finding_rate[low,1]": 0.2018}
    expected |= {"wish_to_evict[low,1,1]": 0.0487, "wish_to_evict[low,1,0]": 0.7903}
    expected |= {"housed[low,1,1]": 0.00665, "housed[low,1,0]": 0.01293}
    expected |= {"unhoused[low,1]": 0.02793, "unhoused[low,0]": 0.14439}
    expected |= {"housed[high,1,1]": 0.64376, "housed[high,1,0]": 0.06193}
    expected |= {"housed[high,0,1]": 0.06193, "housed[high,0,0]": 0.01197}
    expected |= {"housed_share_low": 0.0746, "housed_share_high": 0.9647}
    expected |= {"search_gain[low,1]": 0.0214, "search_gain[high,1]": 1.0154}
    expected |= {"share_of_months_paid": 0.8971}
    assert_agrees(table, expected)
    assert table["finding_rate[low,0]"] == 0 and math.isnan(table["rent[low,0]"])


def test_rent_paid_over_rent_due_is_the_papers_figure():
    assert round(evictions.allocation({})["share_of_rent_paid"], 3) == 0.899


def test_the_planner():
    expected = {"planner_total_quality": 2.6493, "planner_quality": 2.7389, "planner_finding_rate": 0.8208}
    expected |= {"planner_housed_share": 0.9673, "planner_surplus": 403.21}
    assert_agrees(evictions.efficiency({}), expected | {"loss_baseline_q": -33.48, "loss_planner_q": -20.81})


@pytest.mark.parametrize(("alpha", "best", "best_gain"), [(1, 0.696, 2.290), (0.95, 0.634, 0.961)])
def test_the_best_eviction_rule(alpha, best, best_gain):
    def value(lam):
        return evictions.allocation({"alpha": alpha, "eviction_allowed": lam})["search_value_low"]

    peak = minimize_scalar(lambda lam: -value(lam), bounds=(0.5, 1))
    assert [peak.x, gain(-peak.fun, value(0.5))] == pytest.approx([best, best_gain], abs=0.002)


def test_the_rent_cap_stops_binding_when_eviction_is_easy():
    rent = {lam: evictions.allocation({"eviction_allowed": lam})["rent[low,1]"] for lam in (0.8, 0.9, 1)}
    assert rent[0.8] == 1 and rent[0.9] < 1 and rent[1] == pytest.approx(0.779, abs=5e-4)


def test_where_the_low_types_markets_open():
    rule = threshold(lambda lam: evictions.allocation({"eviction_allowed": lam})["housed_share_low"] > 0, 0, 0.5)
    support = threshold(lambda S: evictions.allocation({"rent_support": S})["finding_rate[low,0]"] > 0, 0, 0.36)
    assert [rule, support] == pytest.approx([0.466, 0.188], abs=0.002)


@pytest.mark.parametrize(
    ("S", "expected", "welfare_gain"),
    [
        (0.36, [0.8731, 0.6133, 0.8401, 0.5509, 0.9526, 1.8481], 3.838),
        (1, [1.7231, 0.7718, 1.7219, 0.7894, 0.9659, 2.0360], 8.285),
    ],
)
def test_rent_support(S, expected, welfare_gain):
    table = evictions.allocation({"rent_support": S})
    names = [f"{term}[low,{j}]" for j in (1, 0) for term in ("quality", "finding_rate")]
    assert_agrees(table, dict(zip([*names, "housed_share_low", "total_quality"], expected, strict=True)))
    assert gain(table["welfare"], evictions.allocation({})["welfare"]) == pytest.approx(welfare_gain, abs=0.002)


def test_the_jacobian_and_the_sensitivity_by_one_percent_steps():
    def moments(params):
        return np.array([evictions.moments(params)[name] for name in MOMENTS])

    base = moments({})
    G = np.column_stack([(moments({name: 1.01 * x}) - base) / (0.01 * x) for name, x in TABLE_8.items()])
    elasticity = np.linalg.pinv(G)[5, 5] * 0.32 / 0.33
    assert [G[2, 2], G[6, 2], G[5, 5], elasticity] == pytest.approx([-6.462, -0.4237, 2.187, 0.4435], rel=1e-3)


def test_the_crisis_and_its_moratoria():
    none = evictions.crisis_outcomes({})
    moratorium = evictions.crisis_outcomes({"crisis_eviction_allowed": 0})
    pinned = evictions.crisis_outcomes({"eviction_allowed": 1, "crisis_eviction_allowed": 0, "pin_low_rent": True})
    names = ["total_quality", "quality[normal,low,1]", "finding_rate[normal,low,1]"]

    assert_agrees(none, dict(zip(names, [1.6788, 0.4368, 0.2015], strict=True)))
    assert_agrees(none, {"housed_low[3]": 0.2819, "housed_low[4]": 0.1857})
    assert_agrees(none, {"rent[crisis,high,1]": 1.581, "rent[crisis,high,0]": 1.591})
    assert_agrees(moratorium, {"housed_low[0]": 0.8705, "housed_low[3]": 0.7999, "housed_low[4]": 0.5124})
    assert_agrees(pinned, dict(zip(names, [1.6832, 0.5657, 0.4231], strict=True)))
    gains = [gain(pinned[name], none[name]) for name in ("mean_value_low", "mean_value_high")]
    gains.append(gain(moratorium["mean_value_low"], none["mean_value_low"]))
    assert gains == pytest.approx([1.438, 0.024, -0.04], abs=0.002)
    for case in (none, moratorium, pinned):
        assert case["finding_rate[crisis,low,0]"] == case["finding_rate[crisis,low,1]"] == 0
