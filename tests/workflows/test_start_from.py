"""A run that begins at another's minima, after an edit."""

import json
import shutil

import numpy as np
import pytest

import estimation
from estimation import InputError
from estimation.estimator.leads import Sample
from estimation.record.journal import Journal
from tests.helpers import CURVE, HERE, QUIETLY

A = np.array([[1.0, 0.5, 0.2], [0.3, 1.0, -0.4], [0.7, -0.6, 1.0], [0.2, 0.9, 0.8]])
TARGETS = np.array([1.0, 0.6, 0.5, 1.1])
BOX = {"a": [0, 2], "b": [0, 2], "c": [0, 2]}
LOCAL = {"search": "least_squares", **HERE}


def linear(params, shift=0.0, names="abc"):
    return {f"m{i}": y + shift * i for i, y in enumerate(A @ [params.get(name, 0.0) for name in names])}


def wells(params, tilt=0.0):
    x = params["x"]
    return {"square": x * x, "side": 0.1 * (x - tilt)}


def estimate(parameters=BOX, **keys):
    targets = {f"m{i}": {"value": value, "se": 0.1} for i, value in enumerate(TARGETS)}
    return estimation.estimate(linear, parameters, targets, **HERE | keys)


def closed_form(shift=0.0, columns=(0, 1, 2), held=0.0):
    return np.linalg.lstsq(A[:, columns], TARGETS - shift * np.arange(4) - held, rcond=None)[0]


def searched(result):
    return result.history.stage.isin(["starting", "refining", "scaling", "sampling", "least squares"]).sum()


