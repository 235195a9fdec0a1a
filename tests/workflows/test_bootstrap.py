import numpy as np
import pytest

import estimation
from tests.inference.cases import array, by_name, estimate_fixture, warned, with_se  # noqa: F401

# With 200 draws a standard deviation is known to 5%. Tolerances are three times the sampling error.
DRAWS = 200


def twice(p):
    return by_name([p["a"] + p.get("c", 0)] * 2)


def test_the_bootstrap_and_the_monte_carlo_agree_with_a_linear_sandwich(estimate):
    inference = {"bootstrap": DRAWS, "monte_carlo": DRAWS}
    result = estimate(twice, {"a": (-5, 5)}, with_se([0.9, 1.1], [0.1, 0.1]), simulation_ratio=1, inference=inference)
    assert result.standard_errors["a"] == pytest.approx(0.1)
    for found in (result.bootstrap, result.monte_carlo):
        assert found["draws"] == len(set(found["estimates"]["a"])) == DRAWS
        assert found["standard_errors"]["a"] == pytest.approx(0.1, rel=0.15)
    assert result.bootstrap["confidence_intervals"]["a"] == pytest.approx([0.804, 1.196], abs=0.057)
    assert result.monte_carlo["bias"]["a"] == pytest.approx(0, abs=0.021)
    assert result.monte_carlo["coverage"]["a"] == pytest.approx(0.95, abs=0.046)
    assert result.monte_carlo["loss_p_value"] == pytest.approx(result.j_test["p_value"], abs=0.1)


def test_the_bootstrap_draws_an_earlier_stages_estimates_too(estimate):
    first = estimate(lambda p: {"m0": p["c"]}, {"c": (-5, 5)}, with_se([1], [0.5]))
    later = estimate(
        twice, {"a": (-5, 5)}, with_se([1, 1], [0.01] * 2), after=first.directory, inference={"bootstrap": 50}
    )
    assert later.bootstrap["standard_errors"]["a"] == pytest.approx(0.5, rel=0.3)


def test_draws_repeat_the_weighting_steps_and_respect_a_bound(estimate):
    spec = {"covariance": lambda p: np.diag([1, 1 + p["a"]]), "weighting": "two_step", "inference": {"bootstrap": 20}}
    result = estimate(twice, {"a": (0, 9)}, by_name([0.1, 0.1]), **spec)
    draws = array(result.bootstrap["estimates"])[0]
    assert len(draws) == 20
    assert draws.min() == 0 < draws.max()


def test_draws_without_an_estimate_are_counted_and_left_out(estimate):
    first = estimate(lambda p: {"m0": p["c"]}, {"c": (-5, 5)}, with_se([1], [0.5]))

    def model(p):
        if p["c"] > 1.2:
            raise estimation.Infeasible("too high")
        return twice(p)

    later = estimate(
        model, {"a": (-5, 5)}, with_se([1, 1], [0.1] * 2), after=first.directory, inference={"bootstrap": 30}
    )
    assert warned(later, f"{30 - later.bootstrap['draws']} of the 30 bootstrap draws")
