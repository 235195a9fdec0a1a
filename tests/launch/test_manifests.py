import shlex
import subprocess
from importlib.metadata import version

import pytest
import yaml

from estimation.execution.ray_session import import_ray
from estimation.launch.config import read_config
from estimation.launch.kinds import new_launcher
from estimation.record.directory import RunDirectory
from estimation.spec.bundled import bundled

LIFETIME = (6 * 60 + 30) * 60


def rendered(name, **changes):
    """As PyYAML reads it, which is what Ray uses."""
    config = read_config(bundled("cluster") / f"{name}.yaml").model_copy(update=changes)
    return yaml.safe_load(new_launcher(config, RunDirectory.at("run"), "Ünï côde; $(x) " * 9).preview())


@pytest.mark.parametrize("provider", ["aws", "gcp"])
def test_the_launcher_file_passes_rays_own_check_and_keeps_none_of_its_unsafe_defaults(provider):
    import_ray()
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(rendered(provider, packages=["odd name>=1;x"]))
    validate_config(config)
    commands = [line for key, lines in config.items() if key.endswith("_commands") for line in lines]
    for line in commands:
        subprocess.run(["bash", "-n", "-c", line], check=True)
    assert not [line for line in commands if "ray stop" in line or "0.0.0.0" in line or "ray-wheels" in line]
    installed = shlex.split(next(line for line in commands if "ray[default]" in line))
    assert {f"ray[default]=={version('ray')}", f"numpy=={version('numpy')}", "odd name>=1;x"} <= set(installed)
    assert (config["auth_mode"], config["idle_timeout_minutes"]) == ("token", 5)
    assert config["provider"]["cache_stopped_nodes"] is False and "security_group" not in config["provider"]
    assert set(config["available_node_types"]) == {"head", "worker"}


def test_only_workers_are_spot_and_every_machine_ends_itself():
    head, worker = (node["node_config"] for node in rendered("aws")["available_node_types"].values())
    assert "InstanceMarketOptions" not in head and worker["InstanceMarketOptions"] == {"MarketType": "spot"}
    for machine in (head, worker):
        assert machine["InstanceInitiatedShutdownBehavior"] == "terminate"
        assert machine["UserData"].endswith(f"shutdown -h +{LIFETIME // 60}\n")
    head, worker = (node["node_config"]["scheduling"] for node in rendered("gcp")["available_node_types"].values())
    assert (head["provisioningModel"], worker["provisioningModel"]) == ("STANDARD", "SPOT")
    assert head["maxRunDuration"] == worker["maxRunDuration"] == {"seconds": LIFETIME}


def test_the_rayjob_has_a_token_a_deadline_and_no_open_service():
    job = rendered("kuberay", namespace="no", worker_pod={"nodeSelector": {"spot": "yes"}})
    spec, cluster = job["spec"], job["spec"]["rayClusterSpec"]
    assert job["metadata"]["namespace"] == "no" and job["metadata"]["name"].startswith("smm-n-c-de-x-n-")
    assert (spec["activeDeadlineSeconds"], spec["shutdownAfterJobFinishes"]) == (LIFETIME, True)
    assert (cluster["authOptions"], cluster["headGroupSpec"]["serviceType"]) == ({"mode": "token"}, "ClusterIP")
    (workers,) = cluster["workerGroupSpecs"]
    assert (workers["minReplicas"], workers["maxReplicas"]) == (0, 8)
    assert workers["template"]["spec"]["nodeSelector"] == {"spot": "yes"}
    assert all(isinstance(variable["value"], str) for variable in workers["template"]["spec"]["containers"][0]["env"])
