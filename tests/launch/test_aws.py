"""Ray's real launcher and autoscaler against moto, whose machines are the testbed's hosts: see aws_region.py."""

import json
import re
import stat
import subprocess
import sys

import pytest

from estimation.launch.cloud import ASKING_FOR_HEAD
from tests.helpers import REPOSITORY, finished, until
from tests.launch.aws_region import FOLDER, VARIABLES
from tests.launch.study import local, write_study
from tests.launch.testbed import Home, needs, read_until, sealed

pytestmark = pytest.mark.system

CONFIG = """
    kind: cloud
    provider: aws
    region: us-east-1
    machine: c5.2xlarge
    image: resolve:ssm:/images/ubuntu
    cpus_per_node: 1
    max_nodes: 1
    time: '30:00'
"""
SUBMIT = ["submit", "study/spec.yaml", "--cluster", "cluster.yaml", "--out", "run", "--tracking", "off"]
# The account has had a launch before. In a new one, Ray would wait half a minute for the role that it makes.
OPENING = """
iam, ec2 = boto3.client("iam"), boto3.client("ec2")
iam.create_instance_profile(InstanceProfileName="ray-autoscaler-v1")
iam.create_role(RoleName="ray-autoscaler-v1", AssumeRolePolicyDocument="{}")
iam.add_role_to_instance_profile(InstanceProfileName="ray-autoscaler-v1", RoleName="ray-autoscaler-v1")
boto3.client("ssm").put_parameter(Name="/images/ubuntu", Value="ami-12c6146b", Type="String")
"""
INVENTORY = """
ec2 = boto3.client("ec2")
machines = [each for found in ec2.describe_instances()["Reservations"] for each in found["Instances"]]
print(*(each["InstanceType"] for each in machines if each["State"]["Name"] != "terminated"))
print(*(each["GroupName"] for each in ec2.describe_security_groups()["SecurityGroups"] if "ray" in each["GroupName"]))
"""


class Account:
    def __init__(self, bed):
        self.bed, self.user = bed, Home(bed, "bo", "laptop")

    def ask(self, code):
        variables = map("=".join, (VARIABLES | {"AWS_DEFAULT_REGION": "us-east-1"}).items())
        return self.bed.run("env", *variables, sys.executable, "-c", f"import boto3\n{code}")

    def file(self, name):
        return self.bed.path(f"{FOLDER}/{name}")

    def start(self, *words, **environment):
        return self.user.start_in_a_hurry(*words, **VARIABLES | {"AUTOSCALER_NODE_SSH_INTERVAL_S": "1"} | environment)

    def smm(self, *words, expect, **environment):
        said = finished(self.start(*words, **environment), expect).stderr
        assert not re.search(r"Traceback(.|\n)*/estimation/", said)
        return said

    def assert_nothing_is_left(self):
        assert self.ask(INVENTORY) == ""
        until(
            lambda: not self.bed.processes("n1") + self.bed.processes("n2") + self.bed.processes("laptop"), seconds=60
        )
        assert not (self.user.path / "run/job.token").exists()
        assert not json.loads((self.user.path / "run/job.json").read_text())["up"]


@pytest.fixture(scope="module")
def region():
    needs("Debian", "rsync", "pgrep")
    with sealed("users", "keys") as bed, bed.path("/var/tmp/moto.log").open("w") as log:
        words = [*bed.on("login", REPOSITORY), sys.executable, "-m", "tests.launch.aws_region"]
        server = subprocess.Popen(words, stdout=log, stderr=log)
        until(lambda: "Running on" in bed.path("/var/tmp/moto.log").read_text(), server)
        (account := Account(bed)).ask(OPENING)
        yield account
    server.wait()


@pytest.fixture
def aws(region):
    write_study(region.user)
    region.user.write("cluster.yaml", CONFIG)
    yield region
    region.user.run("rm", "-rf", "run")
    for name in ("denied", "spot-quota", "no-spot", "no-apt"):
        region.file(name).unlink(missing_ok=True)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("denied", "GetCallerIdentity", "AWS does not know who you are"),
        ("denied", "RunInstances", "AWS would not start the machines"),
        ("spot-quota", "5", "leaves 5 vCPUs for workers, and one c5.2xlarge has 8"),
    ],
    ids=["credentials", "rights", "a new account's quota"],
)
def test_a_launch_that_cannot_work_is_refused_before_anything_is_made(aws, name, text, message):
    aws.file(name).write_text(text)
    said = aws.smm(*SUBMIT, expect=2)
    assert message in said and "Nothing was started" in said and not (aws.user.path / "run").exists()


def test_a_launch_that_fails_at_any_step_leaves_nothing_and_speaks_of_money_only_if_it_made_a_machine(aws):
    """All three use one folder, so none of them has blocked it."""
    aws.file("denied").write_text("DescribeKeyPairs DescribeInstances")
    assert "MONEY" not in aws.smm(*SUBMIT, expect=1)

    aws.file("denied").write_text("RunInstances!")
    said = aws.smm(*SUBMIT, expect=1)
    assert "No RunInstances" in said and "MONEY" not in said
    assert ASKING_FOR_HEAD in (aws.user.path / "run/job.launch.log").read_text()
    aws.assert_nothing_is_left()

    aws.file("no-apt").touch()
    aws.file("denied").write_text("TerminateInstances")
    said = aws.smm(*SUBMIT, expect=1)
    assert re.search(r"Unable to locate package(.|\n)*MAY STILL BE COSTING MONEY", said), said
    assert aws.ask(INVENTORY).startswith("m6i.xlarge\nray-autoscaler-smm-")
    aws.file("denied").unlink()
    aws.smm("cancel", "run", expect=0)
    aws.assert_nothing_is_left()


def test_a_run_says_why_no_worker_comes_and_once_one_does_gives_the_local_result_and_leaves_nothing(aws, project):
    write_study(project)
    expected, trail = local(project), aws.file("trail")
    aws.file("trail.hurry").touch()
    trail.touch()
    trail.chmod(0o666)
    aws.file("no-spot").touch()
    process = aws.start(*SUBMIT)
    said = read_until(process.stderr, "The run waits for one")
    assert re.search(r"No worker has come(.|\n)*MaxSpotInstanceCountExceeded", said), said
    assert stat.S_IMODE((aws.user.path / "run/job.token").stat().st_mode) == 0o600
    assert re.findall(r"ImageId: (.*)", (aws.user.path / "run/job.yaml").read_text()) == ["ami-12c6146b"] * 2
    aws.file("no-spot").unlink()

    assert "converged" in finished(process).stdout
    assert aws.user.result("run") == expected
    assert {line.split()[0] for line in trail.read_text().splitlines()} == {"n2"}
    assert aws.file("shutdowns").read_text().splitlines()[-2:] == ["n1 -h +60", "n2 -h +60"]
    aws.assert_nothing_is_left()
