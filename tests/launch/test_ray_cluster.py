"""Runs on real Ray clusters, which `ray start` makes inside the testbed."""

import json
import re
import secrets
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.helpers import CONFIRMING, RECHECKED, REPEATED, finished, until
from tests.launch.study import Trail, local, write_study
from tests.launch.testbed import ADDRESSES, BED, ProjectOnLogin, sealed

pytestmark = pytest.mark.system

BIN = Path(sys.executable).parent
QUIET = ["RAY_USAGE_STATS_ENABLED=0", "RAY_USAGE_STATS_REPORT_URL=disabled", "RAY_enable_metrics_collection=0"]
WATCHFUL = "RAY_health_check_period_ms=500"  # a node is given up after five refusals, which are 3 s apart by default
SMALL = ["--object-store-memory=100000000", "--include-log-monitor=false", "--block"]
ATTEMPTS = 3  # on a busy machine, `ray start` gives up on its own agent


@contextmanager
def ray_node(bed, host, variables, *flags):
    """Each node has a home of its own. The file in it keeps Ray from asking the clouds' metadata addresses."""
    bed.path("/var/tmp/ray_bootstrap_config.yaml", host).write_text("{}")
    setting = ["env", "HOME=/var/tmp", f"PATH={BIN}:/usr/bin:/bin", *QUIET, WATCHFUL, *variables]
    words = [
        *bed.on(host, "/var/tmp"),
        *setting,
        "ray",
        "start",
        f"--node-ip-address={ADDRESSES[host]}",
        *SMALL,
        *flags,
    ]
    log = bed.path("/var/tmp/log", host)
    for _ in range(ATTEMPTS):
        with log.open("w") as output, subprocess.Popen(words, stdout=output, stderr=output) as process:
            try:
                until(lambda: "block forever" in log.read_text() or process.poll() is not None)
                if process.poll() is None:
                    yield
                    return
            finally:
                bed.kill(host)
    pytest.fail(log.read_text())


@pytest.fixture
def bed():
    with sealed() as testbed:
        yield testbed


def test_a_job_is_submitted_followed_cancelled_continued_and_fetched_as_nodes_come_and_go(project, bed):
    write_study(project)
    expected, user, trail = local(project), ProjectOnLogin(project.path, bed), Trail(bed.path(f"{BED}/trail"))
    token = secrets.token_hex(32)
    project.write("study/ray-token", token).chmod(0o600)
    config = f"kind: ray_jobs\naddress: {ADDRESSES['n1']}:8265\nenvironment: {{TRAIL: {BED}/trail}}\n"
    project.write("without.yaml", config)
    project.write("cluster.yaml", config + "token_file: study/ray-token")
    for node in ("n1", "n2"):  # the nodes cannot see the user's files
        bed.run("mount", "-t", "tmpfs", "tmpfs", project.path, host=node)
    secured = ["RAY_AUTH_MODE=token", f"RAY_AUTH_TOKEN={token}"]
    words = ["submit", "study/spec.yaml", "--out", "run", "--tracking", "off", "--cluster"]

    def is_going():
        return b"Error" not in b"".join(log.read_bytes() for log in job_logs()) or pytest.fail(
            user.smm("logs", "run").stdout
        )

    def job_logs():
        return bed.path("/var/tmp/ray", "n1").glob("session_2*/logs/job-driver-*")

    with ray_node(bed, "n1", secured, "--head", "--num-cpus=1", "--dashboard-host=0.0.0.0"):
        assert "needs a token" in user.smm(*words, "without.yaml", expect=2).stderr
        user.smm(*words, "cluster.yaml")
        trail.await_held(["n1"], is_going)
        with ray_node(bed, "n2", secured, f"--address={ADDRESSES['n1']}:6379", "--num-cpus=1"):
            trail.await_held(["n1", "n2"], is_going)
            until(lambda: not is_going() or any(b" evaluations" in log.read_bytes() for log in job_logs()))
            assert re.search(r"State: +running\n.*RUNNING\nProgress: .* evaluations", user.smm("status", "run").stdout)
        until(lambda: not is_going() or any(b"is gone" in log.read_bytes() for log in job_logs()))

        assert "STOPPED" in user.smm("cancel", "run").stdout
        trail.release()
        user.smm("submit", "run", "--cluster", "cluster.yaml")
        log = user.smm("logs", "run", "--follow").stdout
        assert "stored evaluations are at hand" in log and "converged" in log
        assert not (project.path / "run" / "result.json").exists()
        assert json.loads(user.smm("fetch", "run", "--json").stdout) == expected
        assert trail.repeats() == 2 + REPEATED + CONFIRMING + RECHECKED  # two workers held a point each
        assert not list(bed.path("/var/tmp/smm-runs", "n1").rglob("ray-token"))

    assert re.search(r"State: +finished", user.smm("status", "run").stdout)
    assert (project.path / "run/history.csv").read_bytes() == (project.path / "local/history.csv").read_bytes()
    assert not [
        file for file in (project.path / "run").rglob("*") if file.is_file() and token.encode() in file.read_bytes()
    ]


def test_an_autoscaler_is_asked_for_the_workers_that_the_search_can_use_and_then_for_none(project, bed):
    """Ray's fake provider adds nodes as processes on the head's machine."""
    write_study(project)
    expected, trail, head = local(project), Trail(project.path / "trail"), f"{ADDRESSES['n1']}:6379"
    switches = dict.fromkeys(("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"), True)
    config = {"cluster_name": "fake", "provider": {"type": "fake_multinode", "gcs_address": head, **switches}}
    config |= {"max_workers": 3, "head_node_type": "ray.head.default", "upscaling_speed": 1, "idle_timeout_minutes": 5}
    config |= {"auth": {}, "file_mounts": {}, "cluster_synced_files": [], "initialization_commands": []}
    config |= {f"{role}_{step}_commands": [] for role in ("head", "worker") for step in ("setup", "start_ray")}
    config["available_node_types"] = {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "worker": {"resources": {"CPU": 2, "object_store_memory": 10**8}, "node_config": {}, "max_workers": 3},
    }
    file = project.write("autoscaler.yaml", json.dumps(config))
    fake = ["RAY_FAKE_CLUSTER=1", "RAY_enable_autoscaler_v2=0", "RAY_AUTH_MODE=disabled", f"TRAIL={trail.path}"]
    flags = ["--head", "--num-cpus=0", "--include-dashboard=false", f"--autoscaling-config={file}"]
    words = ["run", "study/spec.yaml", "--out", "run", "--tracking", "off", "--workers", "2", "--address", head]

    def autoscaler_log():
        return max(bed.path("/var/tmp/ray", "n1").glob("session_2*/logs/monitor.log")).read_text()

    def last_request():
        return ["", *re.findall(r"From request_resources:\n(.*)\n", autoscaler_log())][-1].strip()

    with ray_node(bed, "n1", fake, *flags):
        run = project.start(*words, before=bed.on("n1", project.path), RAY_AUTH_MODE="disabled")
        trail.await_held(["n1"], lambda: run.poll() is None or pytest.fail(run.stderr.read() + autoscaler_log()))
        until(lambda: last_request().startswith("{'CPU': 1}: 2 from"), seconds=120)
        trail.release()
        finished(run)
        until(lambda: last_request() == "(none)", seconds=120)
    assert project.result("run") == expected
