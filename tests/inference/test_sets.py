"""Confidence sets from the loss, against closed forms and against profiles by brute force. All is synthetic."""

import numpy as np
import pytest
from scipy import optimize, stats

from estimation import Infeasible, Rows
from estimation.estimator import sets
from estimation.inference.walk import CLOSE
from tests.inference.cases import array, by_name, estimate_fixture, frame, warned, with_se  # noqa: F401

Z95 = stats.norm.ppf(0.975)


def interval(result, name):
    return np.array(result.confidence_intervals[name])


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize("spec", [{}, {"weighting": "identity"}, {"weighting": "relative"}])
def test_the_set_of_a_reciprocal_is_the_reciprocal_of_the_interval(estimate, spec, scale):
    parameters = {"gamma": {"bounds": [0.3, 50], "scale": scale}}
    result = estimate(lambda p: {"m0": 1 / p["gamma"]}, parameters, with_se([0.4], [0.15]), **spec)
    assert interval(result, "gamma") == pytest.approx(1 / (0.4 + Z95 * 0.15 * np.array([1, -1])), rel=1e-3)
    assert result.interval_methods == {"gamma": "profile"}
    assert warned(result, "'gamma' misleads")
    assert "failed its check" in result.summary().replace("\n", " ")


def test_sets_can_be_turned_off_or_asked_for(estimate):
    arguments = lambda p: by_name([1 / p["a"], p["b"]]), {"a": (0.3, 50), "b": (-5, 5)}, with_se([0.4, 1], [0.15, 0.1])
    auto, off, on = (estimate(*arguments, inference={"sets": choice}) for choice in ("auto", False, True))
    assert auto.interval_methods == {"a": "profile", "b": "wald"}
    assert (off.confidence_sets, off.interval_note) == (None, "Intervals: Wald, not checked.")
    assert on.confidence_sets["b"] == [pytest.approx(interval(off, "b"), rel=1e-4)]


def test_an_exact_target_with_an_error_is_inverted_too(estimate):
    targets = {"m0": {"value": 0.4, "se": 0.15, "exact": True}, "m1": {"value": 1.0, "se": 0.1}}
    result = estimate(lambda p: by_name([1 / p["a"], p["b"]]), {"a": (0.3, 50), "b": (-5, 5)}, targets)
    assert interval(result, "a") == pytest.approx(1 / (0.4 + Z95 * 0.15 * np.array([1, -1])), rel=2e-3)


def test_a_price_follows_its_market_along_the_profile(estimate):
    def model(p):
        return {"m0": 1 / p["gamma"], "excess": p["price"] ** 2 - p["gamma"]}

    box = {"gamma": (0.3, 50), "price": (0.1, 10)}
    result = estimate(model, box, with_se([0.4], [0.15]), equilibrium={"price": "excess"})
    ends = 1 / (0.4 + Z95 * 0.15 * np.array([1, -1]))
    assert interval(result, "gamma") == pytest.approx(ends, rel=0.01)
    assert interval(result, "price") == pytest.approx(ends**0.5, rel=0.01)


def test_a_share_that_follows_from_the_others_has_a_set_within_its_limits(estimate):
    def model(p):
        return by_name([p["share"][0] ** 3, p["share"][1]])

    result = estimate(model, {"share": {"size": 3, "simplex": True}}, with_se([0.03, 0.3], [0.02, 0.001]))
    top = (0.03 + Z95 * 0.02) ** (1 / 3)
    assert interval(result, "share[0]") == pytest.approx([0, top], abs=1e-3)
    assert interval(result, "share[2]") == pytest.approx([0.7 - top, 0.7], abs=3e-3)


def test_two_minima_give_a_set_in_two_pieces(estimate):
    result = estimate(
        lambda p: by_name([p["x"] ** 2, p["x"]]), {"x": (-3, 3)}, with_se([1, 0.2], [0.1, 1]), search="auto"
    )
    grid = np.linspace(-3, 3, 600_001)
    loss = ((grid**2 - 1) / 0.1) ** 2 + (grid - 0.2) ** 2
    ends = grid[np.flatnonzero(np.diff(loss - loss.min() < Z95**2))]
    assert np.ravel(result.confidence_sets["x"]) == pytest.approx(ends, abs=2e-4)
    assert interval(result, "x") == pytest.approx(ends[[0, -1]], abs=2e-4)
    assert warned(result, "several pieces")
    assert warned(result, "second minimum")


@pytest.mark.parametrize(("se", "is_rival"), [(1.0, True), (0.01, False)])
def test_a_rival_is_judged_by_the_errors_whatever_the_weights(estimate, se, is_rival):
    targets = with_se([1, 0.2], [0.1, se])
    result = estimate(
        lambda p: by_name([3 * p["x"] ** 2 - 2, p["x"]]), {"x": (-3, 3)}, targets, search="auto", weighting="identity"
    )
    assert result.minima[1]["loss"] > 1.5 * result.loss
    assert warned(result, "second minimum") == is_rival


