"""MLflow as jobs on a cluster meet it: many at once, and a server that goes away."""

import json
import os
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection

import pytest

import estimation
from estimation.record.directory import RunDirectory
from estimation.record.local_store import deferred
from estimation.record.tracking import Tracker
from tests.helpers import HERE, finished, until
from tests.launch.study import Trail, write_study

BRIEFLY = {"search": {"method": "least_squares"}, "inference": "off"}


def rows(database, query):
    with closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True, timeout=60)) as connection:
        return connection.execute(query).fetchall()


def test_a_slurm_job_leaves_an_sqlite_store_alone(project, monkeypatch, capsys):
    monkeypatch.setenv("SLURMD_NODENAME", "n1")
    estimation.run(project.curve(), out="run", workers=0, tracking="store.db", **BRIEFLY)
    assert not (project.path / "store.db").exists() and "`smm sync run`" in capsys.readouterr().err
    assert deferred(f"sqlite:///{project.path}/store.db") == [RunDirectory.at("run")]


@pytest.mark.slow
def test_eight_runs_that_start_together_on_an_empty_store_make_one_experiment(project):
    """Each run's own copying process is started, all at once, as eight jobs would."""
    spec, store = project.curve(), project.path / "new" / "mlflow.db"
    runs = [RunDirectory(estimation.run(spec, seed=seed, **HERE, **BRIEFLY).directory) for seed in range(8)]
    trackers = [Tracker(run, f"sqlite:///{store}") for run in runs]
    assert [tracker.finish(900) for tracker in trackers] == [""] * 8
    query = "SELECT e.name, status, count(*) FROM runs JOIN experiments e USING (experiment_id) GROUP BY 1, 2"
    assert rows(store, query) == [("spec", "FINISHED", 8)]


@contextmanager
def mlflow_server(folder, port):
    variables = {
        "_MLFLOW_SERVER_FILE_STORE": f"sqlite:///{folder}/server.db",
        "_MLFLOW_SERVER_ARTIFACT_ROOT": str(folder / "artifacts"),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    words = [sys.executable, "-m", "uvicorn", "mlflow.server.fastapi_app:app", "--port", str(port), "--log-level=error"]

    def answers():
        with suppress(OSError), closing(HTTPConnection("127.0.0.1", port, timeout=300)) as connection:
            connection.request("GET", "/api/2.0/mlflow/experiments/get?experiment_id=0")
            return connection.getresponse().status == 200

    with subprocess.Popen(words, env=os.environ | variables) as server:
        try:
            until(answers, server)
            yield
        finally:
            server.kill()


@pytest.mark.slow
def test_a_server_that_stops_mid_run_harms_nothing_and_two_syncs_add_no_duplicates(project):
    write_study(project)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    database, trail = project.path / "server.db", Trail(project.path / "trail")
    words = ["run", "study/spec.yaml", "--out", "run", "--workers", "0", "--tracking", f"http://127.0.0.1:{port}"]
    steps = "SELECT step FROM metrics WHERE key = 'best_loss' ORDER BY step"
    with mlflow_server(project.path, port):
        run = project.start(*words, "--set", "search.width=4", TRAIL=str(trail.path))
        trail.await_held([socket.gethostname()], lambda: run.poll() is None)
        # All that there is to copy is there, so the server is not killed as it writes.
        until(lambda: 0 < len(rows(database, steps)) == len(project.lines("run/trace.jsonl")), run)
    trail.release()
    assert "`smm sync run` catches up" in finished(run).stderr
    estimation.run("study/spec.yaml", out="local", set={"search.width": 4}, **HERE)
    assert project.result("run") == project.result("local")

    improvements = [(json.loads(line)["evaluations"],) for line in project.lines("run/trace.jsonl")]
    assert len(rows(database, steps)) < len(improvements)
    everything = "SELECT * FROM metrics ORDER BY key, step"
    with mlflow_server(project.path, port):
        project.smm("sync", "run")
        first = rows(database, everything)
        project.smm("sync", "run")
    assert rows(database, steps) == improvements and rows(database, everything) == first
    assert rows(database, "SELECT status FROM runs") == [("FINISHED",)]
