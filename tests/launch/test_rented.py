"""The sequence up, submit, fetch, down. `kubectl` and the dashboard are stand-ins, and nothing is rented."""

import json
import os
import re
import signal
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from estimation import InputError, RunError
from estimation.commands import jobs
from estimation.commands.submit import Request, submit
from estimation.launch import ray_jobs, rented
from estimation.launch.kuberay import KubeRay
from estimation.record.directory import RunDirectory
from estimation.record.journal import Journal
from tests.helpers import finished, until
from tests.launch import stand_ins
from tests.launch.fake_dashboard import dashboard
from tests.launch.study import Trail, local, write_study

CONFIG = "kind: kuberay\nmax_nodes: 2\ncpus_per_node: 4\ntime: '10:00'\n"
UP, TUNNEL, DOWN = "create", "port-forward", "delete"


class Provider:
    def __init__(self, project, server):
        self.project, self.server = project, server
        self.words = ["submit", "study/spec.yaml", "--cluster", "cluster.yaml", "--out", "run", "--tracking", "off"]
        self.run = RunDirectory.at(project.path / "run")

    def submit(self):
        return submit(Request("study/spec.yaml", "cluster.yaml", "run", tracking="off"))

    def commands(self):
        return stand_ins.commands(self.project.path / "calls")

    def held(self):
        trail = Trail(self.project.path / "trail")
        self.server.environment["TRAIL"] = str(trail.path)
        return trail

    def assert_gone(self):
        assert self.commands()[-1] == DOWN
        assert not json.loads((self.run.path / "job.json").read_text())["up"]
        until(lambda: not self.project.processes())


@pytest.fixture
def provider(project, monkeypatch):
    write_study(project)
    project.write("cluster.yaml", CONFIG)
    secret = project.write("secret", "made-by-kuberay")
    for module in (rented, ray_jobs):
        monkeypatch.setattr(module, "POLL_SECONDS", 0.1)
    with dashboard(project.path / "head") as server:
        server.token = secret.read_text
        server.environment["TEST_MARK"] = ""
        variables = {"PATH": stand_ins.install(project), "CALLS": project.path / "calls", "TEST_MARK": project.mark}
        for name, value in (variables | {"DASHBOARD": server.server_port, "TOKEN_FILE": secret}).items():
            monkeypatch.setenv(name, str(value))
        yield Provider(project, server)


@pytest.mark.slow
def test_a_run_comes_home_through_a_broken_tunnel_and_its_cluster_is_taken_down(provider, project, monkeypatch):
    look = rented.Rented._look

    def after_an_outage(self):
        monkeypatch.setattr(rented.Rented, "_look", look)
        provider.server.outage = 1
        return look(self)

    monkeypatch.setattr(rented.Rented, "_look", after_an_outage)
    provider.submit()
    assert project.result("run") == local(project)
    assert jobs.status(provider.run).state == "finished"
    commands = provider.commands()
    assert commands.index(UP) < commands.index(TUNNEL)
    assert commands.count(TUNNEL) == 2
    provider.assert_gone()
    assert next(iter(provider.server.jobs.values()))["request"]["entrypoint"].endswith("--workers 8")
    (token,) = {sent.removeprefix("Bearer ") for *_, sent in provider.server.requests if sent}
    kept = [file for folder in ("run", "head") for file in (project.path / folder).rglob("*") if file.is_file()]
    assert not [file for file in [*kept, project.path / "calls"] if token.encode() in file.read_bytes()]
    *_, patch = next(words for words in stand_ins.calls(project.path / "calls") if words[3:4] == ["patch"])
    assert json.loads(patch.partition("=")[2])["spec"]["jobId"] in provider.server.jobs
    assert stand_ins.calls(project.path / "calls")[-1][1:3] == ["--context=my-context", "--namespace=research"]


@pytest.mark.parametrize("step", [UP, TUNNEL], ids=["up", "tunnel"])
def test_the_cluster_is_taken_down_after_an_error(provider, monkeypatch, step):
    monkeypatch.setenv("BREAK", step)
    with pytest.raises(RunError, match="quota exceeded"):
        provider.submit()
    provider.assert_gone()
    status = jobs.status(provider.run)
    assert status.state == "failed" and "quota exceeded" in status.job


