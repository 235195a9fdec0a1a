import numpy as np
import pytest

import estimation
from tests.inference.cases import estimate_fixture, warned, with_se  # noqa: F401

PARAMETERS = {"a": (0, 5), "b": (0, 5), "tax": 0.2}
TARGETS = with_se([2, 3], [0.1, 0.2])


def economy(p, subsidy=0.0):
    if p["tax"] >= 1:
        raise estimation.Infeasible("nobody works")
    return {"m0": p["a"], "m1": p["b"], "income": (1 - p["tax"]) * p["a"] * p["b"] + subsidy * p["b"]}


def test_levels_and_changes_have_delta_method_errors(estimate):
    policies = {
        "tax": {"parameters": {"tax": 0.5}},
        "subsidy": {"options": {"subsidy": 1.0}},
        "set_a": {"parameters": {"a": 1.0}},
    }
    found = estimate(economy, PARAMETERS, TARGETS, counterfactuals=policies).counterfactuals
    assert found["tax"]["income"] == pytest.approx({"value": 3, "se": 0.25, "change": -1.8, "change_se": 0.15})
    assert found["tax"]["m0"] == pytest.approx({"value": 2, "se": 0.1, "change": 0, "change_se": 0})
    subsidy = {"value": 7.8, "se": np.hypot(0.24, 0.52), "change": 3, "change_se": 0.2}
    assert found["subsidy"]["income"] == pytest.approx(subsidy)
    assert found["set_a"]["m0"] == pytest.approx({"value": 1, "se": 0, "change": -1, "change_se": 0.1})


@pytest.mark.parametrize("later", [{"parameters": {"b": (0, 5), "tax": 0.2}, "targets": {"m1": TARGETS["m1"]}}, None])
def test_an_earlier_stages_errors_reach_the_counterfactual(estimate, later):
    if later is None:  # the later stage estimates nothing
        first, later = estimate(economy, PARAMETERS, TARGETS), {"parameters": {"tax": 0.2}, "targets": {}}
    else:
        first = estimate(economy, PARAMETERS | {"b": 1}, {"m0": TARGETS["m0"]})
    result = estimate(economy, **later, after=first.directory, counterfactuals={"tax": {"parameters": {"tax": 0.5}}})
    assert result.counterfactuals["tax"]["income"]["se"] == pytest.approx(0.25)


def test_a_simulated_outcome_gets_true_slopes_beside_smooth_targets(estimate):
    draws = np.random.default_rng(0).random(20_000)

    def model(p):
        return economy(p) | {"share": np.mean(draws < p["tax"] * p["a"] / 2)}

    result = estimate(model, PARAMETERS, TARGETS, counterfactuals={"tax": {"parameters": {"tax": 0.6}}})
    expected = {"value": 0.6, "se": 0.03, "change": 0.4, "change_se": 0.02}
    assert result.counterfactuals["tax"]["share"] == pytest.approx(expected, rel=0.1)


def test_only_what_leans_on_an_unidentified_parameter_lacks_an_error(estimate):
    result = estimate(economy, PARAMETERS, {"m0": TARGETS["m0"]}, counterfactuals={"tax": {"parameters": {"tax": 0.5}}})
    assert result.counterfactuals["tax"]["m0"]["se"] == pytest.approx(0.1)
    assert result.counterfactuals["tax"]["income"]["se"] is None
    assert warned(result, "counterfactual 'tax'", "'income'")


def test_a_failed_counterfactual_is_null_and_spares_the_others(estimate):
    policies = {"all": {"parameters": {"tax": 1.0}}, "half": {"parameters": {"tax": 0.5}}}
    result = estimate(economy, PARAMETERS, {"m0": 2, "m1": 3}, counterfactuals=policies)
    assert result.counterfactuals["all"]["income"]["value"] is None
    assert warned(result, "'all'", "nobody works")
    assert result.counterfactuals["half"]["income"] == pytest.approx(
        {"value": 3, "se": None, "change": -1.8, "change_se": None}
    )
