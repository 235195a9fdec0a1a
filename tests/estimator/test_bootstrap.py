import numpy as np
import pytest

import estimation
from tests.inference.cases import array, by_name, estimate_fixture, warned, with_se  # noqa: F401

# With 200 draws a standard deviation is known to 5%. Tolerances are three times the sampling error.
DRAWS = 200


def twice(p):
    return by_name([p["a"] + p.get("c", 0)] * 2)


@pytest.mark.slow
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


INTERRUPTIBLE = """
import os
import numpy as np

def moments(p):
    with open("calls", "a") as calls:
        calls.write(".")
    if os.path.getsize("calls") == int(os.environ["STOP_AT"]):
        raise KeyboardInterrupt
    return {"m0": p["a"], "m1": p["a"] * p["b"], "m2": p["b"] ** 2}

def covariance(p):
    return np.diag([1, p["a"], p["b"]]) / 100
"""


@pytest.mark.slow
def test_weighting_steps_profiles_and_draws_resume_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(INTERRUPTIBLE)

    def run(out, stop_at):
        monkeypatch.setenv("STOP_AT", str(stop_at))
        return estimation.estimate(
            "model.py:moments",
            parameters={"a": (0.1, 3), "b": (0.1, 3)},
            targets=by_name([1, 2.1, 3.9]),
            covariance="model.py:covariance",
            weighting="two_step",
            search={"starts": 2},
            inference={"profiles": True, "bootstrap": 10},
            out=out,
            workers=0,
            tracking="off",
        )

    whole = run("whole", 0)
    calls = (tmp_path / "calls").stat().st_size
    for share in (0.1, 0.2, 0.3, 0.6, 0.9):
        with pytest.raises(KeyboardInterrupt):
            run("broken", int((1 + share) * calls))
    resumed = run("broken", 0)
    for key in ("estimates", "standard_errors", "profiles", "bootstrap", "evaluations", "warnings"):
        assert getattr(resumed, key) == getattr(whole, key)
