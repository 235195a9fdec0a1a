"""`smm run employment`, as a newcomer types it: real Ray, real MLflow."""

import json
import re
import shutil
import subprocess
import sys
from ipaddress import ip_address

import pytest

from tests.helpers import REPOSITORY, finished, until

TABLE_3 = {
    "p_keep_low": 0.48,
    "p_find_low": 0.11,
    "p_keep_high": 0.98,
    "p_find_high": 0.23,
    "wage_ratio": 2.13,
    "share_low": 0.19,
}


def test_the_main_job_gives_the_published_estimates_and_one_run_in_mlflow(project):
    from mlflow import MlflowClient

    printed = project.smm("run", "employment", "--out", "run").stdout
    result = project.result("run")
    assert result["estimates"] == pytest.approx(TABLE_3, abs=0.005) and round(result["loss"], 5) == 0.39340
    assert all(text in printed for text in ("0.39340", "wage_ratio", "find_rate_1m", "The run is in run", "smm ui"))
    until(lambda: not project.processes(), seconds=30)

    project.smm("sync", "run")  # adds nothing
    client = MlflowClient(f"sqlite:///{project.path}/runs/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("employment").experiment_id])
    assert run.info.status == "FINISHED" and run.data.params["search.method"] == "auto"
    assert run.data.metrics["loss"] == result["loss"] == run.data.metrics["best_loss"]
    assert run.data.metrics["estimate.wage_ratio"] == result["estimates"]["wage_ratio"]
    assert run.data.metrics["moment.find_rate_1m"] == result["moments"]["find_rate_1m"]
    curve = [(metric.step, metric.value) for metric in client.get_metric_history(run.info.run_id, "best_loss")]
    assert sorted(curve) == [(e["evaluations"], e["loss"]) for e in map(json.loads, project.lines("run/trace.jsonl"))]
    assert {"result.json", "tables"} <= {artifact.path for artifact in client.list_artifacts(run.info.run_id)}


def test_a_sweep_is_a_parent_run_with_a_child_for_each_cell(project):
    from mlflow import MlflowClient

    project.curve()
    store = f"sqlite:///{project.path}/store.db"
    project.smm("sweep", "spec.yaml", "--targets", "10%", "--workers", "0", "--out", "sweep", MLFLOW_TRACKING_URI=store)
    client, cells = MlflowClient(store), project.result("sweep")["cells"]
    runs = client.search_runs([client.get_experiment_by_name("spec").experiment_id])
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    children = {run.info.run_name: run for run in runs if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id}
    assert {name: run.data.metrics["estimate.a"] for name, run in children.items()} == {
        name: cell["estimates"]["a"] for name, cell in cells.items()
    }
    assert float(children["sum*1.1"].data.params["target.sum"]) == pytest.approx(1.98)


@pytest.mark.system
@pytest.mark.skipif(shutil.which("strace") is None, reason="strace is not installed")
def test_a_local_run_connects_to_and_listens_on_nothing_but_loopback(project):
    """It runs in a network of its own, which has a second address and a default route that lead nowhere."""
    if subprocess.run(["unshare", "--net", "ip", "link"], capture_output=True).returncode:
        pytest.skip("making a network namespace needs root and iproute2")
    network = (
        "ip link set lo up; ip link add v0 type veth peer name v1; ip addr add 192.0.2.1/24 dev v0; "
        'ip link set v0 up; ip link set v1 up; ip route add default via 192.0.2.2; exec "$@"'
    )
    trace = ["strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=connect,bind,listen,sendto", "-e", "signal=none"]
    before = ["unshare", "--net", "sh", "-ec", network, "sh", *trace, "-yy", "-s", "0", "-o", "trace"]
    project.curve()
    bare = dict.fromkeys(("MLFLOW_DISABLE_TELEMETRY", "CI", "PYTEST_CURRENT_TEST"), "")  # MLflow is quiet under these
    run = project.start(
        "run", "spec.yaml", before=["env", *(f"-u{name}" for name in bare), *before], HOME=str(project.path)
    )
    assert "MLflow does not have" not in finished(run).stderr
    calls = (project.path / "trace").read_text()

    def is_loopback(text):
        address = ip_address(text)
        return (getattr(address, "ipv4_mapped", None) or address).is_loopback

    reached = re.findall(r'(?:connect|sendto)\(.*?(?:inet_addr\(|AF_INET6, )"([^"]+)"', calls)
    listening = re.findall(r"listen\(\d+<TCP(?:v6)?:\[\[?([^\]]+?)\]?:\d+\]", calls)
    assert reached and len(listening) >= 4 and len(listening) == len(re.findall(r"listen\(\d+<TCP", calls))
    assert {address for address in reached + listening if not is_loopback(address)} == set()
    assert not (project.path / ".ray").exists()


@pytest.mark.slow
def test_the_wheel_carries_the_examples_and_runs_them_outside_the_checkout(project):
    uv = [sys.executable, "-m", "uv"]
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", project.path], cwd=REPOSITORY, check=True
    )
    (wheel,) = project.path.glob("*.whl")
    subprocess.run(
        [*uv, "pip", "install", "-q", "--offline", "--no-deps", "--target", "site-packages", wheel], check=True
    )
    site = project.path / "site-packages"
    assert {path.name for path in site.iterdir() if "." not in path.name} == {"bin", "estimation"}
    for folder in ("model/adapters", "starter"):  # what is in other languages travels too
        ours, theirs = (top / "estimation" / folder for top in (REPOSITORY, site))
        assert {file.relative_to(ours) for file in ours.rglob("*.*") if file.suffix != ".pyc"} == {
            file.relative_to(theirs) for file in theirs.rglob("*.*")
        }
    project.smm("run", "employment", "--out", "run", "--tracking", "off", PYTHONPATH=str(site))
    assert project.result("run")["estimates"] == pytest.approx(TABLE_3, abs=0.005)
    assert json.loads((project.path / "run/provenance.json").read_text())["code"]["root"].startswith(str(site))
