"""Work that is added to a finished run never makes its result worse, however that work ends."""

import io
import json
import os
import re
import shutil
import signal
import tarfile

import pytest

import estimation
from estimation import RunError
from estimation.commands import jobs
from estimation.commands.report import report_on
from estimation.launch.launcher import has_estimate
from estimation.launch.transfer import unpack
from estimation.record.directory import RunDirectory
from estimation.record.journal import JournalWriter
from estimation.workflows.opening import open_problem
from estimation.workflows.prepare import prepared
from tests.helpers import HERE, QUIETLY, finished, until

SHORT = "search: {method: least_squares}"
ADDITIONS = {
    "inference.bootstrap": (estimation.run, {"inference": {"bootstrap": 20}}),
    "inference.profiles": (estimation.run, {"inference": {"profiles": True}}),
    "counterfactuals.high": (estimation.run, {"counterfactuals": {"high": {"parameters": {"a": 0.9}}}}),
    "sweep.targets": (estimation.sweep, {"targets": "10%"}),
}


def numbers(run):
    return {path.name: path.read_bytes() for path in [run.history, *run.tables.glob("*.csv"), *run.tables.glob("*.md")]}


def spec_in_report(project):
    return (project.path / "run/report.html").read_text().split("The spec, as it was run")[1]


def cut(monkeypatch, error, call, **keywords):
    """Make the call, and end it just after it has stored a new point."""
    add = JournalWriter.add

    def add_and_end(journal, evaluated, reply):
        add(journal, evaluated, reply)
        if any(not point.repeat for point, *_ in evaluated):
            raise error

    with monkeypatch.context() as patched, pytest.raises(type(error)):
        patched.setattr(JournalWriter, "add", add_and_end)
        call("spec.yaml", out="run", **keywords, **HERE)


def assert_kept(project, before, views, state, *words):
    run, loaded = RunDirectory.at("run"), estimation.load("run")
    stored = project.result("run")
    warning, *others = stored["warnings"]
    assert stored | {"warnings": others} == before and numbers(run) == views
    assert all(word in warning for word in ("`smm resume run`", *words))
    assert (loaded.estimates, loaded.standard_errors) == (before["estimates"], before["standard_errors"])
    assert loaded.warnings == stored["warnings"] and not has_estimate(run)
    assert all("added to this run" in view.read_text() for view in (run.report, run.tables / "estimates.tex"))
    status = jobs.status(run)
    assert (status.state, status.next) == (state, "smm resume run")
    assert status.result.startswith(f"{before['status']}, loss") and "unfinished" in status.result


def finish(project, more=SHORT):
    estimation.run(project.curve(more), out="run", **HERE)
    return project.result("run"), numbers(RunDirectory.at("run"))


@pytest.mark.parametrize("key", ADDITIONS)
def test_a_stopped_addition_leaves_the_finished_result_and_then_ends_as_if_unbroken(project, monkeypatch, key):
    call, keywords = ADDITIONS[key]
    before, views = finish(project)
    assert all(before["standard_errors"].values())
    figure = project.write("run/figures/estimates.pdf", "drawn before")
    cut(monkeypatch, KeyboardInterrupt(), call, **keywords)
    assert_kept(project, before, views, "stopped", key, "unfinished")
    assert figure.exists() and not re.search(rf"\b{key.partition('.')[0]}:", spec_in_report(project))
    call("spec.yaml", out="run", **keywords, **HERE)
    call("spec.yaml", out="whole", **keywords, **HERE)
    assert project.result("run") == project.result("whole")
    assert jobs.status(RunDirectory.at("run")).state == "finished" and not RunDirectory.at("run").finished.exists()


def test_a_larger_budget_that_fails_and_is_then_stopped_leaves_the_result_of_the_smaller(project, monkeypatch):
    before, views = finish(project, "search: {max_evaluations: 37}")
    assert before["status"] == "budget"
    cut(monkeypatch, RunError("The node fell over."), estimation.run, search={"max_evaluations": 90})
    assert_kept(project, before, views, "failed", "search.max_evaluations", "failed: The node fell over.")
    assert jobs.status(RunDirectory.at("run")).cause == "The node fell over."
    cut(monkeypatch, KeyboardInterrupt(), estimation.run, search={"max_evaluations": 120})
    assert_kept(project, before, views, "stopped", "unfinished")


