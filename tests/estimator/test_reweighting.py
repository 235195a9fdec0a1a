import numpy as np
import pytest

from tests.inference.cases import Linear, array, by_name, estimate_fixture, frame, linear, warned  # noqa: F401

Y = Linear.targets - 2 * Linear.D


def covariance(p):
    return Linear.V + np.diag(np.arange(5) * p["a"] ** 4 + p["b"] ** 2) / 100


def weighted_by(x):
    W = np.linalg.inv(covariance({"a": x[0], "b": x[1]}))
    return np.linalg.solve(Linear.G.T @ W @ Linear.G, Linear.G.T @ W @ Y)


def run(estimate, weighting, **spec):
    spec = {"covariance": covariance, "inference": {"first_step": "identity"}, **spec}
    return estimate(linear, Linear.parameters, by_name(Linear.targets), weighting=weighting, **spec)


def test_two_step_weights_by_the_covariance_at_the_first_estimate(estimate):
    result = run(estimate, "two_step")
    assert array(result.estimates) == pytest.approx(weighted_by(np.linalg.lstsq(Linear.G, Y)[0]), rel=1e-7)
    assert result.j_test["statistic"] == pytest.approx(result.loss)


def test_iterated_weighting_ends_at_a_fixed_point(estimate):
    result = run(estimate, "iterated")
    assert result.status == "converged"
    assert array(result.estimates) == pytest.approx(weighted_by(array(result.estimates)), abs=1e-6)


@pytest.mark.parametrize("weighting", ["two_step", "iterated"])
def test_a_constant_covariance_gives_the_optimal_estimate(estimate, weighting):
    optimal = run(estimate, "optimal", covariance=frame(Linear.V), inference={})
    result = run(estimate, weighting, covariance=frame(Linear.V))
    assert result.estimates == pytest.approx(optimal.estimates)
    assert result.standard_errors == pytest.approx(optimal.standard_errors)


@pytest.mark.parametrize("method", ["auto", "least_squares"])
@pytest.mark.parametrize("budget", [5, 40, 70, 400])
def test_all_steps_share_one_budget(estimate, budget, method):
    result = run(
        estimate, "iterated", search={"max_evaluations": budget, "method": method}, inference={"enabled": False}
    )
    assert result.evaluations <= budget


def test_the_first_steps_estimate_survives_a_failing_covariance(estimate):
    result = run(estimate, "two_step", covariance=lambda p: 1 / 0)
    assert array(result.estimates) == pytest.approx(np.linalg.lstsq(Linear.G, Y)[0])
    assert result.status != "converged"
    assert warned(result, "Step 2", "ZeroDivisionError")