def test_the_cluster_is_taken_down_if_it_refuses_the_token(provider):
    provider.server.token = lambda: "another"
    with pytest.raises(InputError, match="refuses this token"):
        provider.submit()
    assert provider.commands()[-1] == DOWN


def test_a_cluster_that_would_not_go_is_reported_until_cancel_removes_it(provider, monkeypatch):
    monkeypatch.setenv("BREAK", f"{UP} {DOWN}")
    with pytest.raises(RunError, match=r"MAY STILL BE COSTING MONEY. `smm cancel run`"):
        provider.submit()
    assert "`smm cancel` takes it down" in jobs.status(provider.run).job
    with pytest.raises(InputError, match="still up"):
        provider.submit()
    monkeypatch.delenv("BREAK")
    jobs.cancel(provider.run)
    provider.assert_gone()


def test_a_run_that_is_resumed_here_does_not_pass_for_the_command_that_looks_after_its_cluster(provider, monkeypatch):
    monkeypatch.setenv("BREAK", f"{UP} {DOWN}")
    with pytest.raises(RunError, match="COSTING MONEY"):
        provider.submit()
    monkeypatch.setattr(os, "getpid", lambda: 0)
    with provider.run.locked():
        assert "Nothing is looking after the cluster" in jobs.status(provider.run).job
        with pytest.raises(InputError, match="stop it first"):
            jobs.cancel(provider.run)


@pytest.mark.slow
def test_a_failed_run_is_fetched_with_its_cause_before_the_cluster_goes(provider, project):
    (project.path / "study" / "inputs" / "power.txt").unlink()
    status = project.smm(*provider.words, expect=1).stderr
    assert re.search(r"State: +failed(.|\n)*FileNotFoundError(.|\n)*under `data:`", status)
    provider.assert_gone()


@pytest.mark.slow
def test_when_its_time_is_up_a_run_is_fetched_with_the_reason_why_no_worker_came(provider, project, monkeypatch):
    """The stand-in dashboard lists no nodes, and evaluates on its head."""
    trail, look = provider.held(), rented.Rented._look
    monkeypatch.setattr(rented.Rented, "_look", lambda self: trail.await_held([os.uname().nodename]) or look(self))
    project.write("cluster.yaml", CONFIG.replace("10:00", "0:01"))
    provider.submit()
    assert project.result("run")["status"] == "interrupted"
    assert re.search(r"No worker has come.*\nImagePullBackOff: no such image", jobs.status(provider.run).job)
    provider.assert_gone()


@pytest.mark.slow
def test_a_signal_while_the_cluster_starts_takes_it_down(provider, project):
    process = project.start(*provider.words, HANG=UP)
    until(lambda: UP in provider.commands(), process)
    process.send_signal(signal.SIGTERM)
    finished(process, expect=1)
    provider.assert_gone()


@pytest.mark.slow
@pytest.mark.parametrize("is_killed", [False, True], ids=["while submit follows", "after submit was killed"])
def test_cancel_fetches_what_was_done_and_takes_the_cluster_down(provider, project, is_killed):
    trail, process = provider.held(), project.start(*provider.words)
    trail.await_held([os.uname().nodename], lambda: process.poll() is None)
    until(lambda: json.loads(Path("run/job.json").read_text()).get("sent"), process)
    if is_killed:
        for each in project.processes():
            with suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()
    until(lambda: jobs.status(provider.run).state == "running")
    assert "STOPPED" in jobs.cancel(provider.run).words
    finished(process, expect=-signal.SIGKILL if is_killed else 1)
    provider.assert_gone()
    assert project.result("run")["status"] == "interrupted"
    project.smm("resume", "run", "--workers", "0")
    assert project.result("run") == local(project)


@pytest.mark.slow
@pytest.mark.parametrize("error", [RunError, InputError])
def test_what_was_done_comes_home_after_an_error_even_if_the_job_will_not_stop(provider, monkeypatch, error):
    trail = provider.held()

    def fail(self):
        trail.await_held([os.uname().nodename])
        raise error("no answer")

    monkeypatch.setattr(KubeRay, "announce", fail)
    monkeypatch.setattr(rented.Rented, "_stop", fail)
    with pytest.raises(error, match="no answer"):
        provider.submit()
    assert Journal(provider.run.journal).evaluations and jobs.status(provider.run).state == "failed"
    provider.assert_gone()