def test_an_addition_that_is_taken_back_leaves_the_result_as_it_was(project, monkeypatch):
    before, _ = finish(project)
    cut(monkeypatch, KeyboardInterrupt(), estimation.run, inference={"bootstrap": 20})
    assert finish(project)[0] == before


def test_a_stopped_replay_adds_nothing_and_so_changes_nothing(project, monkeypatch):
    def stop(_):
        raise KeyboardInterrupt

    before, _ = finish(project)
    monkeypatch.setattr("estimation.workflows.run.estimate_stages", stop)
    with pytest.raises(KeyboardInterrupt):
        finish(project)
    assert project.result("run") == before and estimation.load("run").warnings == before["warnings"]
    assert jobs.status(RunDirectory.at("run")).state == "finished"


def test_an_addition_that_waits_in_a_queue_without_a_result_file_still_loads(project):
    before, _ = finish(project)
    run, problem = RunDirectory.at("run"), open_problem("spec.yaml", {"inference": {"bootstrap": 20}})
    with run.locked(), prepared(run, problem, "run"):
        run.result.unlink()
    loaded = estimation.load("run")
    assert loaded.standard_errors == before["standard_errors"] and "inference.bootstrap" in loaded.warnings[0]


def test_an_addition_on_another_machine_is_unfinished_here_until_its_end_is_fetched(project, monkeypatch):
    def fetch():
        packed = io.BytesIO()
        with tarfile.open(fileobj=packed, mode="w") as archive:
            archive.add("run", "")
        packed.seek(0)
        unpack(packed, home)

    before, _ = finish(project)
    home, added = RunDirectory.at(shutil.copytree("run", "home")), ADDITIONS["counterfactuals.high"][1]
    cut(monkeypatch, KeyboardInterrupt(), estimation.run, **added)
    fetch()
    assert not has_estimate(home) and estimation.load("home").standard_errors == before["standard_errors"]
    whole = estimation.run("spec.yaml", out="run", **added, **HERE)
    fetch()
    assert has_estimate(home) and not home.finished.exists() and estimation.load("home").warnings == whole.warnings


def test_an_addition_that_was_killed_under_the_first_release_shows_the_finished_result(project):
    before, _ = finish(project)
    run = RunDirectory.at("run")
    run.progress.write_text(json.dumps(run.read_progress() | {"state": "running"}))
    os.utime(run.result, (0, 0))
    loaded = estimation.load("run")
    assert loaded.standard_errors == before["standard_errors"] and "unfinished" in loaded.warnings[0]


def test_an_addition_whose_result_does_not_fit_on_the_disk_leaves_the_views_of_the_finished_one(project, monkeypatch):
    before, views = finish(project)
    write = type(project.path).write_bytes

    def without_room(path, content):
        if path.name.endswith("result.json") and b'"high"' in content:
            raise OSError(28, "No space left on device", str(path))
        return write(path, content)

    monkeypatch.setattr(type(project.path), "write_bytes", without_room)
    with pytest.raises(RunError, match="Make room"):
        estimation.run("spec.yaml", out="run", **ADDITIONS["counterfactuals.high"][1], **HERE)
    assert_kept(project, before, views, "failed")


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["0", "2"])
def test_a_killed_bootstrap_leaves_the_finished_result_which_a_report_does_not_spoil(project, workers):
    before, views = finish(project)
    shutil.copytree("run", "whole")
    stored, added = len(project.lines("run/journal.jsonl")), ("--set", "inference.bootstrap=20")
    run = project.start("resume", "run", *added, "--workers", workers, "--tracking", "off", DELAY="0.2")
    until(lambda: len(project.lines("run/journal.jsonl")) > stored + 4, run)
    assert jobs.status(RunDirectory.at("run")).state == "running"
    assert estimation.load("run").standard_errors == before["standard_errors"]
    run.kill()
    finished(run, expect=-signal.SIGKILL)
    assert_kept(project, before, views, "stopped", "inference.bootstrap")
    report_on(["run"], None)
    assert_kept(project, before, views, "stopped", "inference.bootstrap")
    project.smm("resume", "run", *QUIETLY)
    project.smm("resume", "whole", *added, *QUIETLY)
    assert project.result("run") == project.result("whole")
