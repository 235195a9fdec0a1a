"""Searches get a nearby point's state, and every reported figure comes from cold."""

import threading

import numpy as np
import pytest

import estimation
from estimation import InputError
from estimation.execution import states
from estimation.execution.states import SharedStates, States
from estimation.model.evaluation import Point, Setup
from tests.helpers import HERE

BOX = {"a": [0.5, 2], "b": [0.5, 2]}
TARGETS = {f"m{i}": {"value": value, "se": 0.02} for i, value in enumerate([2.5, 1.45, 1.2])}
WARM = {"evaluation": {"warm_start": True}}
COLD, NEAR = Setup("model", ("x", "y"), 0), Setup("model", ("x", "y"), 0, is_warm=True)


def fixed_point(params):
    return np.array([params["a"] + params["b"], params["a"] * params["b"], params["a"] ** 2 / params["b"]])


def iterated(params, state, tolerance=1e-7):
    """Value function iteration in miniature. It hardly answers a step that is within its tolerance."""
    goal, V, steps = fixed_point(params), state.get("V", np.zeros(3)), 1
    while np.abs(change := 0.3 * (goal - V)).max() > tolerance:
        V, steps = V + change, steps + 1
    state["V"] = V = V + change
    return {f"m{i}": value for i, value in enumerate(V)} | {"steps": steps}


def estimate(model=iterated, **keys):
    return estimation.estimate(model, BOX, TARGETS, **{"search": "least_squares", **HERE} | keys)


def from_cold(result):
    return iterated(result.estimates, {})


def test_warm_starts_save_work_and_change_no_reported_figure(project):
    cold, warm = estimate(), estimate(**WARM)
    assert warm.estimates == pytest.approx(cold.estimates, rel=1e-5)
    assert warm.standard_errors == pytest.approx(cold.standard_errors, rel=1e-4)
    assert warm.moments == from_cold(warm) and warm.warnings == cold.warnings
    rows = warm.history.to_dict("records")
    saved = {stage: [] for stage in warm.history.stage}
    for row in rows:
        saved[row["stage"]].append(row["steps"] / iterated(row, {})["steps"])
    assert np.mean(saved["least squares"]) < 0.8 and set(saved["slopes"]) == {1}


def sticky(params, state):
    bonus = 0.05 * bool(state)
    state["seen"] = True
    return {f"m{i}": value + bonus * (i == 1) for i, value in enumerate(fixed_point(params))}


def test_warm_moments_that_differ_reach_neither_the_errors_nor_the_sets(project):
    keys = {"inference": {"sets": True}, "set": {"targets.m1.value": 1.7}}
    cold, warm = estimate(sticky, **keys), estimate(sticky, **keys | WARM)
    assert warm.standard_errors == pytest.approx(cold.standard_errors, rel=1e-3)
    for name, ends in cold.confidence_intervals.items():
        assert warm.confidence_intervals[name] == pytest.approx(ends, abs=0.05 * cold.standard_errors[name])
    assert len(warm.warnings) == len(cold.warnings) + 1


def test_a_state_that_changes_the_moments_is_warned_of_and_the_answer_is_the_cold_one(project):
    cold, warm = (estimate(sticky, inference=False, **keys) for keys in ({}, WARM))
    assert warm.estimates == pytest.approx(cold.estimates, rel=1e-6) and warm.status == "converged"
    assert warm.warnings[0].startswith("Warm starts change the moments")


def test_a_resumed_run_replays_and_a_bad_state_costs_only_time(project):
    class Fussy:
        def __call__(self, params, state):
            if state and params["a"] > state["a"]:
                raise ArithmeticError("diverged")
            state["a"] = params["a"]
            return iterated(params, state)

    keys = {"out": "run", "inference": False, **WARM}
    short = estimate(Fussy, set={"search.max_evaluations": 20}, search={"method": "least_squares"}, **keys)
    resumed = estimate(Fussy, **keys)
    assert (short.status, resumed.status, resumed.failures) == ("budget", "converged", {})
    assert resumed.history[:20].drop(columns="round").equals(short.history[:20].drop(columns="round"))
    assert not any("resuming" in warning or "digits" in warning for warning in resumed.warnings)


