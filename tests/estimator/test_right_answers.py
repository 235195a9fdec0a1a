"""Problems posed as people pose them get the right estimate, or a warning that says what is wrong."""

import math

import numpy as np
import pytest
from scipy.special import expit, ndtr, ndtri

import estimation
from benchmarks.known_answers.__main__ import outcome
from tests.helpers import HERE

pytestmark = pytest.mark.usefixtures("project")


def estimate(model, parameters, targets, **keys):
    result = estimation.estimate(model, parameters, targets, **HERE, **keys)
    assert result.status == "converged"
    return result


def warning(result, words):
    (text,) = [text for text in result.warnings if words in text]
    return text


def says_nothing_is_missed(result):
    return not any(words in text for text in result.warnings for words in ("cannot", "pull against", "No exact fit"))


@pytest.mark.parametrize("rule", [" <= ".join, lambda names: " + ".join(names) + " <= 1"], ids=["ordered", "shares"])
def test_constraints_on_some_parameters_hide_no_basin_of_another(rule):
    names = [f"c{i}" for i in range(8)]

    def model(p):
        return {"c": [p[name] for name in names], "hump": 10 * (p["x"] - 0.2) * (p["x"] - 0.9), "line": p["x"] - 0.9}

    targets = {"c": np.linspace(0.02, 0.2, 8), "hump": 0, "line": 0}
    box = dict.fromkeys([*names, "x"], (0, 1))
    result = estimate(model, box, targets, constraints=[rule(names)], weighting="identity", inference="off")
    assert result.estimates["x"] == pytest.approx(0.9)


def cubic(p):
    return {"sum": p["a"] + p["b"], "cubic": (p["a"] + p["b"]) * p["b"] ** 2}


@pytest.mark.parametrize(
    ("bounds", "search"),
    [
        ((0, 1e3), {}),
        ((0, 1e5), {"width": 1}),
        ((0, 1e12), {}),
        ((0, 1e5), {"method": "least_squares"}),
        ((0, 1e5), {"method": "nelder_mead"}),
        ((0, 1e5), {"method": "optuna", "sampler": "sobol"}),
    ],
)
def test_careless_bounds_change_no_estimate_and_no_error(bounds, search):
    targets = {"sum": {"value": 1, "se": 0.01}, "cubic": {"value": 0.49, "se": 0.01}}
    result = estimate(cubic, dict.fromkeys("ab", bounds), targets, search=search)
    assert result.estimates == pytest.approx({"a": 0.3, "b": 0.7}, rel=1e-6)
    assert result.standard_errors["b"] == pytest.approx(0.01 * math.hypot(1, 0.49) / 1.4, rel=1e-4)
    assert result.identification["on_bound"] == {} and says_nothing_is_missed(result)


def test_so_too_where_the_targets_are_zeros_that_tell_no_size():
    def conditions(p):
        return {"first": cubic(p)["sum"] - 1, "second": cubic(p)["cubic"] - 0.49}

    result = estimate(conditions, {"a": (-1e6, 1e6), "b": (0, 1e6)}, {"first": 0, "second": 0}, weighting="identity")
    assert result.estimates == pytest.approx({"a": 0.3, "b": 0.7}, rel=1e-6)


@pytest.mark.parametrize("edge", [0, 1], ids=["a rate", "a discount factor"])
def test_a_parameter_very_near_its_bound_is_not_on_it(edge):
    targets = {"log_gap": {"value": math.log(2e-5), "se": 0.02}}
    result = estimate(lambda p: {"log_gap": math.log(abs(p["x"] - edge) + 1e-300)}, {"x": (0, 1)}, targets)
    assert abs(result.estimates["x"] - edge) == pytest.approx(2e-5, rel=1e-6)
    assert result.standard_errors["x"] == pytest.approx(0.02 * 2e-5, rel=1e-4)
    assert result.identification["on_bound"] == {} and len(result.minima) == 1


def test_moments_that_are_flat_over_nearly_all_of_the_box():
    def model(p):
        return {"survive": math.exp(-p["hazard"]), "choose": math.tanh(p["taste"])}

    result = estimate(model, {"hazard": (0, 1e6), "taste": (-1e6, 3e6)}, {"survive": 0.9, "choose": 0.4})
    assert result.estimates == pytest.approx({"hazard": -math.log(0.9), "taste": math.atanh(0.4)}, rel=1e-6)


def test_a_model_that_solves_only_in_a_millionth_of_the_box():
    def model(p):
        return {"duration": 1 / (1 - p["stay"]) if p["stay"] < 1 else math.nan}

    assert estimate(model, {"stay": (0, 1e6)}, {"duration": 4}).estimates["stay"] == pytest.approx(0.75)


@pytest.mark.parametrize(("top", "root", "decoy"), [(1, 1e-3, 0.42), (1e4, 0.3, 5e3), (1, 0.9999, 0.5)])
def test_a_better_basin_close_to_a_bound_beside_a_parameter_of_ordinary_size(top, root, decoy):
    edge = top * (root > decoy)

    def model(p):
        far = math.log(abs(p["x"] - edge) / abs(root - edge) + 1e-300)
        return {"hump": 1 + far * ((p["x"] / decoy - 1) ** 2 + 0.002), "other": p["y"]}

    targets = {"hump": {"value": 1, "se": 0.01}, "other": {"value": 0.6, "se": 0.01}}
    result = estimate(model, {"x": (0, top), "y": (0, 1)}, targets, inference="off")
    assert result.estimates["x"] == pytest.approx(root, rel=1e-6)


