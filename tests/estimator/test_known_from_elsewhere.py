"""Fixed parameters with a standard error, and normal priors, against the linear closed forms."""

import numpy as np
import pytest

import estimation
from tests.helpers import HERE
from tests.inference.cases import Linear, array, by_name, estimate_fixture, frame, linear, warned  # noqa: F401

G, D, V, T = Linear.G, Linear.D, Linear.V, Linear.targets
AB = {"a": (-5, 5), "b": (-5, 5)}
OPTIMAL = {"covariance": frame(V), "weighting": "optimal", "simulation_ratio": 1}


def test_a_fixed_parameters_error_is_carried_into_estimates_j_and_counterfactuals(estimate):
    policies = {"zero": {"parameters": {"a": 0}}}
    result = estimate(linear, AB | {"c": {"value": 2, "se": 0.1}}, by_name(T), counterfactuals=policies, **OPTIMAL)
    L = np.linalg.solve(G.T @ np.linalg.solve(V, G), np.linalg.solve(V, G).T)
    omega, g, M = 2 * V + 0.01 * np.outer(D, D), G @ L @ (T - 2 * D) + 2 * D - T, np.eye(5) - G @ L
    assert array(result.standard_errors) == pytest.approx(np.sqrt(np.diag(L @ omega @ L.T)), rel=1e-6)
    assert result.j_test["statistic"] == pytest.approx(g @ np.linalg.pinv(M @ omega @ M.T, rcond=1e-10) @ g, rel=1e-6)
    by_targets = G[0, 1] * L[1]
    variance = by_targets @ (2 * V) @ by_targets + 0.01 * (D[0] - by_targets @ D) ** 2
    assert result.counterfactuals["zero"]["m0"]["se"] == pytest.approx(variance**0.5, rel=1e-6)
    assert result.fixed == {"c": 2} and not warned(result, "earlier stage")


def test_two_stages_that_share_a_fixed_parameter_count_its_error_once(project):
    c = {"c": {"value": 2, "se": 0.1}}
    target = {"m": {"value": 1, "se": 0.01}}
    first = estimation.estimate(lambda p: {"m": p["a"] + p["c"]}, {"a": (-5, 5)} | c, target, out="one", **HERE)
    second = estimation.estimate(
        lambda p: {"m": p["a"] + p["b"] + p["c"]}, {"b": (-5, 5)} | c, target, after=first, **HERE
    )
    assert second.standard_errors["b"] == pytest.approx(0.01 * 2**0.5, rel=1e-5)


PRIOR = AB | {"a": {"bounds": (-5, 5), "prior": {"mean": 0.7, "sd": 0.05}}, "c": 2.0}


def test_a_prior_gives_the_normal_posterior_is_not_inflated_and_is_shown_apart(estimate):
    result = estimate(linear, PRIOR, by_name(T), inference={"profiles": ["a"]}, **OPTIMAL)
    data, precision = G.T @ np.linalg.inv(2 * V), np.diag([0.05**-2, 0])
    posterior = np.linalg.inv(data @ G + precision)
    x = posterior @ (data @ (T - 2 * D) + precision @ [0.7, 0])
    g = G @ x + 2 * D - T
    assert array(result.estimates) == pytest.approx(x, abs=1e-7)
    assert array(result.estimate_covariance) == pytest.approx(posterior, rel=1e-6)
    assert array(result.sensitivity) == pytest.approx(posterior @ data, rel=1e-6)
    assert result.loss - result.priors["a"]["loss"] == pytest.approx(g @ np.linalg.solve(V, g), rel=1e-6)
    assert result.j_test == pytest.approx(estimate(linear, Linear.parameters, by_name(T), **OPTIMAL).j_test, rel=1e-6)
    assert "is the data's and" in result.summary()
    values, losses = map(np.array, result.profiles["a"].values())
    assert losses - result.loss == pytest.approx(2 * (values - x[0]) ** 2 / posterior[0, 0], abs=1e-5)


def test_a_prior_identifies_what_the_data_do_not_and_the_bootstrap_draws_it(estimate):
    targets = {"m": {"value": 1.0, "se": 0.01}}
    result = estimate(lambda p: {"m": p["a"] + p["b"]}, PRIOR, targets, inference={"bootstrap": 60})
    assert array(result.estimates) == pytest.approx([0.7, 0.3]) and result.j_test is None
    assert array(result.standard_errors) == pytest.approx([0.05, np.hypot(0.05, 0.01)], rel=1e-6)
    assert array(result.bootstrap["standard_errors"]) == pytest.approx(array(result.standard_errors), rel=0.25)


def test_a_prior_beside_weights_that_are_not_errors_is_warned_of(estimate):
    assert warned(estimate(linear, PRIOR, by_name(T), weighting="identity"), "how much the priors count is arbitrary")
