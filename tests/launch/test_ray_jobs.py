"""What goes to a Ray cluster and what comes back. The dashboard is a stand-in."""

import io
import os
import shutil
import socket
import subprocess
import sys
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

import estimation
from estimation import InputError, RunError
from estimation.commands import jobs
from estimation.commands.submit import Request, submit
from estimation.execution.ray_pool import RayPool
from estimation.launch import ray_jobs, remote_entry, transfer
from estimation.launch.jobs_api import JobsApi
from estimation.launch.side_files import with_copied_files
from estimation.model.evaluation import Limits, Point, Setup
from estimation.model.source import find_model
from estimation.record.directory import RunDirectory
from estimation.record.journal import Journal
from tests.helpers import HERE, until
from tests.launch.fake_dashboard import dashboard
from tests.launch.study import local, write_study

RUN = "run"


@pytest.fixture
def user(project):
    write_study(project)
    return project


def send():
    return submit(Request("study/spec.yaml", "cluster.yaml", RUN, tracking="off")).directory


def test_a_dashboard_that_does_not_answer_is_named_before_a_folder_is_made(user):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        user.write("cluster.yaml", f"kind: ray_jobs\naddress: 127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(RunError, match=r"No Ray dashboard answers at http://127.0.0.1:\d+ \(Connection refused"):
            send()
    assert not Path(RUN).exists()


@pytest.mark.slow
def test_a_fetched_run_is_never_overwritten_and_a_cluster_without_tokens_is_sent_none(user, monkeypatch):
    monkeypatch.setattr(ray_jobs, "POLL_SECONDS", 0.1)
    monkeypatch.setenv("RAY_AUTH_TOKEN", "for-another-cluster")
    with dashboard(user.path / "head") as server:
        user.write("cluster.yaml", f"kind: ray_jobs\naddress: 127.0.0.1:{server.server_port}")
        directory = send()
        until(lambda: all(job["process"].poll() is not None for job in server.jobs.values()))
        assert jobs.fetch(directory).phase == "finished"
        assert {token for *_, token in server.requests} == {None}
    assert user.result(RUN) == local(user)
    directory.history.write_text("changed here")
    jobs.fetch(directory)
    assert directory.history.read_text() == "changed here"


def test_a_large_run_comes_back_in_parts_and_a_damaged_part_is_noticed(project, monkeypatch, capsys):
    monkeypatch.setattr(remote_entry, "PART_BYTES", 4000)
    content = os.urandom(10_000)
    project.write("head/run/tables/a.csv", "").write_bytes(content)
    logs = []
    for part in range(3):
        remote_entry.send(project.path / "head/run", part)
        logs.append(capsys.readouterr().out)
    counts, pieces = zip(*map(transfer.read_part, logs), strict=True)
    transfer.unpack(io.BytesIO(b"".join(pieces)), RunDirectory.at("home"))
    assert counts == (3, 3, 3) and Path("home/tables/a.csv").read_bytes() == content
    for cut in range(2, 7):
        with pytest.raises(RunError, match="damaged"):
            transfer.read_part(logs[0][:-cut][:-4])


def test_what_comes_back_stays_in_the_runs_folder_and_cannot_replace_its_code(project):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name in (
            "../out",
            f"{project.path}/abs",
            f"/{project.path}/abs",
            "code/model.py",
            "job.json",
            "result.json",
        ):
            archive.addfile(tarfile.TarInfo(name), io.BytesIO())
    packed.seek(0)
    transfer.unpack(packed, RunDirectory.at("home"))
    assert [path.name for path in project.path.rglob("*")] == ["home", "result.json"]


def test_the_package_that_is_shipped_runs_without_being_installed(project):
    project.write("run/spec.yaml", "")
    Path("parcel.zip").write_bytes(transfer.outbound(RunDirectory.at("run")))
    code = "import sys; sys.path.insert(0, 'parcel.zip'); import estimation.errors as e; print(e.__file__)"
    assert subprocess.check_output([sys.executable, "-IS", "-c", code], text=True).startswith("parcel.zip")


@pytest.mark.parametrize("address", ["http://a..b:8265", "http://127.0.0.1:{port}/é"])
def test_an_address_that_cannot_be_sent_is_named(project, address):
    with dashboard(project.path) as server, pytest.raises(RunError, match="No Ray dashboard answers"):
        JobsApi(address.format(port=server.server_port), None).check()


def test_a_proxys_own_page_does_not_pass_for_a_job_that_is_gone(monkeypatch):
    monkeypatch.setattr(JobsApi, "_exchange", lambda *_: (200, "<html>Sign in</html>"))
    with pytest.raises(InputError, match="not Ray's dashboard"):
        JobsApi("http://127.0.0.1:9", None).job("smm-run")


def test_the_heads_own_port_is_not_taken_for_its_dashboard(project, monkeypatch):
    monkeypatch.setattr("tests.launch.fake_dashboard._Handler.do_GET", lambda self: self.wfile.write(b"\0\0\x18\4"))
    with dashboard(project.path) as server, pytest.raises(InputError, match="port is usually 8265"):
        JobsApi(f"http://127.0.0.1:{server.server_port}", None).check()


def test_an_earlier_jobs_log_does_not_pass_for_a_new_jobs(user, monkeypatch):
    monkeypatch.setattr(JobsApi, "submit", lambda *_: None)
    with dashboard(user.path / "head") as server:
        user.write("cluster.yaml", f"kind: ray_jobs\naddress: 127.0.0.1:{server.server_port}")
        send()
        user.write("run/job.log", "Error: of the earlier job")
        monkeypatch.setattr(ray_jobs.RayJob, "_part", lambda *_: (0, b""))
        assert list(jobs.log_pieces(send(), follow=False)) == [""]


@pytest.mark.slow
@pytest.mark.parametrize("is_shared", [True, False], ids=["on the head", "on another node"])
def test_data_on_the_clusters_storage_is_recorded_by_a_path_that_holds_when_the_run_is_fetched(user, is_shared):
    panel, run = user.write("storage/panel.csv", "1"), RunDirectory.at("head/run")
    user.write("head/run/code/model.py", f"moments = lambda p: {{'y': float(open({str(panel)!r}).read())}}")
    models = with_copied_files({"model": (find_model("model.py", run.code, run.code), Limits())}, run)
    with closing(RayPool(models, 1, None)) as pool:
        if not is_shared:
            shutil.rmtree(run.path)
        while not pool.idle:
            pool.collect(0.1, 1)
        pool.submit([Point(Setup("model", (), 0), ())])
        (result,) = until(lambda: pool.collect(0.1, 0))
    assert [path for _, path, _ in result.reply.data_files] == [str(panel)]


def test_a_run_that_was_unpacked_only_in_part_is_never_sent_back(project, monkeypatch, capsys):
    project.write("run/journal.jsonl", "a record\n")
    project.write("run/large", "").write_bytes(os.urandom(100_000))
    Path(remote_entry.ARCHIVE).write_bytes(transfer.packed(RunDirectory.at(RUN))[:50_000])
    monkeypatch.setattr(remote_entry, "__file__", str(project.path / "remote_entry.py"))
    with pytest.raises((EOFError, tarfile.ReadError)):
        remote_entry.run(project.path / "head/run", [])
    remote_entry.send(project.path / "head/run", 0)
    assert transfer.read_part(capsys.readouterr().out) == (0, b"")


@pytest.mark.parametrize("is_finished", [True, False])
def test_a_fetch_loses_nothing_of_a_run_that_was_resumed_here_meanwhile(user, capsys, is_finished):
    here, there = (
        RunDirectory(estimation.run("study/spec.yaml", out=out, set={"search.trials": trials}, **HERE).directory)
        for out, trials in (("here", 8), ("there", 16))
    )
    points = {*Journal(here.journal).evaluations, *Journal(there.journal).evaluations}
    assert len(points) > max(len(Journal(run.journal).evaluations) for run in (here, there))
    expected = user.result("here" if is_finished else "there")
    if not is_finished:
        here.result.unlink()
    remote_entry.send(there.path, 0)
    transfer.unpack(io.BytesIO(transfer.read_part(capsys.readouterr().out)[1]), here)
    journal = Journal(here.journal)
    assert (set(journal.evaluations), journal.damaged, user.result("here")) == (points, 0, expected)
