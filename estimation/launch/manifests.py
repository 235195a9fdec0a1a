"""The files that describe a cluster to Ray's launcher and to KubeRay."""

import io
import math
import shlex
import sys
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from ruamel.yaml import YAML

from estimation.execution.ray_session import QUIET
from estimation.launch.config import CloudConfig, KubeRayConfig
from estimation.launch.overrides import merged
from estimation.launch.transfer import requirements

# Ubuntu 24.04, which has a Python that is new enough.
IMAGES = {
    "aws": "resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id",
    "gcp": "projects/ubuntu-os-cloud/global/images/family/ubuntu-2404-lts-amd64",
}
HEAD_MACHINES = {"aws": "m6i.xlarge", "gcp": "n2-standard-4"}
PROVIDER_PACKAGES = {"aws": ["boto3"], "gcp": ["google-api-python-client", "cryptography"]}
ENVIRONMENT = "$HOME/smm-env"
CLUSTER_TAG = "ray-cluster-name"  # Ray's launcher puts it on all that it makes for a cluster
# Left to choose its ports, an agent must do so in 15 s, or the node gives up. A new machine's disk can be too slow.
AGENT_PORTS = "--dashboard-agent-grpc-port=6381 --runtime-env-agent-port=6382 --metrics-export-port=6383"
AFTER_RAY = "while pgrep -x raylet; do sleep 30; done"
# On GCP a machine that is shut down is only stopped: its disk is still billed, and its time limit no longer runs.
GCP_DELETE_ITSELF = (
    "ask() { curl -fsS -H Metadata-Flavor:Google http://metadata.google.internal/computeMetadata/v1/instance/$1; }; "
    "token=$(ask service-accounts/default/token | cut -d'\"' -f4); "
    'echo "Authorization: Bearer $token" | curl -fsS --retry 5 -H @- -X DELETE '
    "https://compute.googleapis.com/compute/v1/$(ask zone)/instances/$(ask name)"
)
ENDINGS = {"aws": "sudo shutdown -h now", "gcp": f"{GCP_DELETE_ITSELF} || sudo shutdown -h now"}
GCP_SERVICE_ACCOUNT = "ray-autoscaler-sa-v1@{}.iam.gserviceaccount.com"  # which Ray makes, and gives the head
# These say where a worker may run, as on a spot node, and the head must not be put there.
PLACEMENT = ("nodeSelector", "nodeName", "affinity", "tolerations", "topologySpreadConstraints", "priorityClassName")
FETCH_SECONDS = 1800  # that KubeRay keeps the cluster of an ended job


def as_yaml(content: Mapping[str, Any]) -> str:
    """In YAML 1.1, which both readers use: text such as `no` is then quoted."""
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width, yaml.version = False, 10_000, (1, 1)
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.representer.ignore_aliases = lambda _: True
    yaml.dump(content, text)
    return text.getvalue().partition("---\n")[2]


def launcher_file(config: CloudConfig, name: str, lifetime: int) -> dict[str, Any]:
    """Every machine ends itself `lifetime` seconds after it starts, and a worker as soon as it has lost its head."""
    head, worker = machines(config, lifetime)
    provider = {"type": config.provider, "region": config.region, "cache_stopped_nodes": False}
    provider |= {key: v for key, v in {"availability_zone": config.zone, "project_id": config.project}.items() if v}
    pip = f"{ENVIRONMENT}/bin/pip install --quiet"
    packages = [f"ray[default]=={version('ray')}", *requirements(), *config.packages]
    variables = " ".join(f"{key}={value}" for key, value in QUIET.items())
    start = f"ulimit -n 65536; export PATH={ENVIRONMENT}/bin:$PATH {variables}; ray start {AGENT_PORTS}"
    setup = [
        "cloud-init status --wait || true",
        "sudo apt-get update -qq && sudo apt-get -o DPkg::Lock::Timeout=600 install -y -qq python3-venv",
        f"python3 -m venv {ENVIRONMENT}",
        f"echo 'export PATH={ENVIRONMENT}/bin:$PATH' >> ~/.bashrc",
        f"{pip} {shlex.join(packages)}",
        *config.setup,
    ]
    ending = shlex.quote(f"{AFTER_RAY}; {ENDINGS[config.provider]}")
    return {
        "cluster_name": name,
        "auth_mode": "token",
        "max_workers": config.max_nodes,
        "upscaling_speed": config.max_nodes,
        "idle_timeout_minutes": config.idle_minutes,
        "provider": provider,
        "auth": {"ssh_user": "ubuntu"},
        "head_node_type": "head",
        "available_node_types": {
            "head": {"resources": {"CPU": 0}, "node_config": head},
            "worker": {
                "min_workers": 0,
                "max_workers": config.max_nodes,
                "resources": {"CPU": config.cpus_per_node},
                "node_config": worker,
            },
        },
        "setup_commands": [],  # a worker would run these twice
        "head_setup_commands": [*setup, f"{pip} {shlex.join(PROVIDER_PACKAGES[config.provider])}"],
        "worker_setup_commands": setup,
        "head_start_ray_commands": [
            f"{start} --head --port=6379 --dashboard-host=127.0.0.1 --autoscaling-config=~/ray_bootstrap_config.yaml"
        ],
        "worker_start_ray_commands": [
            f"{start} --address=$RAY_HEAD_IP:6379",
            f"setsid -f sh -c {ending} >/dev/null 2>&1 </dev/null",
        ],
    }