def test_a_model_that_explodes_is_not_taken_for_noisy():
    ages, truth = np.array([25, 40, 55]), {"level": 1, "slope": 0.03}

    def model(p):
        return {"wage": np.exp(np.minimum(p["level"] + p["slope"] * ages, 300))}

    result = estimate(model, dict.fromkeys(truth, (-100, 100)), model(truth), inference="off")
    assert result.estimates == pytest.approx(truth, rel=1e-6)


def test_a_date_is_found_to_the_year_among_a_million():
    def model(p):
        return {"adopted": expit(p["speed"] * (np.array([1985, 1995, 2005]) - p["date"]))}

    truth = {"date": 1992, "speed": 0.3}
    result = estimate(model, {"date": (0, 1e6), "speed": (0, 1e3)}, model(truth), inference="off")
    assert result.estimates == pytest.approx(truth, rel=1e-6)


def test_a_good_start_is_not_lost_in_wide_bounds():
    parameters = {"x": {"bounds": [0, 1e6], "start": 1991}}
    result = estimate(lambda p: {"bump": math.exp(-((p["x"] - 1992) ** 2))}, parameters, {"bump": 0.5})
    assert abs(result.estimates["x"] - 1992) == pytest.approx(math.log(2) ** 0.5)


@pytest.mark.parametrize("bounds", [(90, 110), (0, 1e4)])
def test_a_target_of_zero_is_out_of_reach_in_any_box(bounds):
    result = estimate(lambda p: {"gap": (p["a"] - 100) ** 2 + 1}, {"a": bounds}, {"gap": 0}, weighting="identity")
    assert "no lower than 1 against" in warning(result, "cannot reach")
    assert not any("stopped short" in text for text in result.warnings)


def test_a_sweep_follows_a_parameter_down_by_orders_of_magnitude_and_sees_no_bound():
    cells = {"targets": {"log_rate": {"values": [math.log(3e-8)]}}}
    sweep = estimation.sweep(
        lambda p: {"log_rate": math.log(p["rate"] + 1e-300)}, {"rate": (0, 1)}, {"log_rate": -1}, sweep=cells, **HERE
    )
    assert sweep.table["rate"].tolist() == pytest.approx([math.exp(-1), 3e-8], rel=1e-6, abs=0)
    assert "bound" not in sweep.summary().partition("weep")[2]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_a_narrow_basin_beside_the_wide_one_that_takes_every_start(seed):
    """Test scores in four bins, simulated from a truncated normal. The worse minimum has a spread near 93."""
    ranks, edges = np.sort(np.random.default_rng(3).random(16_000)), np.array([0, 220, 320, 430, 450])

    def model(p):
        least, most = ndtr((edges[[0, -1]] - p["mean"]) / p["spread"])
        scores = p["mean"] + p["spread"] * ndtri(least + ranks * (most - least))
        return {"bin": np.diff(np.searchsorted(scores, edges)) / len(ranks)}

    box, targets = {"mean": (100, 1000), "spread": (5, 400)}, {"bin": [0.095, 0.165, 0.69, 0.05]}
    result = estimate(model, box, targets, seed=seed, inference="off")
    assert result.estimates["spread"] == pytest.approx(49, abs=3)


@pytest.mark.parametrize("search", [{}, {"method": "nelder_mead", "starts": 5}])
def test_a_target_out_of_reach_is_named_with_the_nearest_value_and_has_one_minimum(search):
    result = estimate(lambda p: {"welfare": p["t"] - p["t"] ** 2 / 2}, {"t": (0, 2)}, {"welfare": 10}, search=search)
    assert [minimum["estimates"]["t"] for minimum in result.minima] == pytest.approx([1], abs=1e-4)
    assert "'welfare' came no higher than 0.5 against a target of 10" in warning(result, "cannot reach")


def test_two_peaks_of_one_height_stay_two_minima():
    result = estimate(lambda p: {"peak": -((p["t"] ** 2 - 1) ** 2)}, {"t": (-2, 2)}, {"peak": 3})
    assert sorted(minimum["estimates"]["t"] for minimum in result.minima) == pytest.approx([-1, 1], abs=1e-2)


def test_a_square_system_without_a_root_names_the_targets_at_odds_and_not_the_one_that_fits():
    def model(p):
        return {"sum": p["a"] + p["b"], "product": p["a"] * p["b"], "other": p["c"]}

    result = estimate(model, dict.fromkeys("abc", (0, 3)), {"sum": 2, "product": 1.2, "other": 1})
    text = warning(result, "pull against")
    assert "No exact fit" in text and "'sum'" in text and "'product'" in text and "'other'" not in text
    assert len(result.minima) == 1


@pytest.mark.parametrize(("gap", "is_named"), [(0.02, False), (0.2, True)])
def test_more_targets_than_parameters_are_named_only_if_they_differ_by_more_than_chance(gap, is_named):
    targets = {"men": {"value": 1, "se": 0.01}, "women": {"value": 1 + gap, "se": 0.01}}
    result = estimate(lambda p: {"men": p["a"], "women": p["a"]}, {"a": (0, 3)}, targets)
    assert says_nothing_is_missed(result) != is_named


def test_a_cell_whose_target_moves_out_of_reach_says_so():
    cells = {"targets": {"revenue": {"values": [0.2, 0.3]}}}
    sweep = estimation.sweep(
        lambda p: {"revenue": p["t"] * (1 - p["t"])}, {"t": (0, 0.6)}, {"revenue": 0.1}, sweep=cells, **HERE
    )
    assert ["cannot reach" in cell["reason"] for cell in sweep.cells.values()] == [False, False, True]
    assert "revenue=0.3" in warning(sweep, "cannot be met")


@pytest.mark.parametrize(
    "seed", [1, 3, 6, 8, 10, 11, 12, 13, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(300, 342))]
)
def test_no_drawn_problem_ends_wrong_and_converged_without_a_warning(seed):
    assert outcome(seed, until_right=True)[1] != "silent"
