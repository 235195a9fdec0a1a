"""One writer, also where a lock is local to its node. Here, another host is a lock file that names one."""

import errno
import time

import pytest

import estimation
from estimation import InputError, RunError
from estimation.record import lock
from estimation.record.directory import RunDirectory
from estimation.record.files import write_json
from tests.helpers import HERE, until


@pytest.fixture
def run(project, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    (project.path / "run").mkdir()
    return RunDirectory.at("run")


def sign(run, silence, attempt=""):
    run.lock.write_text(f"process 9 on another-host\n{attempt}\n{time.time() - silence:.0f}\n")


def test_a_holder_on_another_host_lives_until_it_has_long_been_silent(run):
    sign(run, 30)
    assert run.is_live()
    with pytest.raises(InputError, match=r"process 9 on another-host.*heard from \d+ s ago"), run.locked():
        pass
    sign(run, lock.SILENT_SECONDS + 1)
    assert not run.is_live()
    with run.locked():
        assert run.is_live()
    assert not run.is_live() and not run.holder.name


@pytest.mark.parametrize("state", ["running", "finished"])
def test_a_driver_of_the_last_release_is_known_by_its_progress(run, state):
    run.lock.write_text("process 9 on another-host\n")
    write_json(run.progress, {"format": 1, "state": state, "updated": time.time()})
    assert run.is_live() == (state == "running")


@pytest.mark.parametrize(("attempt", "is_live"), [("7.0", False), ("7.1", True), ("8.0", True)])
def test_a_requeued_job_does_not_wait_for_its_own_earlier_attempt(run, monkeypatch, attempt, is_live):
    sign(run, 0, attempt)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert run.is_live() == is_live


def test_a_holder_is_heard_from_without_evaluating_and_where_nothing_can_be_locked(run, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock.fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.01)
    with run.locked():
        run.lock.write_text(f"{run.holder.name}\n\n1000000000\n")
        until(run.is_live, seconds=60)
    assert not run.is_live()


def test_a_driver_whose_run_was_taken_over_stops_and_leaves_it_to_the_other(run, monkeypatch):
    def model(params):
        if not lock._displaced:
            until(lambda: sign(run, 0) or time.sleep(0.1) or lock._displaced, seconds=60)
        return {"m": params["x"]}

    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    with pytest.raises(RunError, match="was taken over"):
        estimation.estimate(model, {"x": (0, 1)}, {"m": 0.5}, out="run", **HERE)
    assert run.holder.name == "process 9 on another-host" and not run.result.exists()