def machines(config: CloudConfig, lifetime: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The head and a worker, as the provider's API takes them."""
    machine = _aws_machine if config.provider == "aws" else _gcp_machine
    head = machine(config, config.head_machine or HEAD_MACHINES[config.provider], False, lifetime)
    worker = machine(config, config.machine, config.spot, lifetime)
    if config.provider == "gcp":  # so that it may delete itself
        account = GCP_SERVICE_ACCOUNT.format(config.project)
        worker["serviceAccounts"] = [{"email": account, "scopes": ["https://www.googleapis.com/auth/compute"]}]
    return merged(head, config.node_config), merged(worker, config.node_config)


def _aws_machine(config: CloudConfig, kind: str, is_spot: bool, lifetime: int) -> dict[str, Any]:
    return {
        "InstanceType": kind,
        "ImageId": config.image or IMAGES["aws"],
        "BlockDeviceMappings": [
            {"DeviceName": "/dev/sda1", "Ebs": {"VolumeSize": config.disk_gb, "DeleteOnTermination": True}}
        ],
        "InstanceInitiatedShutdownBehavior": "terminate",
        "UserData": f"#!/bin/sh\nshutdown -h +{math.ceil(lifetime / 60)}\n",
        **({"InstanceMarketOptions": {"MarketType": "spot"}} if is_spot else {}),
    }


def _gcp_machine(config: CloudConfig, kind: str, is_spot: bool, lifetime: int) -> dict[str, Any]:
    disk = {"diskSizeGb": config.disk_gb, "sourceImage": config.image or IMAGES["gcp"]}
    return {
        "machineType": kind,
        "disks": [{"boot": True, "autoDelete": True, "type": "PERSISTENT", "initializeParams": disk}],
        "scheduling": {
            "provisioningModel": "SPOT" if is_spot else "STANDARD",
            "maxRunDuration": {"seconds": lifetime},
            "instanceTerminationAction": "DELETE",
        },
    }


def ray_job(config: KubeRayConfig, name: str, lifetime: int) -> dict[str, Any]:
    """Interactive: KubeRay makes the cluster and waits, since the job's files come from here."""
    image = config.image or f"rayproject/ray:{version('ray')}-py{sys.version_info.major}{sys.version_info.minor}"

    def pod(role: str, cpus: int, memory: str) -> dict[str, Any]:
        size = {"cpu": cpus, "memory": memory}
        variables = [{"name": key, "value": value} for key, value in QUIET.items()]
        resources = {"requests": size, "limits": size}
        return {"containers": [{"name": f"ray-{role}", "image": image, "env": variables, "resources": resources}]}

    workers = {
        "groupName": "workers",
        "replicas": 0,
        "minReplicas": 0,
        "maxReplicas": config.max_nodes,
        "rayStartParams": {"num-cpus": str(config.cpus_per_node)},
        "template": {"spec": merged(pod("worker", config.cpus_per_node, config.memory), config.worker_pod)},
    }
    return {
        "apiVersion": "ray.io/v1",
        "kind": "RayJob",
        "metadata": {"name": name, **({"namespace": config.namespace} if config.namespace else {})},
        "spec": {
            "submissionMode": "InteractiveMode",
            "activeDeadlineSeconds": lifetime,
            "shutdownAfterJobFinishes": True,
            "ttlSecondsAfterFinished": FETCH_SECONDS,
            "rayClusterSpec": {
                "rayVersion": version("ray"),
                "authOptions": {"mode": "token"},
                "enableInTreeAutoscaling": True,
                "autoscalerOptions": {"idleTimeoutSeconds": 60 * config.idle_minutes},
                "headGroupSpec": {
                    "serviceType": "ClusterIP",
                    "rayStartParams": {"num-cpus": "0"},
                    "template": {"spec": merged(pod("head", 2, "8Gi"), _for_the_head(config.worker_pod))},
                },
                "workerGroupSpecs": [workers],
            },
        },
    }


def _for_the_head(pod: Mapping[str, Any]) -> dict[str, Any]:
    """The head needs the workers' pull secrets, volumes and security settings, but not their place or their size."""
    shared = {key: value for key, value in pod.items() if key not in PLACEMENT}
    if containers := shared.get("containers"):
        first = {key: value for key, value in containers[0].items() if key not in ("name", "resources")}
        shared["containers"] = [first, *containers[1:]]
    return shared
