"""The real kubectl against a real API server, with real Ray in the pods. kube_cluster.py says what is a stand-in."""

import json
import re
import subprocess
import sys

import pytest

from tests.helpers import REPOSITORY, finished, shared_file, until
from tests.launch.kube_cluster import FOLDER
from tests.launch.study import local, write_study
from tests.launch.testbed import Home, needs, read_until, sealed

pytestmark = pytest.mark.system

CONFIG = "kind: kuberay\nmax_nodes: 1\ncpus_per_node: 1\ntime: '30:00'\ninstall: false\n"
SUBMIT = ["submit", "study/spec.yaml", "--cluster", "cluster.yaml", "--out", "run", "--tracking", "off"]
RIGHTS = {  # those that docs/cluster.md lists
    "rayjobs.ray.io": "create,get,list,watch,patch,delete",
    "pods,events": "get,list",
    "secrets,services": "get",
    "pods/portforward": "get,create",
}


class Cluster:
    def __init__(self, bed):
        self.bed, self.user = bed, Home(bed, "bo", "laptop")

    def kubectl(self, *words):
        return self.bed.run("kubectl", f"--kubeconfig={FOLDER}/admin", *words)

    def resize(self, cpus):
        size = json.dumps({"status": {"capacity": {"cpu": cpus}, "allocatable": {"cpu": cpus}}})
        self.kubectl("patch", "node", "node", "--subresource=status", "--type=merge", f"--patch={size}")

    def submit(self, more=""):
        self.user.write("cluster.yaml", CONFIG + more)
        return self.user.start_in_a_hurry(*SUBMIT, KUBECONFIG=f"{FOLDER}/researcher")

    def assert_nothing_is_left(self):
        assert self.kubectl("get", "rayjobs,pods,secrets", "--output=name") == ""
        until(lambda: not any(map(self.bed.processes, ("n1", "n2", "laptop"))), seconds=60)


@pytest.fixture(scope="module")
def control_plane():
    needs("conda-forge's kubernetes-server, kubernetes-client and etcd", "kube-apiserver", "kubectl", "etcd", "openssl")
    with shared_file("reference/kuberay_rayjob_crd.json").open() as definition, sealed("users") as bed:
        words = [*bed.on("login", REPOSITORY), sys.executable, "-m", "tests.launch.kube_cluster"]
        server = subprocess.Popen(words, stdin=definition, stdout=subprocess.PIPE, text=True)
        assert read_until(server.stdout, "ready") == "ready\n"
        cluster = Cluster(bed)
        for i, (resources, verbs) in enumerate(RIGHTS.items()):
            cluster.kubectl("create", "role", f"role-{i}", f"--resource={resources}", f"--verb={verbs}")
            cluster.kubectl("create", "rolebinding", f"role-{i}", f"--role=role-{i}", "--user=researcher")
        yield cluster
    server.communicate()


@pytest.fixture
def cluster(control_plane):
    write_study(control_plane.user)
    yield control_plane
    control_plane.user.run("rm", "-rf", "run")


def test_a_misspelt_key_and_missing_rights_are_refused_and_leave_no_folder(cluster):
    said = finished(cluster.submit("worker_pod: {nodeSelectr: {spot: 'yes'}}"), expect=2).stderr
    assert re.search(r"nothing was started(.|\n)*unknown field .*nodeSelectr", said) and "MONEY" not in said
    cluster.kubectl("delete", "rolebinding", "role-2")
    said = finished(cluster.submit(), expect=2).stderr
    cluster.kubectl("create", "rolebinding", "role-2", "--role=role-2", "--user=researcher")
    assert "you may not get secrets, get services. Nothing was started" in said
    assert not (cluster.user.path / "run").exists()
    cluster.assert_nothing_is_left()


def test_a_head_that_fits_nowhere_is_explained_and_deleted_at_ctrl_c(cluster):
    cluster.resize(1)
    process = cluster.submit()
    assert "Waiting for the head" in read_until(process.stderr, "Insufficient cpu")
    follower = int(json.loads((cluster.user.path / "run/job.json").read_text())["follower"].split()[1])
    cluster.bed.run("kill", "-INT", follower)
    finished(process, expect=1)
    cluster.assert_nothing_is_left()


def test_a_run_says_why_no_worker_comes_and_once_one_does_gives_the_local_result_and_is_deleted(cluster, project):
    write_study(project)
    expected, trail = local(project), cluster.bed.path(f"{FOLDER}/trail")
    trail.with_name("trail.hurry").touch()
    cluster.resize(2)
    process = cluster.submit(f"worker_pod: {{containers: [{{env: [{{name: TRAIL, value: {FOLDER}/trail}}]}}]}}")
    said = read_until(process.stderr, "The run waits for one")
    assert re.search(r"No worker has come.*\nUnschedulable: .*Insufficient cpu", said), said
    cluster.resize(3)
    assert "converged" in finished(process).stdout
    assert cluster.user.result("run") == expected
    assert {line.split()[0] for line in trail.read_text().splitlines()} == {"n2"}
    cluster.assert_nothing_is_left()
