"""Resume is replay: a run cut short anywhere ends as the unbroken one did, and repeats only its checks."""

import json
import shutil
import time

import numpy as np
import pytest

import estimation
from estimation import InputError
from estimation.problem.space import Space
from estimation.record.directory import RunDirectory
from tests.helpers import CONFIRMING, HERE, QUIETLY, RECHECKED, TRUTH, finished, until


@pytest.fixture
def calls(project, monkeypatch):
    """A function that says how often the model was called since it was last asked."""
    log = project.path / "calls"
    monkeypatch.setenv("CALLS", str(log))

    def count():
        made = len(project.lines("calls"))
        log.unlink(missing_ok=True)
        return made

    return count


def cut_short(source, copy, share):
    """The directory as a kill would leave it: no result, a torn record and the dead driver's lock file."""
    shutil.copytree(source, copy)
    for name in ("result.json", "history.csv", "sweep.csv"):
        (copy / name).unlink(missing_ok=True)
    journal = (copy / "journal.jsonl").read_bytes()
    kept = journal[: int(share * len(journal))]
    (copy / "journal.jsonl").write_bytes(kept)
    return sum(b'"record":"evaluation"' in line for line in kept.split(b"\n")[:-1])


def same_files(first, second, *names):
    return all((first / name).read_bytes() == (second / name).read_bytes() for name in names)


@pytest.mark.parametrize("method", ["auto", "auto, starts: 12", "nelder_mead", "optuna"])
def test_a_torn_record_and_a_stale_lock_resume_to_the_same_files_with_the_budget_exact(project, calls, method):
    spec = project.curve(f"search: {{method: {method}, max_evaluations: 70}}")
    whole, total = estimation.run(spec, out="whole", **HERE), calls()
    for share in (0.0, 0.4, 0.97):
        copy = project.path / f"cut {share}"
        stored = cut_short(whole.directory, copy, share)
        estimation.run(spec, out=copy, **HERE)
        assert same_files(whole.directory, copy, "result.json", "history.csv")
        assert calls() == total - stored + RECHECKED * bool(stored)


def test_a_sweep_resumes_by_replay(project, calls):
    spec = project.curve("sweep: {leave_one_out: true, targets: {sum: {se: [-1, 1]}}}")
    whole, total = estimation.sweep(spec, out="whole", **HERE), calls()
    stored = cut_short(whole.directory, project.path / "cut", 0.93)
    project.smm("resume", "cut", *QUIETLY)
    assert same_files(whole.directory, project.path / "cut", "result.json", "sweep.csv")
    assert calls() == total - stored + RECHECKED


def test_a_larger_budget_continues_the_search(project, calls):
    spec = project.curve("inference: off")
    whole, total = estimation.run(spec, **HERE), calls()
    short = estimation.run(spec, search={"max_evaluations": 37}, out="run", **HERE)
    assert (short.status, short.evaluations) == ("budget", 37)
    longer = estimation.run(spec, out="run", **HERE)
    assert longer.history.equals(whole.history) and longer.warnings == whole.warnings
    assert calls() == total + CONFIRMING + RECHECKED  # the shorter run confirmed its own estimate


def test_a_killed_run_loads_with_its_best_point_and_without_importing_the_model(project):
    whole = estimation.run(project.curve(), **HERE)
    stored = cut_short(whole.directory, project.path / "cut", 0.6)
    for model in project.path.rglob("model.py"):
        model.write_text("raise SystemExit('imported')")
    partial = estimation.load("cut")
    assert (partial.status, partial.evaluations) == ("interrupted", stored - 1)  # one is the check for determinism
    assert partial.loss == whole.history["loss"][: stored - 1].min() == partial.history["loss"].min()


def test_a_killed_run_counts_moments_that_are_not_finite_as_failures(project):
    project.write("model.py", "def moments(p): return {'y': p['x'] if p['x'] < 1 else float('nan')}")
    spec = project.write("spec.yaml", "{model: model.py, parameters: {x: [0, 2]}, targets: {y: 0.5}}")
    cut_short(estimation.run(spec, **HERE).directory, project.path / "cut", 0.6)
    partial = estimation.load("cut")
    assert partial.failures["infeasible"] == (partial.history["x"] >= 1).sum() > 0


@pytest.mark.parametrize("search", ["{}", "{starts: 20}"])
@pytest.mark.parametrize(("error", "said"), [(3e-16, "last digits"), (1e-4, "no work was lost")])
def test_resuming_where_proposals_come_out_differently_keeps_the_stored_work(
    project, calls, monkeypatch, error, said, search
):
    """A stand-in for another CPU: every proposed point is off by a relative error."""
    spec = project.curve(f"inference: off\nsearch: {search}")
    whole, total = estimation.run(spec, **HERE), calls()
    stored = cut_short(whole.directory, project.path / "cut", 0.9)
    exact = Space.from_unit
    monkeypatch.setattr(Space, "from_unit", lambda space, u: exact(space, u * (1 - error)))
    resumed = estimation.run(spec, out="cut", **HERE)
    assert resumed.estimates == pytest.approx(TRUTH, rel=1e-3) and any(said in warning for warning in resumed.warnings)
    assert resumed.history[: stored - 1][["a", "b"]].equals(whole.history[: stored - 1][["a", "b"]])
    assert calls() < total / 2
    assert estimation.run(spec, out="cut", **HERE).history.equals(resumed.history) and calls() == RECHECKED


