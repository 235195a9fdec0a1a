"""The provisional answer, `smm finish` and `search.max_time`. Time is a count of the model's calls, a second each."""

import json
import time
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

import estimation
from estimation.cli import app
from estimation.commands import jobs
from estimation.execution import scheduler
from estimation.record.directory import RunDirectory
from estimation.report.exhibits import caveats
from estimation.report.outputs import write_outputs
from estimation.spec.search_settings import SearchSettings
from estimation.workflows import deadline, provisional, saving
from tests.helpers import HERE, QUIETLY, finished, until

MODEL = """
    import math, sys

    def moments(params, seed, bias=0):
        sys.modules["tests.workflows.test_ending_early"].WORLD.call(is_coarse=bool(bias))
        a, b = params["a"], params["b"] + bias
        return {"sum": a + b, "product": a * b, "decay": math.exp(-a * b * b), "gap": b - a}

    def later(params):
        sys.modules["tests.workflows.test_ending_early"].WORLD.call()
        return {"up": params["c"] * params["a"], "down": params["c"] - params["b"]}
"""
SPEC = """
    model: model.py:moments
    parameters: {a: [0.05, 1], b: [1, 3]}
    targets:
      sum: {value: 1.85, se: 0.1}
      product: {value: 0.42, se: 0.05}
      decay: {value: 0.53, se: 0.04}
"""
WORLD = SimpleNamespace()


@pytest.fixture
def world(project, monkeypatch):
    """`world.at[k]` is done during the model's call number k."""
    project.write("model.py", MODEL)
    project.write("spec.yaml", SPEC)
    WORLD.calls, WORLD.at, WORLD.seen, WORLD.used, WORLD.coarse_seconds = 0, {}, None, 0.0, 1.0

    def call(is_coarse=False):
        WORLD.calls += 1
        WORLD.seconds = WORLD.coarse_seconds if is_coarse else 1.0
        WORLD.used += WORLD.seconds
        WORLD.at.get(WORLD.calls, lambda: None)()

    def restart():
        WORLD.calls, WORLD.used, WORLD.at, began = 0, 0.0, {}, time.monotonic()
        monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: began + WORLD.used))

    WORLD.call, WORLD.restart, note = call, restart, scheduler.Scheduler._note
    monkeypatch.setattr(
        scheduler.Scheduler, "_note", lambda self, each, setup: note(self, each._replace(seconds=WORLD.seconds), setup)
    )
    monkeypatch.setattr(scheduler, "TICK_SECONDS", 0)
    monkeypatch.setattr(saving, "write_outputs", lambda *_: [])  # they would take most of the time
    return WORLD


def run(world, out, at=None, spec="spec.yaml", **keys):
    world.restart()
    world.at = at or {}
    return estimation.run(spec, out=out, **HERE, **keys)


def stop():
    raise KeyboardInterrupt


def request(out):
    return RunDirectory.at(out).finish_request.touch


