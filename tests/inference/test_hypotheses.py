"""Wald tests and the distance test, against the closed forms of generalised least squares."""

import numpy as np
import pytest
from scipy import stats

import estimation
from estimation import InputError
from estimation.commands.report import report_on
from tests.inference.cases import Linear, array, by_name, estimate_fixture, frame, linear, warned, with_se  # noqa: F401

SIGMA = np.linalg.inv(Linear.G.T @ np.linalg.solve(Linear.V, Linear.G))


def run(estimate, model=linear, parameters=Linear.parameters, targets=Linear.targets, **spec):
    spec = {"covariance": frame(Linear.V), "weighting": "optimal"} | spec
    return estimate(model, parameters, by_name(targets), **spec)


def test_wald_tests_from_the_spec_and_from_a_stored_run(estimate):
    tests = {"both": ["a == 1", "b == -0.5"], "one": "a + 2*b == c - 2"}
    result = estimation.load(run(estimate, inference={"tests": tests}).directory)
    a, b = x = array(result.estimates)
    joint = (x - [1, -0.5]) @ np.linalg.solve(SIGMA, x - [1, -0.5])
    assert result.tests["both"] == pytest.approx({"statistic": joint, "dof": 2, "p_value": stats.chi2.sf(joint, 2)})
    assert result.tests["one"]["statistic"] == pytest.approx((a + 2 * b) ** 2 / ([1, 2] @ SIGMA @ [1, 2]))
    assert result.test(*tests["both"]) == result.tests["both"]
    assert result.test("a == 1", "b == -0.5", "a + b == 0.5") == pytest.approx(result.tests["both"])
    slopes = np.array([1 / b, -a / b**2])
    assert result.test("a / b == -2")["statistic"] == pytest.approx((a / b + 2) ** 2 / (slopes @ SIGMA @ slopes))
    assert result.test("m0 == 0")["statistic"] == pytest.approx(
        (result.moments["m0"] / result.moment_fit["m0"]["se"]) ** 2
    )
    assert "Test both: " in result.summary()
    assert "both" in (result.directory / "tables" / "tests.tex").read_text()
    for texts, words in (
        (["aa == 1"], "not a parameter"),
        (["a < 1"], "no equality"),
        (["c == 2"], "cannot vary"),
        (["a == 1", "a == 2"], "contradict"),
        ([], "at least one"),
    ):
        with pytest.raises(InputError, match=words):
            result.test(*texts)


@pytest.mark.parametrize(
    ("text", "words"), [("aa == 1", "'aa'"), ("a >= 1", "no equality"), ("c == 2", "nothing estimated")]
)
def test_a_test_that_cannot_be_made_is_refused_before_the_model_runs(estimate, text, words):
    with pytest.raises(InputError, match=words):
        run(estimate, lambda p: pytest.fail("it ran"), inference={"tests": {"t": [text]}})


def test_a_test_of_a_parameter_without_an_error_is_null_with_a_reason(estimate):
    result = run(estimate, parameters=Linear.parameters | {"idle": (0, 1)}, inference={"tests": {"t": "idle == 0"}})
    assert result.tests == {"t": None}
    assert warned(result, "'t' could not be made", "'idle' has no standard error")


@pytest.mark.parametrize("weighting", ["optimal", "diagonal"])
def test_a_comparison_tests_a_run_that_restricts_another(estimate, tmp_path, weighting):
    full, efficient = run(estimate, weighting=weighting), run(estimate)
    held = run(estimate, parameters=Linear.parameters | {"b": -0.3}, weighting=weighting)
    tied = run(estimate, constraints="a == -b", weighting=weighting)
    other_data = run(
        estimate, parameters=Linear.parameters | {"b": -0.3}, targets=Linear.targets + 0.01, weighting=weighting
    )
    other_fixed = run(estimate, parameters=Linear.parameters | {"b": -0.3, "c": 2.1}, weighting=weighting)
    runs = [str(each.directory) for each in (held, full, tied, other_data, other_fixed)]
    target, _ = report_on(runs, str(tmp_path / "comparison"))
    rows = [line.split(",") for line in (target.tables / "distance_tests.csv").read_text().splitlines()[1:]]
    assert [row[:2] for row in rows] == [[each.directory.name, full.directory.name] for each in (held, tied)]
    for row, text in zip(rows, ("b == -0.3", "a == -b"), strict=True):
        assert list(map(float, row[2:])) == pytest.approx(list(efficient.test(text).values()), rel=1e-5)
    assert "Distance tests" in target.report.read_text()


def test_a_wald_test_of_a_parameter_whose_interval_failed_its_check_is_warned_of(estimate):
    box, tests = {"a": (0.3, 50), "b": (-5, 5)}, {"weak": "a == 1", "sound": "b == 1"}
    targets = with_se([0.4, 1], [0.15, 0.1])
    result = estimate(lambda p: by_name([1 / p["a"], p["b"]]), box, targets, inference={"tests": tests})
    assert warned(result, "'weak'", "distance test")
    assert not warned(result, "'sound'")