def test_the_set_of_what_is_not_identified_follows_a_curved_ridge_to_the_bounds(estimate):
    result = estimate(
        lambda p: {"m0": p["a"] ** 2 + p["b"] ** 2}, {"a": (0.1, 1.5), "b": (0.1, 1.5)}, with_se([1], [0.02])
    )
    assert result.standard_errors == {"a": None, "b": None}
    for name in "ab":
        assert interval(result, name) == pytest.approx([0.1, (1 + Z95 * 0.02 - 0.01) ** 0.5], rel=0.01)


def test_weak_instruments_give_the_anderson_rubin_set_under_any_weights(estimate):
    z, v, e = np.random.default_rng(3).standard_normal((3, 2000))
    x = 0.07 * z + v
    y = x + 0.9 * v + 0.4 * e

    def excess(b):
        h = z * (y - b * x)
        return len(h) * h.mean() ** 2 / h.var() - Z95**2

    for weighting in (None, "identity"):
        result = estimate(lambda p: Rows({"z": z * (y - p["b"] * x)}), {"b": (-9, 11)}, {"z": 0}, weighting=weighting)
        ends = [optimize.brentq(excess, result.estimates["b"], bound) for bound in (-9, 11)]
        assert interval(result, "b") == pytest.approx(ends, abs=1e-3)
        assert "covariance updated" in result.interval_note


@pytest.mark.parametrize("seed", range(2))
def test_each_end_is_where_the_profile_crosses_its_level(estimate, seed):
    rng, free = np.random.default_rng(seed), ["a", "b", "c", "d"]
    A, B = rng.normal(size=(2, 8, 4))

    def f(x):
        return A @ np.log(x) + 0.2 * np.tanh(B @ (x - 1)) ** 2

    targets = 0.4 * rng.normal(size=8)
    arguments = lambda p: by_name(f(array(p))), dict.fromkeys(free, (0.05, 8)), with_se(targets, [0.4] * 8)
    result, bare = (estimate(*arguments, inference={"sets": choice}) for choice in (True, False))
    assert result.evaluations - bare.evaluations <= 40 * 4
    for j, name in enumerate(free):
        for end in interval(result, name):
            misses = lambda others: (f(np.insert(others, j, end)) - targets) / 0.4  # noqa: B023, E731
            least = optimize.least_squares(misses, np.delete(array(result.estimates), j), bounds=(0.05, 8))
            assert 2 * least.cost - result.loss == pytest.approx(Z95**2, rel=0.03)


def test_a_set_that_ends_where_the_model_fails_says_so(estimate):
    def model(p):
        if p["gamma"] > 4:
            raise Infeasible("no solution")
        return {"m0": 1 / p["gamma"]}

    result = estimate(model, {"gamma": {"bounds": [0.3, 50], "start": 2}}, with_se([0.4], [0.15]))
    assert interval(result, "gamma") == pytest.approx([1 / (0.4 + Z95 * 0.15), 4], rel=0.01)
    assert warned(result, "ends where the model fails")


def test_a_set_that_is_cut_short_says_so_and_is_no_shorter_than_walds(estimate, monkeypatch):
    monkeypatch.setattr(sets, "allowance", lambda fit: 2)
    result = estimate(lambda p: {"m0": 1 / p["gamma"]}, {"gamma": (0.3, 50)}, with_se([0.4], [0.15]))
    low, high = interval(result, "gamma")
    half = Z95 * result.standard_errors["gamma"]
    assert warned(result, "cut short")
    assert low <= 2.5 - half + 1e-6 < 2.5 + half - 1e-6 <= high


def exact(targets):
    return targets | {"m0": targets["m0"] | {"exact": True}}


def test_the_check_follows_an_exact_targets_error_into_the_other_estimates(estimate):
    def model(p):
        return by_name([p["a"], p["a"] * p["b"], p["b"], p["a"]])

    targets = exact(with_se([0.4, 0.2, 2, 0.1], [0.2, 0.05, 3, 0.05]))
    result = estimate(model, {"a": (-2, 2), "b": (-30, 30)}, targets)
    assert result.interval_methods["b"] == "profile"
    assert interval(result, "b")[1] > 2


def test_an_idle_parameter_is_no_rival_and_changes_no_other_interval(estimate):
    def model(p):
        return by_name([p["a"], p["a"] + p["b"], p["b"], p["a"] - p["b"]])

    box, targets = {"a": (-5, 5), "b": (-5, 5)}, exact(with_se([1.02, 3.3, 2, -0.7], [0.15, 0.03, 0.03, 0.03]))
    plain, idle = (estimate(model, box | more, targets, search="auto") for more in ({}, {"c": (0, 1)}))
    assert interval(idle, "a") == pytest.approx(interval(plain, "a"))
    assert not idle.identification["on_constraint"]
    assert warned(estimate(model, box, targets, inference={"sets": True}), "'a'", "outside its own interval")


def test_a_set_with_no_end_on_an_open_side_says_so(estimate):
    result = estimate(lambda p: {"m0": 1 / p["a"]}, {"a": {"bounds": [0.1, np.inf], "start": 5}}, with_se([0.1], [0.1]))
    assert 10 - interval(result, "a")[0] == pytest.approx(10 - 1 / (0.1 + Z95 * 0.1), rel=CLOSE)
    assert warned(result, "no end on its open side")