def smm(*words):
    done = CliRunner().invoke(app, [*words, *QUIETLY], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def wald_errors(a, b):
    """In closed form. Under these weights the sandwich is (G'WG)^-1."""
    decay = np.exp(-a * b * b)
    G = np.array([[1, 1], [b, a], [-b * b * decay, -2 * a * b * decay]]) / np.array([[0.1], [0.05], [0.04]])
    return pytest.approx(dict(zip("ab", np.sqrt(np.diag(np.linalg.inv(G.T @ G))), strict=True)), rel=0.01)


def test_the_answer_is_shown_with_its_errors_while_the_search_goes_on(world, capsys, monkeypatch):
    monkeypatch.setattr(provisional, "FIRST_PAGE_SECONDS", 0)
    monkeypatch.setattr(provisional, "SHARE_OF_TIME", np.inf)
    monkeypatch.setattr(saving, "write_outputs", write_outputs)
    folder = RunDirectory.at("run")

    def look():
        world.seen = estimation.load("run"), jobs.status(folder), folder.report.read_text()

    whole = run(world, "run", {130: look})
    early, status, page = world.seen
    assert (early.status, early.provisional, whole.provisional) == ("interrupted", True, False)
    assert early.estimates == pytest.approx(whole.estimates, rel=1e-3) and early.loss == early.history["loss"].min()
    assert early.standard_errors == wald_errors(**early.estimates)
    assert "provisional" in early.warnings[0] and "provisional" in early.summary().splitlines()[0]
    assert status.state == "running" and "std. error" in status.answer and "smm finish run" in status.next
    assert ">Provisional</b>" in page and "Std. error" in page and "Provisional" not in folder.report.read_text()
    assert capsys.readouterr().err.count("rovisional answer") == 1
    assert not folder.provisional.exists() and not jobs.status(folder).answer
    assert whole.evaluations + 6 == world.calls  # the checks of every run; the provisional errors took none


def test_finish_ends_a_live_or_stopped_run_and_resume_searches_on(world, project):
    whole, live = run(world, "whole"), run(world, "live", {120: request("live")})
    with pytest.raises(KeyboardInterrupt):
        run(world, "stopped", {121: stop})
    assert estimation.load("stopped").provisional and "provisional" in caveats(project.result("stopped"))[0]
    world.restart()
    assert "finished early" in smm("finish", "stopped")
    assert (estimation.load("stopped").history["stage"] == "slopes").sum() == 12 and world.calls < 30
    for early in (live, estimation.load("stopped")):
        assert (early.status, early.ended_by, early.provisional) == ("budget", "finish", False)
        assert "`smm finish`" in early.reason and "is a local minimum" in early.warnings[0]
        assert early.evaluations < 145 < whole.evaluations and early.j_test and early.sensitivity
        assert early.standard_errors == wald_errors(**early.estimates)

    assert "already ended" in smm("finish", "live")
    smm("resume", "live", "--set", "inference.bootstrap=10")
    assert estimation.load("live").bootstrap["draws"] == 10 and estimation.load("live").estimates == live.estimates
    assert estimation.sweep("live", targets="5%", **HERE).estimates == live.estimates
    smm("resume", "stopped")
    assert project.result("stopped") == project.result("whole")


def test_a_finish_that_is_itself_stopped_is_replayed(world, project):
    run(world, "once", {25: request("once")})
    with pytest.raises(KeyboardInterrupt):
        run(world, "twice", {25: request("twice"), 33: stop})
    assert "had not been polished" in run(world, "twice").reason
    assert project.result("twice") == project.result("once")
    searched = estimation.load("once").history.query("stage in ('sampling', 'least squares')")
    assert project.result("once")["loss"] == searched["loss"].min() and len(searched) == 25  # in the middle of a round


@pytest.mark.slow
def test_finish_still_takes_the_steps_that_define_the_estimate(world, project):
    """The conditions, the second step's weights, and a stage that had not begun."""
    exact = run(world, "exact", {90: request("exact")}, set={"targets.sum.exact": True})
    assert exact.ended_by == "finish" and exact.moments["sum"] == pytest.approx(1.85, abs=1e-9)

    keys = {"weighting": "two_step", "covariance": [[0.01, 0.004, 0], [0.004, 0.0025, 0], [0, 0, 0.0016]]}
    steps, whole = run(world, "steps", {90: request("steps")}, **keys), run(world, "whole", **keys)
    assert steps.estimates == pytest.approx(whole.estimates, rel=1e-5) and "is a local minimum" in steps.reason
    assert steps.evaluations < whole.evaluations / 2

    targets = "targets: {up: {value: 0.9, se: 0.1}, down: {value: 1.5, se: 0.1}}"
    project.write("later.yaml", f"model: model.py:later\nafter: spec.yaml\nparameters: {{c: [0, 9]}}\n{targets}")
    second = run(world, "stages", {90: request("stages")}, "later.yaml")
    a, b = second.inherited["a"], second.inherited["b"]
    assert second.estimates["c"] == pytest.approx((0.9 * a + 1.5 + b) / (a * a + 1), rel=1e-3)
    assert second.inherited_errors and any("earlier stage" in text and "finish" in text for text in second.warnings)


@pytest.mark.parametrize("seconds", [4, 30, 100])
def test_max_time_is_kept_with_inference_and_a_resume_replays_it(world, project, seconds):
    result = run(world, "run", search={"max_time": seconds})
    assert 0.5 * seconds <= world.calls <= seconds and (result.status, result.ended_by) == ("budget", "max_time")
    assert "out of time" in result.summary()
    if seconds >= 100:
        assert result.standard_errors == wald_errors(**result.estimates) and result.j_test
    before = project.result("run")
    run(world, "run", search={"max_time": seconds})
    assert project.result("run") == before and world.calls <= 4


@pytest.mark.slow
def test_the_clock_goes_on_after_a_stop_and_a_new_limit_lets_the_search_go_on(world, project):
    with pytest.raises(KeyboardInterrupt):
        run(world, "run", {100: stop}, search={"max_time": "3m"})
    assert run(world, "run", search={"max_time": "3m"}).ended_by == "max_time" and 20 < world.calls <= 80
    smm("resume", "run", "--set", "search.max_time=null")
    run(world, "whole")
    assert project.result("run") == project.result("whole")


@pytest.mark.slow
def test_a_coarse_search_leaves_time_for_the_real_model(world):
    result = run(world, "run", search={"max_time": 200, "coarse": {"bias": 0.05}})
    assert world.calls <= 200 and "is a local minimum" in result.reason and result.j_test
    assert result.moments["sum"] == sum(result.estimates.values())


@pytest.mark.slow
def test_a_second_coarse_search_leaves_time_by_the_real_models_speed(world):
    world.coarse_seconds, search = 0.2, {"max_time": 130, "coarse": {"bias": 0.05}, "starts": 40, "width": 4}
    covariance = np.array([[100, 20, 0], [20, 25, 0], [0, 0, 16]]) / 1e4
    result = run(world, "run", search=search, weighting="two_step", covariance=covariance)
    assert world.used <= 130 and result.ended_by == "max_time" and result.j_test and result.sensitivity


def test_the_grids_effect_is_not_taken_from_a_coarse_point_that_is_no_minimum(world):
    result = run(world, "run", {5: request("run")}, search={"coarse": {"bias": 0.05}}, inference=False)
    assert result.ended_by == "finish" and result.coarse["changes"] == pytest.approx({"a": 0, "b": 0.05}, abs=2e-3)


@pytest.mark.slow
def test_work_that_cannot_fit_the_time_is_left_out_and_named(world):
    result = run(world, "draws", search={"max_time": 160}, inference={"bootstrap": 30})
    assert world.calls <= 160 and result.standard_errors == wald_errors(**result.estimates)
    assert any("bootstrap draws gave no estimate" in text and "max_time" in text for text in result.warnings)

    world.restart()
    grid = {"targets": {"sum": np.linspace(1.7, 2, 25).tolist()}, "inference": True}
    sweep = estimation.sweep("spec.yaml", sweep=grid, search={"max_time": 160}, **HERE)
    undone = sweep.table[sweep.table["status"] == "failed"]
    assert world.calls <= 160 and 0 < len(undone) < 25 and undone["reason"].str.contains("max_time").all()


def test_the_searchs_own_points_give_the_errors_if_the_model_slows_down(world):
    def late():
        world.used += 1000

    result = run(world, "run", {130: late}, search={"max_time": 600})
    assert world.calls == 130 and result.j_test is None and result.standard_errors == wald_errors(**result.estimates)
    assert any("search's own points" in text for text in result.warnings)


def test_lengths_of_time():
    given = {90: 90, "90": 90, "1.5h": 5400, "1h30m": 5400, "2 days": 172_800, "45 min": 2700, "10s": 10}
    assert {text: SearchSettings(max_time=text).max_time for text in given} == given
    for bad in ("soon", "1:30:00", "5ms", "2 months", 0, -1, True, float("inf"), ""):
        with pytest.raises(estimation.InputError, match="max_time"):
            estimation.run("employment", search={"max_time": bad}, **HERE)


@pytest.mark.slow
def test_finish_from_another_process_and_the_provisional_answer_in_mlflow(project):
    from mlflow import MlflowClient

    project.curve("search: {starts: 100000}")
    store = f"sqlite:///{project.path}/store.db"
    driver = project.start("run", "spec.yaml", "--out", "run", "--workers", "0", "--tracking", store, DELAY="0.05")

    def mirrored():
        experiment = client.get_experiment_by_name("spec")
        found = experiment and client.search_runs([experiment.experiment_id])
        return found and found[0].data

    try:
        until((project.path / "run/provisional.json").exists, driver)
        until(lambda: time.sleep(0.5) or list(project.path.glob("mlflow-artifacts/*/artifacts/report.html")), driver)
        client = MlflowClient(store)
        assert mirrored().tags["smm.provisional"] == "True" and mirrored().metrics["se.a"] > 0
        result = json.loads(project.smm("finish", "run", "--json").stdout)
        assert "Provisional answer" in finished(driver).stderr
    finally:
        driver.kill()
    assert result["ended_by"] == "finish" and mirrored().metrics["se.a"] == result["standard_errors"]["a"]
    assert (mirrored().tags["smm.status"], mirrored().tags["smm.provisional"]) == ("budget", "False")