def says(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return estimate(out=tmp_path_factory.mktemp("first"), search="least_squares", inference=False)


def test_an_edit_costs_few_evaluations_and_no_stale_moment_is_kept(project, first):
    second = estimate(options={"shift": 0.05}, start_from=first)
    assert list(second.estimates.values()) == pytest.approx(closed_form(0.05), abs=1e-7)
    assert list(second.standard_errors.values()) == pytest.approx(0.1 * np.diag(np.linalg.inv(A.T @ A)) ** 0.5)
    assert second.status == "converged" and searched(second) <= 4 * (3 + 1)
    assert says(second, "The box was not searched again") and "not searched again" in second.reason
    for (_, values, _), evaluation in Journal(second.directory / "journal.jsonl").evaluations.items():
        assert list(evaluation.moments) == list(linear(dict(zip("abc", values, strict=True)), 0.05).values())
    # The first point is the old estimate, and the old slopes then lead to the new one in a single step.
    assert second.history.loc[0, list("abc")].tolist() == pytest.approx(list(first.estimates.values()))
    assert second.history.loss[1] == pytest.approx(second.loss)


@pytest.mark.parametrize(
    ("parameters", "keys", "expected"),
    [
        ({"c": [0, 2], "a": [0, 1e5], "b": 0.4}, {}, closed_form(0, (2, 0), 0.4 * A[:, 1])),
        ({"a": [0, 2], "b": [0, 2], "d": [-1, 3]}, {"options": {"names": "abd"}}, closed_form()),
        (BOX | {"c": [0.9, 2]}, {}, [*closed_form(0, (0, 1), 0.9 * A[:, 2]), 0.9]),
    ],
    ids=["fixed, reordered and widened", "renamed", "now out of bounds"],
)
def test_parameters_are_matched_by_name(project, first, parameters, keys, expected):
    second = estimate(parameters, start_from=first, inference=False, **keys)
    assert list(second.estimates.values()) == pytest.approx(expected, abs=1e-6)
    assert says(second, "That run had no 'd'") == ("d" in parameters)


def test_a_run_that_shares_no_parameter_is_refused_before_anything_is_written(project, first):
    with pytest.raises(InputError, match=r"shares no parameter .* estimated 'a', 'b', 'c', .* frees 'x'"):
        estimate({"x": [0, 1]}, start_from=first)
    with pytest.raises(InputError, match="not both"):
        estimate(start_from=first, reuse=first)
    assert not list(project.path.iterdir())


def test_a_killed_run_is_started_from_at_its_best_point(project, first):
    shutil.copytree(first.directory, "killed", ignore=shutil.ignore_patterns("result.json", "history.csv"))
    second = estimate(options={"shift": 0.05}, start_from="killed", inference=False)
    assert list(second.history.loc[1, list("abc")]) == pytest.approx(closed_form(0.05), abs=1e-6)


def test_it_resumes_without_the_earlier_run(project, first):
    shutil.copytree(first.directory, "earlier")
    keys = {"options": {"shift": 0.05}, "inference": False}
    whole = estimate(start_from="earlier", **keys)
    assert estimate(start_from="earlier", out="run", search={"max_evaluations": 2}, **keys).status == "budget"
    shutil.rmtree("earlier")
    resumed = estimate(out="run", **keys)
    assert resumed.history.equals(whole.history) and resumed.warnings == whole.warnings


@pytest.mark.parametrize("seed", range(4))
def test_the_slopes_of_a_lead_are_the_models_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units, scales, G = 10 ** rng.uniform(-4, 4, 3), 10 ** rng.uniform(-6, 6, (4, 1)), rng.normal(size=(4, 3))
    u = 1 + rng.normal(size=(40, 3)) * 10 ** rng.uniform(-5, -1, (40, 1))
    found = np.sin(u @ G.T) * scales.T
    found[::7] = np.nan
    lead = Sample(tuple("abc"), 1e3 * units, u * units, tuple("wxyz"), found).lead(dict(zip("abc", units, strict=True)))
    assert lead.slopes * units / scales == pytest.approx(np.cos(G.sum(axis=1))[:, None] * G, abs=1e-4)
    assert not lead.noise.any()


@pytest.mark.slow
def test_a_minimum_that_was_behind_is_remembered_until_an_edit_favours_it(project):
    def run(tilt, **keys):
        targets = {"square": {"value": 1, "se": 0.01}, "side": {"value": 0, "se": 0.01}}
        return estimation.estimate(
            wells, {"x": [-2, 2]}, targets, options={"tilt": tilt}, inference=False, **keys, **HERE
        )

    second = run(0.9, start_from=run(1.0))
    assert [round(each["estimates"]["x"]) for each in second.minima] == [1] and searched(second) <= 8
    assert run(-1.0, start_from=second).estimates["x"] == pytest.approx(-1)
    assert says(run(0.001, start_from=second), "A second minimum fits almost as well")


@pytest.mark.slow
def test_conditions_later_weighting_steps_and_sweeps_stay_local(project, first):
    exact = estimate(start_from=first, set={"targets.m0.exact": True}, inference=False)
    fresh = estimate(search="least_squares", set={"targets.m0.exact": True}, inference=False)
    assert exact.estimates == pytest.approx(fresh.estimates, abs=1e-6) and says(exact, "not searched again")
    V = 0.01 * (np.eye(4) + 0.5)
    two = estimation.estimate(
        linear,
        BOX,
        {f"m{i}": value for i, value in enumerate(TARGETS)},
        covariance=V,
        weighting="two_step",
        start_from=first,
        inference=False,
        **HERE,
    )
    W = np.linalg.inv(V)
    assert list(two.estimates.values()) == pytest.approx(np.linalg.solve(A.T @ W @ A, A.T @ W @ TARGETS), abs=1e-6)
    assert "sampling" not in {*two.history.stage, *exact.history.stage}
    swept = estimation.sweep(two, sweep={"targets": {"m0": [1.1]}}, **HERE)
    assert swept.estimates == two.estimates and "sampling" not in set(swept.history.stage)


@pytest.mark.slow
def test_the_box_is_searched_if_the_model_now_fails_at_the_old_minimum(project):
    def model(params, wall):
        if params["x"] > wall:
            raise estimation.Infeasible
        return {"y": params["x"] ** 2}

    keys = {"parameters": {"x": {"bounds": [-2, 2], "start": 1.5}}, "targets": {"y": 1}, "inference": False, **HERE}
    first = estimation.estimate(model, options={"wall": 9}, search="least_squares", **keys)
    second = estimation.estimate(model, options={"wall": 0}, start_from=first, **keys)
    assert (first.estimates["x"], second.estimates["x"]) == pytest.approx((1, -1))
    assert says(second, "the whole box was searched") and not says(second, "not searched again")


@pytest.mark.slow
def test_each_stage_starts_from_its_own_and_the_command_falls_back_from_reuse(project):
    project.curve("search: least_squares")
    project.write("later.yaml", "after: spec.yaml\nmodel: later.py\nparameters: {c: [0, 9]}\ntargets: {y: 2}")
    project.write("later.py", "def moments(params):\n    return {'y': params['c'] * params['b']}")
    estimation.run("later.yaml", out="first", inference=False, search="least_squares", **HERE)
    project.write("model.py", CURVE.replace('"sum": a + b', '"sum": a + b + 0.01'))
    project.smm("run", "later.yaml", "--reuse", "first", "--out", "second", *QUIETLY)
    earlier, fresh = estimation.load("second/after"), estimation.run("spec.yaml", **HERE)
    assert earlier.estimates == pytest.approx(fresh.estimates, rel=1e-6) and searched(earlier) <= 4 * (2 + 1)
    second = estimation.load("second")
    assert second.estimates["c"] == pytest.approx(2 / fresh.estimates["b"], rel=1e-6)
    assert says(second, "Nothing was reused from first for the stage spec") and says(second, "not searched again")
    assert json.loads((project.path / "second/start.json").read_text())["stages"].keys() == {"model", "after.model"}
