"""Kubernetes inside the testbed. It runs on login, and prints "ready".

etcd, the API server, the scheduler and the garbage collector are real, and so is the definition of a RayJob:
that of KubeRay 1.7.0 (ray-project/kuberay, Apache-2.0), which comes on standard input. This module stands in for
KubeRay's operator, for Ray's autoscaler (one worker, once there is a job) and for the kubelet. A pod has no image. It
is the real `ray start`, with the manifest's parameters and variables, on n1 for the head and on n2 for a worker.
"""

import base64
import json
import os
import secrets
import ssl
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from urllib.error import URLError
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

from estimation.launch.manifests import AGENT_PORTS
from tests.launch.port_forward import serve_port_forwards
from tests.launch.testbed import ADDRESSES, BED

FOLDER, SERVER, KUBELET_PORT = f"{BED}/kubernetes", f"https://{ADDRESSES['login']}:6443", 10250
KEY, CERTIFICATE = f"{FOLDER}/key", f"{FOLDER}/certificate"
CORE, JOBS = "/api/v1/namespaces/default", "/apis/ray.io/v1/namespaces/default/rayjobs"
HOSTS = {"head": "n1", "worker": "n2"}
BLOCKING = {"blockOwnerDeletion": True}
POD = """
    mount -t tmpfs tmpfs /var/tmp && echo {} >/var/tmp/ray_bootstrap_config.yaml  # so that Ray asks no metadata address
    for attempt in 1 2 3 4; do "$@" --block; done  # as a pod restarts. On a busy machine, `ray start` may give up
"""


def ask(method, path, body=None):
    kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
    headers = {"Authorization": "Bearer admin", "Content-Type": kind}
    request = Request(
        f"{SERVER}{path}?fieldValidation=Strict", body and json.dumps(body).encode(), headers, method=method
    )
    opener = build_opener(ProxyHandler({}), HTTPSHandler(context=ssl.create_default_context(cafile=CERTIFICATE)))
    with opener.open(request) as answer:
        return json.load(answer) if "json" in answer.headers["Content-Type"] else None


def patiently(*question):
    while True:
        with suppress(URLError, ConnectionError):
            return ask(*question)
        time.sleep(0.2)


def start(command):
    with open(f"{FOLDER}/{command.split()[0]}.log", "w") as log:
        return subprocess.Popen(command.split(), stdout=log, stderr=log)


def start_control_plane():
    os.mkdir(FOLDER)
    names = f"-subj /CN=testbed -addext subjectAltName=IP:{ADDRESSES['login']}"
    start(f"openssl req -x509 -newkey rsa:2048 -nodes -keyout {KEY} -out {CERTIFICATE} {names}").wait()
    Path(FOLDER, "tokens").write_text("admin,admin,0,system:masters\nresearcher,researcher,1\n")
    for user in ("admin", "researcher"):
        config = {
            "clusters": [{"name": "bed", "cluster": {"server": SERVER, "certificate-authority": CERTIFICATE}}],
            "users": [{"name": user, "user": {"token": user}}],
            "contexts": [{"name": "bed", "context": {"cluster": "bed", "user": user}}],
            "current-context": "bed",
        }
        Path(FOLDER, user).write_text(json.dumps(config))
    start(f"etcd --data-dir {FOLDER}/etcd")
    start(
        f"kube-apiserver --etcd-servers=http://127.0.0.1:2379 --advertise-address={ADDRESSES['login']} "
        f"--tls-cert-file={CERTIFICATE} --tls-private-key-file={KEY} --token-auth-file={FOLDER}/tokens "
        f"--service-account-key-file={KEY} --service-account-signing-key-file={KEY} --service-account-issuer=bed "
        "--authorization-mode=RBAC --endpoint-reconciler-type=none --service-cluster-ip-range=10.88.1.0/24 "
        "--disable-admission-plugins=ServiceAccount,TaintNodesByCondition"
    )
    definition = json.load(sys.stdin)
    patiently("GET", "/readyz")
    ask("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", definition)
    while start(f"kubectl --kubeconfig={FOLDER}/admin --cache-dir= get rayjobs").wait():
        time.sleep(0.2)
    shared = f"--kubeconfig={FOLDER}/admin --leader-elect=false --secure-port=0"
    start(f"kube-controller-manager {shared} --controllers=garbagecollector")
    start(f"kube-scheduler {shared}")
    status = {
        "addresses": [{"type": "InternalIP", "address": ADDRESSES["login"]}],
        "daemonEndpoints": {"kubeletEndpoint": {"Port": KUBELET_PORT}},
        "capacity": {"cpu": 0, "memory": "64Gi", "pods": 10},
    }
    ask("POST", "/api/v1/nodes", {"metadata": {"name": "node"}, "status": status})


