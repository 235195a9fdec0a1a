"""The box is searched on a cheap model, and every reported figure is the real one's."""

import numpy as np
import pytest

import estimation
from estimation import InputError, RunError
from tests.helpers import HERE

BOX = {"a": [0.1, 3], "b": [0.1, 3]}
TARGETS = {"mean": {"value": 0.42, "se": 0.01}, "tail": {"value": 0.66, "se": 0.01}, "b": {"value": 1.2, "se": 0.1}}
COARSE = {"coarse": {"nodes": 10}, "starts": 3, "width": 4}


def integrals(params, nodes=2000):
    """Left sums, whose error falls with the number of nodes."""
    if nodes < 1:
        raise ValueError("no grid")
    t = np.arange(nodes) / nodes
    return {"mean": np.exp(-params["a"] * t).mean(), "tail": np.cos(params["b"] * t * 1.2).mean(), "b": params["b"]}


def estimate(targets=TARGETS, **keys):
    return estimation.estimate(integrals, BOX, targets, **HERE | keys)


def test_the_coarse_minimum_is_finished_on_the_real_model(project):
    found = estimate(search=COARSE)
    real = estimate(search="least_squares")
    cheap = estimate(search="least_squares", options={"nodes": 10}, inference=False)
    assert found.estimates == pytest.approx(real.estimates, rel=1e-6)
    assert found.standard_errors == pytest.approx(real.standard_errors, rel=1e-5)
    assert (found.history.stage != "slopes").sum() <= 5 * (2 + 1)
    assert found.history["mean"].tolist() == [integrals(row)["mean"] for row in found.history.to_dict("records")]
    assert found.coarse["estimates"] == pytest.approx(cheap.estimates, rel=1e-6)
    assert found.coarse["changes"] == pytest.approx({n: real.estimates[n] - cheap.estimates[n] for n in BOX}, rel=1e-4)
    assert found.evaluations == found.coarse["evaluations"] + len(found.history) and real.coarse is None
    assert "nodes = 10" in found.summary() and "nodes = 10" in (found.directory / "report.html").read_text()


def test_a_mistyped_option_is_refused_and_a_broken_coarse_model_is_named(project):
    with pytest.raises(InputError, match=r"takes no option 'node'.*nodes"):
        estimate(search={"coarse": {"node": 10}})
    with pytest.raises(RunError, match=r"(?s)options of search.coarse: The model failed at all .*no grid"):
        estimate(set={"search.coarse.nodes": 0})


@pytest.mark.slow
def test_a_larger_budget_replays_both_searches_and_reuse_takes_the_coarse_points(project):
    whole = estimate(search=COARSE, inference=False)
    short = estimate(search=COARSE | {"max_evaluations": 20}, inference=False, out="run")
    assert short.status == "budget" and short.reason.startswith("On the coarse model")
    resumed = estimate(search=COARSE, inference=False, out="run")
    assert resumed.history.equals(whole.history) and resumed.warnings == whole.warnings
    reusing = estimate(search=COARSE, inference=False, reuse=whole, set={"targets.b.value": 1.21})
    assert reusing.coarse["evaluations"] < whole.coarse["evaluations"] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"weighting": "two_step", "covariance": np.array([[1, 0.5, 0], [0.5, 1, 5], [0, 5, 100]]) / 1e4},
        {"weighting": "iterated", "covariance": np.array([[1, 0.5, 0], [0.5, 1, 5], [0, 5, 100]]) / 1e4},
        {"set": {"targets.tail.exact": True}},
    ],
    ids=["two steps", "iterated", "an exact target"],
)
def test_both_estimates_are_under_the_final_objective(project, keys):
    found = estimate(search=COARSE, inference=False, **keys)
    for estimates, nodes in ((found.estimates, 2000), (found.coarse["estimates"], 10)):
        alone = estimate(search="least_squares", options={"nodes": nodes}, inference=False, **keys)
        assert estimates == pytest.approx(alone.estimates, rel=1e-5)
    assert "sampling" not in set(found.history.stage)


@pytest.mark.slow
def test_the_real_model_decides_between_minima_that_the_coarse_one_ranks_the_other_way(project):
    def wells(params, tilt=-0.5):
        return {"square": params["x"] ** 2, "side": params["x"] - tilt}

    targets = {"square": {"value": 1, "se": 0.01}, "side": {"value": 0, "se": 1}}
    found = estimation.estimate(wells, {"x": [-2, 2]}, targets, search={"coarse": {"tilt": 0.5}}, **HERE)
    assert (found.estimates["x"], found.coarse["estimates"]["x"]) == pytest.approx((-1, 1), abs=1e-3)
