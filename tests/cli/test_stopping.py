"""Real processes, stopped in the ways that people and clusters stop them."""

import os
import random
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import estimation
from tests.helpers import CONFIRMING, HERE, QUIETLY, RECHECKED, REPEATED, finished, until

ON_RAY = ("--workers", "2", "--tracking", "off")


def has_stored(project, folder, lines):
    return lambda: len(project.lines(f"{folder}/journal.jsonl")) >= lines


@pytest.mark.slow
def test_ctrl_c_ends_one_of_two_runs_on_a_host_cleanly_and_both_reach_the_same_estimate(project):
    """The one that is stopped also has a long temporary directory, and spaces in its own."""
    whole = estimation.run(project.curve(), **HERE)
    temporary = project.path / ("t" * 150)
    temporary.mkdir()
    stopped = project.start("run", "spec.yaml", "--out", "a run", *ON_RAY, DELAY="0.5", TMPDIR=str(temporary))
    other = project.start("run", "spec.yaml", "--out", "other", *ON_RAY, DELAY="0.1")
    until(has_stored(project, "a run", 8), stopped)
    until(has_stored(project, "other", 8), other)
    assert estimation.load("a run").status == "interrupted"  # readable while it is written
    os.killpg(stopped.pid, signal.SIGINT)  # a terminal signals the whole group
    said = finished(stopped, expect=1).stderr
    assert "smm resume 'a run'" in said and "Traceback" not in said
    assert project.result("a run")["status"] == "interrupted" and project.result("a run")["estimates"]
    finished(other)
    until(lambda: not project.processes(), seconds=30)
    project.smm("resume", "a run", *QUIETLY)
    assert project.result("a run") == project.result("other") == project.result(whole.directory)


@pytest.mark.slow
def test_a_killed_run_leaves_no_process_and_its_ray_refused_strangers_while_it_lived(project):
    whole = estimation.run(project.curve(), **HERE)
    run = project.start("run", "spec.yaml", "--out", "run", *ON_RAY, DELAY="0.5", CALLS=str(project.path / "calls"))
    until(has_stored(project, "run", 10), run)
    (raylet,) = [process for process in project.processes() if process.name() == "raylet"]
    address = next(word.partition("=")[2] for word in raylet.cmdline() if word.startswith("--gcs-address"))
    token = Path(raylet.environ()["RAY_AUTH_TOKEN_PATH"])
    assert stat.S_IMODE(token.stat().st_mode) == 0o600

    def asks_for_the_nodes(**environment):
        code = f"import ray; print(len(ray._raylet.GcsClient({address!r}).get_all_node_info(timeout=20)), 'nodes')"
        environment |= {"RAY_gcs_server_request_timeout_seconds": "20", "RAY_nums_reconnect_retry": "1"}
        return subprocess.run(
            [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
        )

    assert asks_for_the_nodes(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN_PATH=str(token)).stdout == "1 nodes\n"
    assert "uthenticat" in asks_for_the_nodes(RAY_AUTH_MODE="disabled").stderr
    run.kill()
    finished(run, expect=-signal.SIGKILL)
    until(lambda: not project.processes() and not token.parent.exists(), seconds=45)
    project.smm("resume", "run", *QUIETLY, CALLS=str(project.path / "calls"))
    assert project.result("run") == project.result(whole.directory)
    assert len(project.lines("calls")) <= whole.evaluations + REPEATED + CONFIRMING + RECHECKED + 2  # two in flight


@pytest.mark.slow
def test_kills_at_random_moments_of_a_sweep_lose_nothing_and_change_nothing(project):
    project.curve("search: least_squares\ncounterfactuals: {high: {parameters: {a: 0.9}}}")
    whole = estimation.sweep("spec.yaml", targets="10%", **HERE)
    command = ("sweep", "spec.yaml", "--targets", "10%", "--out", "run", *QUIETLY)
    size = len(project.lines(whole.directory / "journal.jsonl"))
    for lines in sorted(random.Random(0).sample(range(1, size - 15), 5)):
        run = project.start(*command, DELAY="0.03")
        until(has_stored(project, "run", lines), run)
        acknowledged = project.lines("run/journal.jsonl")[:-1]
        run.kill()
        run.communicate()
        assert project.lines("run/journal.jsonl")[: len(acknowledged)] == acknowledged
    project.smm(*command)
    assert project.result("run") == project.result(whole.directory)
    assert len(project.lines("run/journal.jsonl")) == size


def test_a_full_disk_stops_the_run_with_the_cure_and_it_resumes(project):
    """A limit on file size stands in for the full disk: writes are cut short and then fail, in the same way."""
    whole = estimation.run(project.curve(), **HERE)
    limited = ["sh", "-c", 'ulimit -f 16; exec "$@"', "sh"]
    said = finished(project.start("run", "spec.yaml", "--out", "run", *QUIETLY, before=limited), expect=1).stderr
    assert "journal.jsonl cannot be written" in said and "resume" in said and "Traceback" not in said
    project.smm("resume", "run", *QUIETLY)
    assert project.result("run") == project.result(whole.directory)