def operate(job):
    """One step of the operator, for a RayJob in InteractiveMode."""
    name, spec, cluster = job["metadata"]["name"], job["spec"]["rayClusterSpec"], f"{job['metadata']['name']}-c"
    owner = {key: job[key] for key in ("apiVersion", "kind")} | {"name": name, "uid": job["metadata"]["uid"]}

    def make(kind, suffix, labels={}, annotations={}, **body):  # noqa: B006 (they are only read)
        metadata = {"name": cluster + suffix, "labels": labels, "annotations": annotations}
        ask("POST", f"{CORE}/{kind}", {"metadata": metadata | {"ownerReferences": [owner | BLOCKING]}, **body})

    def make_pod(role, group):
        labels = {"ray.io/cluster": cluster, "ray.io/node-type": role}
        make("pods", f"-{role}", labels, group["rayStartParams"], spec=group["template"]["spec"])

    def move_to(stage):
        ask("PATCH", f"{JOBS}/{name}/status", {"status": {"jobDeploymentStatus": stage, "rayClusterName": cluster}})

    match job.get("status", {}).get("jobDeploymentStatus"):
        case None:
            assert (job["spec"]["submissionMode"], spec["authOptions"]) == ("InteractiveMode", {"mode": "token"})
            make("secrets", "", stringData={"auth_token": secrets.token_hex(16)})
            head = {"ray.io/cluster": cluster, "ray.io/node-type": "head"}
            make("services", "-head-svc", spec={"selector": head, "ports": [{"port": 8265}]})
            make_pod("head", spec["headGroupSpec"])
            move_to("Initializing")
        case "Initializing" if "block forever" in log_of(f"{cluster}-head"):
            move_to("Waiting")
        case "Waiting" if job["spec"].get("jobId"):
            make_pod("worker", spec["workerGroupSpecs"][0])
            move_to("Running")


def log_of(pod):
    return file.read_text() if (file := Path(FOLDER, f"{pod}.log")).exists() else ""


def run_pod(pod):
    metadata, (container,) = pod["metadata"], pod["spec"]["containers"]
    role, cluster = metadata["labels"]["ray.io/node-type"], metadata["labels"]["ray.io/cluster"]
    token = base64.b64decode(ask("GET", f"{CORE}/secrets/{cluster}")["data"]["auth_token"]).decode()
    variables = {"PATH": f"{sys.prefix}/bin:/usr/bin:/bin", "HOME": "/var/tmp", "TMPDIR": "/var/tmp"}
    variables |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token, "SMM_FIGURES": "off"}
    variables |= {each["name"]: each["value"] for each in container["env"]}
    flags = ["--head", "--dashboard-host=0.0.0.0"] if role == "head" else [f"--address={ADDRESSES['n1']}:6379"]
    flags += [f"--{flag}={value}" for flag, value in metadata["annotations"].items()]
    flags += [f"--node-ip-address={ADDRESSES[HOSTS[role]]}", "--object-store-memory=100000000"]
    flags += AGENT_PORTS.split()  # for a busy machine
    entering = [
        "nsenter",
        f"--target={Path(BED, f'{HOSTS[role]}.host').read_text().strip()}",
        "--net",
        "--uts",
        "--mount",
    ]
    alone = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
    ask("PATCH", f"{CORE}/pods/{metadata['name']}/status", {"status": {"phase": "Running"}})
    with open(f"{FOLDER}/{metadata['name']}.log", "w") as log:
        words = [*entering, *alone, "bash", "-c", POD, "pod", "ray", "start", *flags]
        return subprocess.Popen(words, env=variables, stdout=log, stderr=log, start_new_session=True)


def main():
    start_control_plane()
    serve_port_forwards(KUBELET_PORT, CERTIFICATE, KEY, (ADDRESSES["n1"], 8265))
    print("ready", flush=True)
    running = {}
    while True:
        with suppress(URLError):  # what was listed may have been deleted since
            for job in ask("GET", JOBS)["items"]:
                if "deletionTimestamp" not in job["metadata"]:
                    operate(job)
            for pod in ask("GET", f"{CORE}/pods")["items"]:
                name = pod["metadata"]["name"]
                if "deletionTimestamp" in pod["metadata"]:
                    if process := running.pop(name, None):
                        process.kill()
                        process.wait()
                    ask("DELETE", f"{CORE}/pods/{name}", {"gracePeriodSeconds": 0})
                elif pod["spec"].get("nodeName") and name not in running:
                    running[name] = run_pod(pod)
        time.sleep(0.5)


if __name__ == "__main__":
    main()