def test_what_cannot_have_a_warm_start_is_refused(project):
    with pytest.raises(InputError, match="names an argument `state`"):
        estimate(lambda params: {}, **WARM)
    with pytest.raises(InputError, match="Give the option another name"):
        estimate(options={"state": "Ohio"}, **WARM)
    with pytest.raises(InputError, match="its `state` cannot be copied"):
        estimate(lambda params, state: state.update(lock=threading.Lock()) or iterated(params, {}), **WARM)


def test_without_warm_starts_state_is_an_option_like_any_other(project):
    spec = {"model": lambda params, state="Ohio": {"m": len(state)}, "parameters": {"a": [0, 1]}, "targets": {"m": 1}}
    assert estimation.evaluate(spec)["moments"] == {"m": 4}
    assert estimation.evaluate(spec, options={"state": "Texas"})["moments"] == {"m": 5}


@pytest.fixture(params=["in memory", "on a node"])
def pair(request, tmp_path):
    """Where one call leaves its state, and where the next looks."""
    if request.param == "in memory":
        return (States(),) * 2
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
    return tuple(SharedStates(tmp_path / name, tmp_path / "shared") for name in ("one", "two"))


def test_a_call_gets_its_own_copy_of_the_nearest_state_of_its_seed_in_any_units(pair):
    writer, reader = pair
    for i, values in enumerate([(0.0, 1e6), (1.0, 1.1e6), (0.5, 3e6)]):
        writer.keep(Point(COLD, values), {"V": [i]})
    reader.nearest(Point(NEAR, (0.9, 1e6)))["V"].append("changed")
    assert reader.nearest(Point(NEAR, (0.9, 1e6))) == {"V": [1]}
    assert reader.nearest(Point(Setup("model", ("x", "y"), 1, is_warm=True), (1.0, 1.1e6))) == {}


def test_the_oldest_states_make_room(pair, monkeypatch, tmp_path):
    monkeypatch.setattr(states, "MOST_BYTES", 35_000)
    writer, reader = pair
    for i in range(20):
        writer.keep(Point(NEAR, (float(i), 0.0)), {"i": i, "V": bytes(10_000)})
    assert reader.nearest(Point(NEAR, (0.0, 0.0)))["i"] == 17
    assert len(list(tmp_path.glob("*/*"))) <= 2 * 3


def test_a_dead_workers_states_are_passed_over(tmp_path):
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
    dead, alive = (SharedStates(tmp_path / name, tmp_path / "shared") for name in ("one", "two"))
    dead.keep(Point(NEAR, (0.0, 0.0)), {"whose": "dead"})
    alive.keep(Point(NEAR, (5.0, 5.0)), {"whose": "alive"})
    assert alive.nearest(Point(NEAR, (0.0, 0.0))) == {"whose": "dead"}
    next((tmp_path / "one").iterdir()).unlink()
    assert [alive.nearest(Point(NEAR, (0.0, 0.0))) for _ in range(2)] == [{}, {"whose": "alive"}]


@pytest.mark.slow
def test_workers_on_ray_use_each_others_states(project):
    project.write(
        "model.py",
        """
        import os, time

        def moments(params, state):
            time.sleep(0.1)
            a, b, other = params["a"], params["b"], state.get("pid", os.getpid()) != os.getpid()
            state.update(pid=os.getpid(), V=bytes(2**20))
            return {"m0": a + b, "m1": a * b, "m2": a * a / b, "other": other}
        """,
    )
    found = estimate("model.py", workers=2, inference=False, search={"starts": 3}, **WARM)
    assert found.estimates == pytest.approx(estimate(inference=False).estimates, rel=1e-5)
    assert found.history["other"].any() and not found.moments["other"]


@pytest.mark.slow
def test_cells_and_conditions_are_confirmed_and_no_warm_moment_is_reused_without_warm_starts(project):
    keys = {"set": {"targets.m0.exact": True}, "inference": False}
    cold, warm = estimate(**keys), estimate(**keys, **WARM)
    assert warm.estimates == pytest.approx(cold.estimates, rel=1e-4) and warm.moments == from_cold(warm)
    swept = estimation.sweep(estimate(inference=False, **WARM), sweep={"targets": {"m1": [1.5]}}, **HERE)
    assert all(cell["moments"] == iterated(cell["estimates"], {}) for cell in swept.cells.values())
    reusing = estimate(reuse=warm, **keys)
    assert reusing.moments == from_cold(reusing) and not any("changed" in warning for warning in reusing.warnings)
