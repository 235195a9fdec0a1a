"""A singular covariance under weights that are not efficient: the employment model's errors and J.

The expected figures were computed independently of this package, from the model's exact influence functions.
"""

import numpy as np
import pytest

import estimation
from tests.inference.cases import array, warned

PEOPLE = 10_000
ERRORS = np.array([3.646, 0.4097, 0.07474, 0.8697, 11.96, 0.6683]) / np.sqrt(PEOPLE)


def run(name, tmp_path, **spec):
    return estimation.run(name, out=tmp_path / "run", workers=0, tracking="off", **spec)


def test_errors_and_j_under_relative_weights(tmp_path):
    result = run("employment", tmp_path)
    assert array(result.uncorrected_standard_errors) == pytest.approx(ERRORS, rel=0.01)
    assert result.j_test["statistic"] / PEOPLE == pytest.approx(0.4520, rel=0.01)
    assert result.j_test["dof"] == 7
    assert warned(result, "J test rejects")
    assert result.sensitivity["wage_ratio"]["find_rate_1m"] == pytest.approx(-0.0128, abs=1e-4)  # a sweep gives -0.013
    rival = result.minima[1]["estimates"]
    assert all(low < rival[name] < high for name, (low, high) in result.confidence_intervals.items())


@pytest.mark.slow
def test_the_second_step_finds_the_basin_that_a_local_search_misses(tmp_path):
    result = run("employment/efficient", tmp_path, inference={"sets": False})
    assert array(result.estimates) == pytest.approx([0.7197, 0.2880, 0.9823, 0.8077, 1.4343, 0.2553], rel=0.01)
    assert result.j_test["statistic"] / PEOPLE == pytest.approx(0.16488, rel=0.001)
    assert result.j_test["dof"] == 7
