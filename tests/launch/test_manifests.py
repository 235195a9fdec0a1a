import re
import shlex
import shutil
import subprocess
from email import message_from_string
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

    config = prepare_config(rendered(provider, packages=["odd name>=1;x"], setup=["mkdir once"]))
    assert prepare_config(config)["worker_setup_commands"].count("mkdir once") == 1  # the head prepares it again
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


def test_overrides_reach_inside_a_machine_and_leave_its_end_alone():
    theirs = {"UserData": "#cloud-config\npackages: [gfortran]"}
    theirs |= {"BlockDeviceMappings": [{"DeviceName": "/dev/sda1", "Ebs": {"VolumeType": "io2"}}, {"DeviceName": "b"}]}
    for node in rendered("aws", node_config=theirs)["available_node_types"].values():
        root, other = node["node_config"]["BlockDeviceMappings"]
        assert root["Ebs"] == {"VolumeSize": 50, "DeleteOnTermination": True, "VolumeType": "io2"}
        assert other == {"DeviceName": "b"}
        parts = [part.get_payload() for part in message_from_string(node["node_config"]["UserData"]).get_payload()]
        assert parts == [f"#!/bin/sh\nshutdown -h +{LIFETIME // 60}\n", theirs["UserData"]]
    theirs = {"scheduling": {"onHostMaintenance": "TERMINATE"}, "disks": [{"boot": True, "interface": "NVME"}]}
    for node in rendered("gcp", node_config=theirs)["available_node_types"].values():
        scheduling, (disk,) = node["node_config"]["scheduling"], node["node_config"]["disks"]
        assert (scheduling["maxRunDuration"], scheduling["onHostMaintenance"]) == ({"seconds": LIFETIME}, "TERMINATE")
        assert (disk["autoDelete"], disk["interface"]) == (True, "NVME")


def test_a_gcp_worker_without_ray_asks_for_its_own_deletion(project):
    """pgrep, curl and sudo are stand-ins, and nothing else on the PATH can reach a network."""
    file = rendered("gcp")
    (account,) = file["available_node_types"]["worker"]["node_config"]["serviceAccounts"]
    assert account["email"] == "ray-autoscaler-sa-v1@my-project.iam.gserviceaccount.com"
    curl = """
        #!/bin/sh
        case "$*" in
            *DELETE*) read -r header; echo "$header $*";;
            */token) echo '{"access_token":"secret","expires_in":3599}';;
            */zone) echo projects/12/zones/a;;
            */name) echo worker-1;;
        esac
    """
    for name, text in {"curl": curl, "pgrep": "#!/bin/sh\nexit 1", "sudo": "#!/bin/sh\necho stopped"}.items():
        project.write(f"bin/{name}", text).chmod(0o755)
    (project.path / "bin/cut").symlink_to(shutil.which("cut"))
    ending = shlex.split(file["worker_start_ray_commands"][-1])[4]
    said = subprocess.check_output(["/bin/sh", "-c", ending], env={"PATH": str(project.path / "bin")}, text=True)
    assert re.fullmatch(r"Authorization: Bearer secret .* DELETE \S+/v1/projects/12/zones/a/instances/worker-1\n", said)


def test_the_head_pod_takes_the_workers_settings_but_not_their_place_or_size():
    container = {"env": [{"name": "LICENSE", "value": "x"}], "resources": {"limits": {"nvidia.com/gpu": 1}}}
    pod = {"imagePullSecrets": [{"name": "registry"}], "nodeSelector": {"spot": "yes"}, "containers": [container]}
    cluster = rendered("kuberay", worker_pod=pod)["spec"]["rayClusterSpec"]
    head, worker = (group["template"]["spec"] for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]))
    assert "nodeSelector" not in head and head["imagePullSecrets"] == worker["imagePullSecrets"]
    for spec, limits in (
        (head, {"cpu": 2, "memory": "8Gi"}),
        (worker, {"cpu": 8, "memory": "16Gi", "nvidia.com/gpu": 1}),
    ):
        (ray,) = spec["containers"]
        assert {"LICENSE", "RAY_USAGE_STATS_ENABLED"} <= {variable["name"] for variable in ray["env"]}
        assert ray["resources"]["limits"] == limits and ray["image"].startswith("rayproject/ray:")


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
