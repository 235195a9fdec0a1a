"""An AWS account, through boto3."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from estimation.errors import InputError, RunError
from estimation.launch.account import Account
from estimation.launch.config import CloudConfig
from estimation.launch.launcher import say
from estimation.launch.manifests import CLUSTER_TAG, IMAGES, machines

BY_PARAMETER = "resolve:ssm:"
RAY_PROFILE = "ray-autoscaler-v1"
STANDARD_FAMILY = re.compile(r"(?!dl|hpc|inf|mac|trn)[acdhimrtz]")
SPOT_QUOTA = ("L-34B43A08", "'All Standard Spot Instance Requests'")
ON_DEMAND_QUOTA = ("L-1216C47A", "'Running On-Demand Standard instances'")
DENIED = re.compile("Unauthorized|AccessDenied|AuthFailure|Blocked|OptInRequired|PendingVerification")
GONE_SECONDS = 300.0  # for machines to end and let go of their security group
POLL_SECONDS = 2.0


class Aws(Account):
    module, maker, no_metadata = "boto3", "Amazon", ("AWS_EC2_METADATA_DISABLED", "true")

    def _client(self, service: str) -> Any:
        import boto3
        from botocore.config import Config

        with patch.dict("os.environ", self.variables()):
            patience = Config(connect_timeout=15, retries={"mode": "standard"})
            return boto3.Session().client(service, region_name=self.config.region, config=patience)

    def checked(self) -> CloudConfig:
        with _needing("AWS does not know who you are", "Check `region`, and log in, as with `aws configure`."):
            self._client("sts").get_caller_identity()
        self.config = self.config.model_copy(update={"image": self._image()})
        ec2, (head, worker) = self._client("ec2"), machines(self.config, 1)
        with _needing("The machine types cannot be looked up", "Check `machine`, `head_machine` and your rights."):
            kinds = [head["InstanceType"], worker["InstanceType"]]
            found = ec2.describe_instance_types(InstanceTypes=sorted(set(kinds)))["InstanceTypes"]
            cpus = {each["InstanceType"]: each["VCpuInfo"]["DefaultVCpus"] for each in found}
        self._check_rights(ec2, head, worker)
        self.check_cpus(cpus[kinds[1]])
        self._check_quotas((kinds[0], cpus[kinds[0]]), (kinds[1], cpus[kinds[1]]), "InstanceMarketOptions" in worker)
        return self.config

    def _image(self) -> str:
        """Its id. The head starts the workers, and the role that Ray gives it may not read AWS's parameters."""
        if not (image := self.config.image or IMAGES["aws"]).startswith(BY_PARAMETER):
            return image
        cure = "It takes the right ssm:GetParameter. Or set `image` to an id, as in ami-0123456789abcdef0."
        with _needing(f"The image cannot be looked up in {self.config.region}", cure):
            return str(self._client("ssm").get_parameter(Name=image.removeprefix(BY_PARAMETER))["Parameter"]["Value"])

    def _check_rights(self, ec2: Any, head: dict[str, Any], worker: dict[str, Any]) -> None:
        """By dry runs. Ray chooses the network later, so errors about that are passed over."""
        cure = "docs/cluster.md lists the rights that a launch needs."
        for machine in (head, worker):
            asked: dict[str, Any] = machine | {"MinCount": 1, "MaxCount": 1}
            if subnets := asked.pop("SubnetIds", None):  # a key of Ray's
                asked["SubnetId"] = subnets[0]
            with _needing("AWS would not start the machines", f"Check `image` and `node_config`. {cure}"), _dry():
                ec2.run_instances(**asked, DryRun=True)
        if not {"SecurityGroupIds", "NetworkInterfaces"} & head.keys():
            with _needing("AWS would not make the security group", cure), _dry():
                ec2.create_security_group(GroupName="smm-dry-run", Description="Never made", DryRun=True)
        if "IamInstanceProfile" not in head:
            with _needing("AWS would not give the head its role", cure), _dry():
                self._client("iam").get_instance_profile(InstanceProfileName=RAY_PROFILE)

    def _check_quotas(self, head: tuple[str, int], worker: tuple[str, int], is_spot: bool) -> None:
        """Machines that are running already count against it too, which is not seen here."""
        code, name = SPOT_QUOTA if is_spot else ON_DEMAND_QUOTA
        if not STANDARD_FAMILY.match(worker[0]):
            return
        try:
            quota = self._client("service-quotas").get_service_quota(ServiceCode="ec2", QuotaCode=code)["Quota"]
        except _failures():
            say(f"Warning: the quota {name} cannot be read. A new account's is only 5 vCPUs.")
            return
        taken = head[1] if not is_spot and STANDARD_FAMILY.match(head[0]) else 0
        cure = f"Ask for more in the Service Quotas console (EC2, {code}), or take a smaller `machine`."
        self.check_quota(name, quota["Value"] - taken, worker[1], cure)

    def remove(self, cluster: str) -> None:
        """A security group that is still in use may hold a machine that AWS does not list yet, so it looks again."""
        ours, deadline = [{"Name": f"tag:{CLUSTER_TAG}", "Values": [cluster]}], time.monotonic() + GONE_SECONDS
        while True:
            try:
                _end_machines(ec2 := self._client("ec2"), ours, deadline)
            except _failures() as error:
                raise RunError(f"AWS says: {error}") from None
            try:
                for group in ec2.describe_security_groups(Filters=ours)["SecurityGroups"]:
                    ec2.delete_security_group(GroupId=group["GroupId"])
                return
            except _failures() as error:
                if _code(error) != "DependencyViolation" or time.monotonic() > deadline:
                    say(f"Warning: the security group ray-autoscaler-{cluster} is left. It costs nothing. {error}")
                    return
            time.sleep(POLL_SECONDS)


def _end_machines(ec2: Any, filters: list[dict[str, Any]], deadline: float) -> None:
    """Until none is left, since the head starts workers for as long as it lives."""
    while states := _states(ec2, filters):
        if alive := [name for name, state in states.items() if state != "shutting-down"]:
            ec2.terminate_instances(InstanceIds=alive)
        if time.monotonic() > deadline:
            if alive:
                raise RunError(f"AWS has not ended {', '.join(alive)}.")
            return  # a machine that is shutting down is not billed
        time.sleep(POLL_SECONDS)


def _states(ec2: Any, filters: list[dict[str, Any]]) -> dict[str, str]:
    """Of the machines that have not ended."""
    found = ec2.get_paginator("describe_instances").paginate(Filters=filters).search("Reservations[].Instances[]")
    return {each["InstanceId"]: each["State"]["Name"] for each in found if each["State"]["Name"] != "terminated"}


def _failures() -> tuple[type[Exception], ...]:
    from botocore.exceptions import BotoCoreError, ClientError
    from botocore.parsers import ResponseParserError

    return BotoCoreError, ClientError, ResponseParserError  # the last for a proxy's page


def _code(error: Exception) -> str:
    return str((getattr(error, "response", None) or {}).get("Error", {}).get("Code", ""))


@contextmanager
def _needing(fault: str, cure: str) -> Iterator[None]:
    try:
        yield
    except _failures() as error:
        raise InputError(f"{fault}: {str(error)[:1000]}\nNothing was started. {cure}") from None


@contextmanager
def _dry() -> Iterator[None]:
    """A dry run that would have worked ends in an error too."""
    try:
        yield
    except _failures() as error:
        if not (code := _code(error)) or DENIED.search(code) or code.startswith("InvalidAMIID"):
            raise
