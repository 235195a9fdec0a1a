"""A GCP project, through Google's API client."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from estimation.errors import InputError, RunError
from estimation.launch.account import Account
from estimation.launch.config import CloudConfig
from estimation.launch.manifests import CLUSTER_TAG, machines

# Of every launch. The first in a project also makes a service account, gives it roles and adds an SSH key.
RIGHTS = (
    "compute.instances.create",
    "compute.instances.delete",
    "compute.instances.list",
    "compute.instances.setLabels",
    "compute.projects.get",
    "iam.serviceAccounts.get",
    "resourcemanager.projects.getIamPolicy",
)
GONE_SECONDS = 600.0
POLL_SECONDS = 5.0
RETRIES = 3


class Gcp(Account):
    module, maker, no_metadata = "googleapiclient", "Google", ("NO_GCE_CHECK", "true")

    def _service(self, name: str) -> Any:
        with patch.dict("os.environ", self.variables()):
            from googleapiclient import discovery

            return discovery.build(name, "v1", cache_discovery=False)

    def checked(self) -> CloudConfig:
        """Ray takes a project that it cannot see for a wish to have one, and creates it."""
        project = self.config.project
        with _needing("GCP does not know who you are", "Log in with `gcloud auth application-default login`."):
            projects = self._service("cloudresourcemanager").projects()
        cure = "Check `project` against `gcloud projects list`, and that its Cloud Resource Manager API is enabled."
        with _needing(f"The project {project} does not exist, or you may not see it", cure):
            state = projects.get(projectId=project).execute(num_retries=RETRIES)["lifecycleState"]
            held = projects.testIamPermissions(resource=project, body={"permissions": list(RIGHTS)}).execute()
        if state != "ACTIVE":
            raise InputError(f"The project {project} is {state}. Nothing was started. Choose another `project`.")
        if lacking := [right for right in RIGHTS if right not in held.get("permissions", ())]:
            raise InputError(
                f"You lack {', '.join(lacking)} in the project {project}. Nothing was started. "
                "docs/cluster.md lists the roles that a launch needs."
            )
        self._check_machines()
        return self.config

    def _check_machines(self) -> None:
        config, (head, worker) = self.config, machines(self.config, 1)
        cure = "Check `region`, `zone`, `machine` and `head_machine`, and that the Compute Engine API is enabled."
        with _needing("The machine types cannot be looked up", cure):
            compute = self._service("compute")
            head_cpus, each = (
                compute.machineTypes()
                .get(project=config.project, zone=config.zone, machineType=machine["machineType"].rpartition("/")[2])
                .execute()["guestCpus"]
                for machine in (head, worker)
            )
            quotas = compute.regions().get(project=config.project, region=config.region).execute().get("quotas", ())
        self.check_cpus(each)
        left = {quota["metric"]: quota["limit"] - quota["usage"] for quota in quotas}
        of_head, of_workers = (_metric(machine["machineType"], left) for machine in (head, worker))
        if config.spot and any(quota["metric"] == "PREEMPTIBLE_CPUS" and quota["limit"] for quota in quotas):
            of_workers = "PREEMPTIBLE_CPUS"  # a project that has none of this draws on the ordinary quota
        if of_workers in left:
            cure = "Ask for more under IAM & Admin, Quotas, or take a smaller `machine`."
            self.check_quota(of_workers, left[of_workers] - head_cpus * (of_head == of_workers), each, cure)

    def remove(self, cluster: str) -> None:
        """Stopped machines too, whose disks are billed. It looks again, since a live head starts workers."""
        where, deadline = {"project": self.config.project, "zone": self.config.zone}, time.monotonic() + GONE_SECONDS
        try:
            instances = self._service("compute").instances()
            listing = instances.list(**where, filter=f"labels.{CLUSTER_TAG} = {cluster}")
            while found := listing.execute(num_retries=RETRIES).get("items"):
                if time.monotonic() > deadline:
                    raise RunError(f"GCP has not deleted {', '.join(each['name'] for each in found)}.")
                for each in (each for each in found if each["status"] != "STOPPING"):
                    _delete(instances.delete(**where, instance=each["name"]))
                time.sleep(POLL_SECONDS)
        except _failures() as error:
            raise RunError(f"GCP says: {_reason(error)}") from None


def _delete(request: Any) -> None:
    try:
        request.execute(num_retries=RETRIES)
    except _failures() as error:
        if getattr(error, "status_code", None) not in (400, 404, 409):  # it is busy, or has deleted itself
            raise


def _metric(machine: str, known: dict[str, float]) -> str:
    own = f"{machine.partition('-')[0].upper()}_CPUS"
    return own if own in known and own != "E2_CPUS" else "CPUS"


def _failures() -> tuple[type[Exception], ...]:
    from google.auth.exceptions import GoogleAuthError
    from googleapiclient.errors import Error
    from httplib2 import HttpLib2Error

    return GoogleAuthError, Error, HttpLib2Error, OSError


def _reason(error: Exception) -> str:
    return str(getattr(error, "reason", None) or error)[:1000]


@contextmanager
def _needing(fault: str, cure: str) -> Iterator[None]:
    try:
        yield
    except _failures() as error:
        raise InputError(f"{fault}: {_reason(error)}\nNothing was started or created. {cure}") from None
