"""A folder or a machine that fails under a run gets a true message, and what was evaluated is kept."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

import estimation
from estimation import InputError, RunError
from estimation.cli import app
from estimation.commands import jobs
from estimation.execution import headroom
from estimation.record.directory import RunDirectory
from estimation.record.journal import Journal, JournalWriter
from tests.helpers import HERE, QUIETLY, TRUTH, finished, until

SHORT = "search: {method: least_squares}"


def smm(*words):
    return app(list(words), standalone_mode=False)


def run_with_fault(monkeypatch, fault, out="run", tick=0.0, **keywords):
    """The fault comes after the fourth evaluation. Returns the message, and all that the run stored."""
    add, journals = JournalWriter.add, []

    def add_then_fail(journal, *arguments):
        add(journal, *arguments)
        if len(journal.evaluations) >= 4 and not journals:
            journals.append(journal)
            fault()

    with monkeypatch.context() as patched, pytest.raises(RunError) as stop:
        patched.setattr(JournalWriter, "add", add_then_fail)
        patched.setattr("estimation.execution.scheduler.TICK_SECONDS", tick)
        estimation.run("spec.yaml", out=out, **keywords, **HERE)
    return str(stop.value), journals[0].evaluations.keys()


def replace_with_another():
    shutil.rmtree("run")
    os.mkdir("run")
    Path("run/journal.jsonl").write_text("another run's")


@pytest.mark.parametrize(
    ("fault", "said", "kept_in", "left"),
    [
        (lambda: os.rename("run", "new name"), "moved to new name", "new name", None),
        (lambda: shutil.rmtree("run"), "The folder run was deleted", "run-rescued", None),
        (replace_with_another, "deleted or replaced", "run-rescued", ["journal.jsonl"]),
    ],
)
@pytest.mark.parametrize("tick", [0.0, 1e6], ids=["noticed as it searches", "noticed as it saves"])
def test_a_folder_that_is_moved_or_deleted_keeps_its_evaluations(
    project, monkeypatch, fault, said, kept_in, left, tick
):
    whole = estimation.run(project.curve(SHORT), **HERE)
    message, stored = run_with_fault(monkeypatch, fault, tick=tick)
    assert said in message and "smm resume" in message and kept_in in message
    assert (os.listdir("run") if os.path.exists("run") else None) == left
    assert Journal(RunDirectory.at(kept_in).journal).evaluations.keys() == stored
    assert (len(stored) < whole.evaluations) == (tick == 0)
    smm("resume", kept_in, *QUIETLY)
    assert project.result(kept_in) == project.result(whole.directory)


def test_a_run_whose_whole_project_is_deleted_resumes_from_its_rescued_code(project, monkeypatch):
    study = project.path / "study"
    study.mkdir()
    for file in (project.curve(SHORT), project.path / "model.py"):
        shutil.move(file, study)
    monkeypatch.chdir(study)
    message, _ = run_with_fault(monkeypatch, lambda: shutil.rmtree(study), "runs/first")
    os.chdir(project.path)
    assert str(project.path / "first-rescued") in message and not study.exists()
    smm("resume", "first-rescued", *QUIETLY)
    assert project.result("first-rescued")["estimates"] == pytest.approx(TRUTH, rel=1e-5)


def test_a_finished_run_that_is_deleted_during_an_addition_keeps_its_result(project, monkeypatch):
    before = estimation.run(project.curve(SHORT), out="run", **HERE)
    run_with_fault(monkeypatch, lambda: shutil.rmtree("run"), inference={"bootstrap": 20})
    rescued = estimation.load("run-rescued")
    assert rescued.standard_errors == before.standard_errors and "smm resume run-rescued" in rescued.warnings[0]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda whole: whole[:300], lambda whole: bytes(len(whole))])
def test_every_command_names_the_cure_for_a_damaged_result_and_resuming_rebuilds_it(project, capsys, damage):
    estimation.run(project.curve(SHORT), out="run", **HERE)
    run = RunDirectory.at("run")
    whole, table = run.result.read_bytes(), (run.tables / "estimates.csv").read_bytes()
    run.result.write_bytes(damage(whole))
    project.write("cluster.yaml", "kind: slurm")
    for command in ("report run", "evaluate run", "sync run", "submit run --cluster cluster.yaml"):
        with pytest.raises(InputError, match=r"run/result.json is empty or damaged.*`smm resume run`"):
            smm(*command.split())
    with pytest.raises(InputError, match="differs in its seed"):
        estimation.run("spec.yaml", out="run", seed=1, **HERE)
    with pytest.raises(InputError, match="`smm resume run`"):
        estimation.load("run")
    assert "damaged" in jobs.status(run).cause and jobs.status(run).next == "smm resume run"
    assert (run.tables / "estimates.csv").read_bytes() == table
    smm("resume", "run", *QUIETLY)
    assert run.result.read_bytes() == whole and not run.damaged_result.exists()
    assert "rebuilt from the journal" in capsys.readouterr().err


def test_a_rebuild_that_is_stopped_leaves_the_tables(project, monkeypatch):
    def stop(_):
        raise KeyboardInterrupt

    estimation.run(project.curve(SHORT), out="run", **HERE)
    table = project.lines("run/tables/estimates.csv")
    project.write("run/result.json", "")
    monkeypatch.setattr("estimation.workflows.run.estimate_stages", stop)
    with pytest.raises(KeyboardInterrupt):
        estimation.run("spec.yaml", out="run", **HERE)
    assert project.lines("run/tables/estimates.csv") == table


def test_a_history_that_is_cut_short_is_not_read_as_the_whole(project):
    estimation.run(project.curve(SHORT), out="run", **HERE)
    (project.path / "run/history.csv").write_bytes(b"\n".join(project.lines("run/history.csv")[:4])[:-3])
    with pytest.raises(InputError, match=r"cut short.*smm resume"):
        len(estimation.load("run").history)


def test_ray_is_refused_below_the_threads_that_it_needs_and_warned_of_near_them(monkeypatch, caplog):
    def check(spare):
        monkeypatch.setattr(headroom, "spare_threads", lambda most: min(most, spare))
        headroom.check_room_for_ray(8)

    check(10_000)
    assert not caplog.messages
    check(240)
    assert "ulimit -u" in caplog.text
    with pytest.raises(RunError, match=r"Only 150 more.*at most 4 CPUs"):
        check(150)


def bound(*flags):
    """Words that start a command which permissions and limits bind, as they do not bind root."""
    words = ["setpriv", *flags]
    if not shutil.which("setpriv") or subprocess.run([*words, "true"], capture_output=True).returncode:
        pytest.skip("needs root and setpriv, to give up root's privileges")
    return words


@pytest.mark.system
@pytest.mark.parametrize("mode", [0o555, 0o000])
def test_a_folder_that_may_no_longer_be_written_stops_the_run_which_then_resumes(project, mode):
    before = bound("--bounding-set=-dac_override,-dac_read_search") if os.geteuid() == 0 else []
    whole = estimation.run(project.curve(), **HERE)
    run = project.start("run", "spec.yaml", "--out", "run", *QUIETLY, before=before, DELAY="0.2")
    until(lambda: len(project.lines("run/journal.jsonl")) > 5, run)
    os.chmod("run", mode)
    said = finished(run, expect=1).stderr
    again = finished(project.start("resume", "run", *QUIETLY, before=before), expect=1 if mode else 2).stderr
    os.chmod("run", 0o755)
    assert "run cannot be written: Permission denied" in said and "smm resume" in said
    assert "Permission denied" in again and "Traceback" not in said + again
    assert 5 < len(project.lines("run/journal.jsonl")) < whole.evaluations
    smm("resume", "run", *QUIETLY)
    assert project.result("run") == project.result(whole.directory)


@pytest.mark.system
def test_a_low_limit_on_processes_is_named_and_the_cures_that_are_offered_work(project):
    # The limit counts all of a user's threads, so take an id that has none. It keeps root's access to files.
    user = 60_000 + os.getpid() % 5000
    access = ("--securebits=+no_setuid_fixup", "--inh-caps=+dac_override", "--ambient-caps=+dac_override")
    as_user = bound(f"--reuid={user}", *access)

    def limited(limit, *words, expect):
        return finished(project.start(*words, before=[*as_user, "prlimit", f"--nproc={limit}"]), expect).stderr

    project.curve(SHORT)
    for limit in (1, 40, 105):
        said = limited(limit, "run", "spec.yaml", "--out", "run", "--workers", "4", "--tracking", "off", expect=1)
        assert f"`ulimit -u` is {limit}" in said and "--workers 0" in said and "Traceback" not in said
    assert "at most 1 CPU" in said
    limited(105, "resume", "run", "--workers", "1", expect=0)
    said = limited(1, "run", "spec.yaml", "--out", "alone", "--workers", "0", expect=0)
    assert "MLflow does not have" in said and "ulimit -u" in said
    assert project.result("run") == project.result("alone")


@pytest.mark.slow
def test_a_run_on_ray_with_mlflow_whose_folder_is_deleted_ends_cleanly(project):
    whole = estimation.run(project.curve(), **HERE)
    run = project.start("run", "spec.yaml", "--out", "run", "--workers", "2", DELAY="0.3")
    until(lambda: len(project.lines("run/journal.jsonl")) > 8, run)
    stored = project.lines("run/journal.jsonl")[:-1]
    subprocess.run(["rm", "-rf", "run"], check=True)
    said = finished(run, expect=1).stderr
    assert "`smm resume run-rescued`" in said and "Traceback" not in said and "smm sync run`" not in said
    assert project.lines("run-rescued/journal.jsonl")[: len(stored)] == stored and not os.path.exists("run")
    until(lambda: not project.processes(), seconds=30)
    project.smm("resume", "run-rescued", *QUIETLY)
    assert project.result("run-rescued") == project.result(whole.directory)