@pytest.mark.parametrize("edited", ["helper.py", "data.csv"])
def test_changed_code_or_data_is_named_and_mixed_only_when_asked(project, edited):
    project.write("helper.py", "K = 1")
    project.write("data.csv", "1")
    model = (
        "def moments(params):\n from helper import K\n return {'y': K * float(open('data.csv').read()) * params['x']}"
    )
    project.write("model.py", model)
    spec = project.write("spec.yaml", "{model: model.py, parameters: {x: [0, 2]}, targets: {y: 1}}")
    estimation.run(spec, search={"max_evaluations": 20}, out="run", **HERE)
    file = project.path / edited
    file.write_text(file.read_text().replace("1", "4"))
    with pytest.raises(InputError, match=f"has changed .*: file {edited}"):
        estimation.run(spec, out="run", **HERE)
    assert f"file {edited}" in project.smm("resume", "run", *QUIETLY, expect=2).stderr
    fresh = estimation.run(spec, reuse="run", **HERE)
    assert fresh.estimates["x"] == pytest.approx(0.25) and any(edited in warning for warning in fresh.warnings)
    project.smm("resume", "run", "--accept-changes", *QUIETLY)
    assert any("mixed, as asked" in warning for warning in estimation.load("run").warnings)


def test_a_closure_resumes_if_only_its_counter_changed_and_not_if_its_data_did(project):
    def make(shocks, seen):
        def moments(params):
            seen.append(params)
            if len(seen) == 30:
                raise KeyboardInterrupt
            return {"y": params["x"] ** 2 * shocks.sum()}

        return moments

    seen, problem = [], {"parameters": {"x": (0, 2)}, "targets": {"y": 3}, "out": "run", **HERE}
    with pytest.raises(KeyboardInterrupt):
        estimation.estimate(make(np.ones(3), seen), **problem)
    assert estimation.load("run").status == "interrupted"
    with pytest.raises(InputError, match="value shocks"):
        estimation.estimate(make(np.ones(4), seen), **problem)
    assert estimation.estimate(make(np.ones(3), seen), **problem).estimates["x"] == pytest.approx(1)
    assert "Make the same call again" in project.smm("resume", "run", expect=2).stderr


def test_another_problem_may_not_take_over_a_runs_folder(project):
    spec = project.curve()
    before = estimation.run(spec, out="run", **HERE)
    with pytest.raises(InputError, match=r"differs in its targets, seed.*--reuse"):
        estimation.run(spec, out="run", seed=1, set={"targets.sum": 2}, **HERE)
    assert estimation.load("run").estimates == before.estimates


def test_a_moved_run_resumes_and_reruns_without_the_project_it_came_from(project):
    project.write("study/level.txt", "4")
    project.write(
        "study/model.py", "def moments(params): return {'y': float(open('level.txt').read()) * params['x']**3}"
    )
    spec = project.write("study/spec.yaml", "{model: model.py, parameters: {x: [0, 2]}, targets: {y: 1}}")
    whole = estimation.run(spec, out="study/run", **HERE)
    moved = project.path / "else where" / "it's $here"
    cut_short(whole.directory, moved, 0.5)
    shutil.rmtree(project.path / "study")
    assert json.loads(project.smm("resume", moved, "--json", *QUIETLY).stdout)["estimates"] == whole.estimates
    assert (moved / "tables" / "estimates.csv").is_file()
    assert estimation.run(moved / "spec.yaml", **HERE).estimates == whole.estimates
    provenance = json.loads((moved / "provenance.json").read_text())
    assert provenance["seed"] == 0 and provenance["code_hash"] and provenance["versions"]["numpy"] == np.__version__


def test_a_second_driver_on_a_live_run_is_refused(project):
    spec = project.curve()
    with RunDirectory.at("run").locked(), pytest.raises(InputError, match=r"still going \(process \d+"):
        estimation.run(spec, out="run", **HERE)


@pytest.mark.slow
def test_a_reader_of_a_live_run_never_sees_a_broken_or_shrinking_record(project):
    project.curve()
    run = project.start("run", "spec.yaml", "--out", "run", "--workers", "3", "--tracking", "off", DELAY="0.05")
    until((project.path / "run" / "provenance.json").exists, run)
    seen = []
    while run.poll() is None:
        seen.append(estimation.load("run").evaluations)
        time.sleep(0.2)
    finished(run)
    result = estimation.load("run")
    assert seen == sorted(seen) and len(set(seen)) > 2 and seen[-1] <= result.evaluations == len(result.history)


def test_a_refused_resume_keeps_the_work_of_a_run_that_was_killed_in_its_first_round(project, monkeypatch):
    def refuse(*_):
        raise InputError("No node has that many CPUs.")

    estimation.run(project.curve(), out="run", **HERE)
    (project.path / "run/result.json").unlink()
    setting, names, _in_flight, *later = project.lines("run/journal.jsonl")
    (project.path / "run/journal.jsonl").write_bytes(b"\n".join([setting, names, *later[:3], b""]))
    with monkeypatch.context() as patched, pytest.raises(InputError, match="No node"):
        patched.setattr("estimation.workflows.driver.open_pool", refuse)
        estimation.run("spec.yaml", out="run", **HERE)
    estimation.run("spec.yaml", out="run", **HERE)
    assert project.lines("run/journal.jsonl")[2:5] == later[:3]
