"""Pods from a Kubernetes cluster that runs KubeRay. The dashboard is reached through `kubectl port-forward`."""

import base64
import json
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from estimation.errors import InputError, RunError
from estimation.launch.config import KubeRayConfig
from estimation.launch.launcher import job_file, say, write_privately
from estimation.launch.manifests import as_yaml, ray_job
from estimation.launch.programs import Refused, call, last_lines, require
from estimation.launch.rented import DASHBOARD_PORT, MOST_COMPLAINTS, UP_SECONDS, Rented
from estimation.launch.transfer import requirements

DOWN_SECONDS = 600
ASKING_SECONDS = 15  # between looks at why the head has not come
RIGHTS = (
    "patch rayjobs",
    "delete rayjobs",
    "get secrets",
    "get services",
    "list pods",
    "create pods --subresource=portforward",
)
STARTING = ("ContainerCreating", "PodInitializing")
HOPELESS = ("InvalidImageName", "ErrImageNeverPull")


class KubeRay(Rented[KubeRayConfig]):
    def _kubectl(self, *words: str) -> list[str]:
        where = {"context": self.config.context, "namespace": self.config.namespace}
        return ["kubectl", *(f"--{flag}={value}" for flag, value in where.items() if value), *words]

    def preview(self) -> str:
        return as_yaml(ray_job(self.config, self.id, self.lifetime))

    def check(self) -> None:
        """It also fixes the context, which the user may switch before the cluster is taken down."""
        require("kubectl", "Install it, and point it at a cluster that runs KubeRay.")
        try:
            context = self.config.context or call(["kubectl", "config", "current-context"]).strip()
            self.config = self.config.model_copy(update={"context": context})
            shown = self._kubectl("config", "view", "--minify", "--output=jsonpath={..namespace}")
            namespace = self.config.namespace or call(shown).strip() or "default"
            self.config = self.config.model_copy(update={"namespace": namespace})
            call(self._kubectl("get", "rayjobs", "--output=name"))
        except Refused as refusal:
            raise InputError(
                f"kubectl cannot list RayJobs. Check that you are logged in and that KubeRay is installed.\n{refusal}"
            ) from None
        if lacking := [right for right in RIGHTS if not self._may(right)]:
            raise InputError(
                f"In the namespace {namespace} you may not {', '.join(lacking)}. Nothing was started. Ask the "
                "cluster's administrator for these rights, or choose another `namespace`."
            )

    def _may(self, right: str) -> bool:
        try:
            call(self._kubectl("auth", "can-i", *right.split()))
        except Refused:
            return False
        return True

    def packages(self) -> list[str]:
        return [*(requirements() if self.config.install else ()), *self.config.packages]

    def bring_up(self) -> None:
        manifest = job_file(self.directory, "yaml")
        write_privately(manifest, self.preview())
        try:
            call(self._kubectl("create", "--validate=strict", "--filename", str(manifest)))
        except Refused as refusal:
            if not re.search(r"\((Forbidden|BadRequest|Invalid)\)|is invalid|error validating", str(refusal)):
                raise  # it may have been made, and the answer lost
            self.note(made_nothing=True)
            raise InputError(f"Kubernetes refused the RayJob, so nothing was started. It says:\n{refusal}") from None
        deadline, asked, said = time.monotonic() + UP_SECONDS, time.monotonic(), ""
        while True:
            status = json.loads(call(self._kubectl("get", "rayjob", self.id, "--output=json"))).get("status", {})
            stage = status.get("jobDeploymentStatus") or "New"
            if status.get("rayClusterName") not in (None, self.job.get("cluster")):
                self.note(cluster=status["rayClusterName"])
            if stage == "Waiting":
                return
            is_over = stage.endswith("Failed") or time.monotonic() > deadline
            if is_over or time.monotonic() - asked > ASKING_SECONDS:
                asked, before, said = time.monotonic(), said, self.complaints()
                if is_over or any(reason in said for reason in HOPELESS):
                    why = "\n".join(filter(None, [status.get("message"), said])) or "Its pods give no reason."
                    raise RunError(f"The RayJob {self.id} did not come up. Its state is {stage}.\n{why}")
                if said and said != before:
                    say(f"Waiting for the head. Kubernetes says:\n{said}")
            self.pause(2)

    def complaints(self) -> str:
        """Those of the pods. A pod that a quota or a policy forbids is never made, and only an event tells of it."""
        if not (cluster := self.job.get("cluster")):
            return ""
        found = [fault for pod in self._items("pods", f"--selector=ray.io/cluster={cluster}") for fault in _faults(pod)]
        events = self._items("events", f"--field-selector=type=Warning,involvedObject.name={cluster}")
        found += [f"{event.get('reason')}: {event.get('message')}" for event in events]
        return last_lines("\n".join(dict.fromkeys(found)), MOST_COMPLAINTS)

    def _items(self, kind: str, selector: str) -> list[dict[str, Any]]:
        with suppress(RunError):
            return list(json.loads(call(self._kubectl("get", kind, selector, "--output=json"))).get("items", ()))
        return []

    def token(self) -> str:
        """KubeRay makes one for each cluster. It is read when needed, and is written nowhere."""
        encoded = call(self._kubectl("get", "secret", self.job["cluster"], "--output=jsonpath={.data.auth_token}"))
        return base64.b64decode(encoded).decode()

    def tunnel_command(self, port: int) -> list[str]:
        service = f"service/{self.job['cluster']}-head-svc"
        return self._kubectl("port-forward", "--address=127.0.0.1", service, f"{port}:{DASHBOARD_PORT}")

    def announce(self) -> None:
        """KubeRay then follows the job, and deletes the cluster after it even if we are gone."""
        call(
            self._kubectl(
                "patch", "rayjob", self.id, "--type=merge", f"--patch={json.dumps({'spec': {'jobId': self.id}})}"
            )
        )

    def take_down(self) -> None:
        call(
            self._kubectl("delete", "rayjob", self.id, "--ignore-not-found", "--cascade=foreground"), None, DOWN_SECONDS
        )


def _faults(pod: dict[str, Any]) -> Iterator[str]:
    status = pod.get("status", {})
    found = [
        each for each in status.get("conditions", ()) if (each["type"], each["status"]) == ("PodScheduled", "False")
    ]
    for container in [*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ())]:
        states = [container.get("state", {}), container.get("lastState", {})]
        found += [state[kind] for state in states for kind in ("waiting", "terminated") if kind in state]
    for each in [*found, status]:
        if each.get("reason") not in (None, "Completed", *STARTING):
            yield f"{each['reason']}: {each.get('message', '')}".removesuffix(": ")
