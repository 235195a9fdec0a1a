import numpy as np
import pytest

from tests.inference.cases import Linear, by_name, estimate_fixture, frame, linear, warned, with_se  # noqa: F401


def test_an_efficient_profile_rises_by_the_squared_t_statistic(estimate):
    spec = {"covariance": frame(Linear.V), "weighting": "optimal", "inference": {"profiles": ["b"]}}
    result = estimate(linear, Linear.parameters, by_name(Linear.targets), **spec)
    assert list(result.profiles) == ["b"]
    t = (np.array(result.profiles["b"]["values"]) - result.estimates["b"]) / result.standard_errors["b"]
    assert t == pytest.approx(np.linspace(-3, 3, 9))
    assert result.profiles["b"]["loss"] == pytest.approx(result.loss + t**2)


def test_an_unidentified_profile_is_flat_until_a_constraint_ends_it(estimate):
    parameters, targets = {"a": (0, 4), "b": (-5, 5)}, with_se([1, 1.2], [0.1, 0.1])
    spec = {"constraints": ["a <= 3.9"], "inference": {"profiles": ["a"]}}
    result = estimate(lambda p: by_name([p["a"] + p["b"]] * 2), parameters, targets, **spec)
    assert result.profiles["a"]["loss"] == [*[pytest.approx(2)] * 8, None]
    assert warned(result, "profile of 'a' has gaps")


def test_a_profile_reports_a_better_minimum(estimate):
    def model(p):
        return {"m0": 1 + (p["a"] - 1) ** 2 if p["a"] < 3 else 0.1}

    parameters = {"a": {"bounds": (0, 4), "start": 1}}
    spec = {"weighting": "identity", "search": {"max_evaluations": 1}, "inference": {"profiles": True}}
    assert warned(estimate(model, parameters, {"m0": 0}, **spec), "not the global minimum")


def test_the_profile_of_a_lone_parameter_respects_its_constraint(estimate):
    spec = {"constraints": ["a <= 1.25"], "inference": {"profiles": True}}
    result = estimate(lambda p: {"m0": p["a"]}, {"a": (0, 4)}, with_se([1], [0.1]), **spec)
    assert result.profiles["a"]["loss"][:8] == pytest.approx(np.linspace(-3, 3, 9)[:8] ** 2)
    assert result.profiles["a"]["loss"][8] is None
