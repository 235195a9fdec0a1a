import json
import sys

import numpy as np
import pytest

import estimation
from estimation import Infeasible, InputError, RunError
from tests.helpers import HERE, TRUTH

BOX = {"x": (0, 1), "y": (0, 1)}


def test_result_json_is_strict_has_the_promised_keys_and_loads_as_it_was_returned(project):
    result = estimation.run(project.curve(), **HERE)
    stored = json.loads((result.directory / "result.json").read_text(), parse_constant=pytest.fail)
    promised = "format status loss warnings estimates moments targets evaluations rounds failures standard_errors"
    assert set(stored) >= {*promised.split(), "worst_case_standard_errors", "j_test", "sensitivity", "counterfactuals"}
    loaded = estimation.load(result.directory)
    assert {key: getattr(loaded, key) for key in stored} == stored
    assert result.directory.parent == project.path / "runs" and result.estimates == pytest.approx(TRUTH)
    assert list(result.history) == ["round", "stage", "status", "loss", "a", "b", "sum", "product", "decay"]
    assert len(result.history) == result.evaluations and result.history["round"].max() == result.rounds
    assert result.history["loss"].min() == result.loss == result.study().best_value


def test_the_model_gets_fixed_parameters_the_seed_its_options_and_the_exact_start(project):
    calls = []

    def moments(params, seed, size=1):
        calls.append((dict(params), seed, size))
        return {"m": np.log(params["k"]) * params["s"], "wealth": np.array([1.0, params["k"]])}

    parameters = {"s": 2, "k": {"bounds": [1e-6, 1e3], "start": 0.07, "scale": "log"}}
    result = estimation.estimate(moments, parameters, {"m": 2 * np.log(3e-5)}, seed=9, options={"size": 5}, **HERE)
    assert calls[0] == ({"s": 2, "k": 0.07}, 9, 5) and {call[1:] for call in calls} == {(9, 5)}
    assert result.estimates == pytest.approx({"k": 3e-5}, rel=1e-7)
    assert result.untargeted == ["wealth[0]", "wealth[1]"] and result.moments["wealth[1]"] == result.estimates["k"]


def test_replications_average_the_moments_over_seeds_and_count_against_the_budget(project):
    seeds = []

    def moments(params, seed):
        seeds.append(seed)
        return {"m": params["x"] + np.random.default_rng(seed).normal()}

    settings = {"evaluation": {"replications": 4}, "inference": "off", "seed": 3, **HERE}
    result = estimation.estimate(moments, {"x": (-9, 9)}, {"m": 1}, **settings)
    assert len(set(seeds)) == 4 and seeds[0] == 3
    assert result.estimates["x"] == pytest.approx(1 - np.mean([np.random.default_rng(s).normal() for s in set(seeds)]))
    assert (
        estimation.estimate(moments, {"x": (-9, 9)}, {"m": 1}, search={"max_evaluations": 22}, **settings).evaluations
        == 20
    )


@pytest.mark.parametrize(("how", "status"), [("nan", "infeasible"), ("infeasible", "infeasible"), ("raise", "error")])
def test_failing_on_half_the_box_costs_only_those_points(project, how, status):
    def moments(params):
        if params["x"] > 0.5 and how != "nan":
            raise Infeasible("no") if how == "infeasible" else KeyError("bug")
        return {"a": params["x"] if params["x"] <= 0.5 else np.nan, "b": params["y"], "untargeted": np.inf}

    result = estimation.estimate(moments, BOX, {"a": 0.3, "b": 0.6}, **HERE)
    failed = result.history[result.history["x"] > 0.5]
    assert result.estimates == pytest.approx({"x": 0.3, "y": 0.6}) and result.moments["untargeted"] is None
    assert result.failures == {status: len(failed)} and failed["loss"].isna().all()
    assert result.failure_regions[status]["where"]["x"] == [failed["x"].min(), failed["x"].max()]


def test_nan_everywhere_is_an_error_and_never_an_estimate(project):
    with pytest.raises(RunError, match=r"(?s)failed at all.*'a' is not finite"):
        estimation.estimate(lambda params: {"a": np.nan}, BOX, {"a": 1}, out="run", **HERE)
    result = estimation.load("run")
    assert (result.status, result.loss, result.estimates) == ("failed", None, {}) and result.evaluations < 300


def test_a_model_that_refuses_its_options_ends_the_run_as_bad_input(project):
    def moments(params):
        raise InputError("city.csv has no rents.")

    with pytest.raises(InputError, match=r"^city.csv has no rents.$"):
        estimation.estimate(moments, BOX, {"a": 1}, **HERE)


def test_an_unseeded_model_is_flagged_before_the_budget_is_spent(project):
    project.write("model.py", "import random\ndef moments(params): return {'a': params['x'] + random.random()}")
    result = estimation.estimate("model.py", BOX, {"a": 1}, search={"max_evaluations": 200}, inference="off", **HERE)
    assert any("not deterministic" in warning for warning in result.warnings)
    records = [json.loads(line) for line in project.lines(result.directory / "journal.jsonl")]
    assert next(i for i, record in enumerate(records) if record.get("repeat")) < 40


def test_a_second_minimum_that_fits_as_well_is_listed_and_warned_of(project):
    result = estimation.estimate(lambda params: {"m": params["x"] ** 2}, {"x": (-2, 3)}, {"m": 1}, **HERE)
    assert sorted(minimum["estimates"]["x"] for minimum in result.minima) == pytest.approx([-1, 1], abs=1e-3)
    assert any("second minimum" in warning for warning in result.warnings)


def test_a_folder_with_other_files_is_never_written_to(project):
    with pytest.raises(InputError, match="not empty and holds no run"):
        estimation.run(project.curve(), out=".", **HERE)


def test_names_stay_text_in_a_spreadsheet_and_come_back_as_they_were(project):
    names = ["=1+1", "loss", 'a,"b"']
    result = estimation.estimate(
        lambda p: dict.fromkeys(names, p["@x"]), {"@x": (0, 2)}, dict.fromkeys(names, 1), **HERE
    )
    assert list(result.history)[4:] == ["@x", "=1+1", "moment.loss", 'a,"b"']
    for file in result.directory.rglob("*.csv"):
        assert not any(
            cell.startswith(("=", "@")) for line in file.read_text().splitlines() for cell in line.split(",")
        )


@pytest.mark.slow
def test_the_last_thousand_of_ten_thousand_evaluations_cost_the_driver_at_most_twice_the_first(project):
    """Cost is counted in function calls, which no other load on the machine can change."""
    counted, marks = [0], []

    def count(frame, event, argument):
        counted[0] += 1

    def moments(params):
        marks.append(counted[0])
        return {"a": np.sin(40 * params["x"]) + params["y"], "b": np.cos(50 * params["y"]), "c": params["x"]}

    sys.setprofile(count)
    try:
        search = {"max_evaluations": 10_000, "starts": 10_000}
        estimation.estimate(moments, BOX, {"a": 1, "b": 2, "c": 0.5}, search=search, inference="off", **HERE)
    finally:
        sys.setprofile(None)
    assert len(marks) > 10_000 and marks[-1] - marks[-1001] <= 2 * (marks[1000] - marks[0])
