"""Pods from a Kubernetes cluster that runs KubeRay. The dashboard is reached through `kubectl port-forward`."""

import base64
import json
import time

from estimation.errors import InputError, RunError
from estimation.launch.config import KubeRayConfig
from estimation.launch.launcher import job_file, write_privately
from estimation.launch.manifests import as_yaml, ray_job
from estimation.launch.programs import Refused, call, require
from estimation.launch.rented import DASHBOARD_PORT, UP_SECONDS, Rented
from estimation.launch.transfer import requirements

DOWN_SECONDS = 600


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
            raise InputError(f"kubectl cannot list RayJobs. It says:\n{refusal}") from None

    def packages(self) -> list[str]:
        return [*(requirements() if self.config.install else ()), *self.config.packages]

    def bring_up(self) -> None:
        manifest = job_file(self.directory, "yaml")
        write_privately(manifest, self.preview())
        call(self._kubectl("create", "--filename", str(manifest)))
        deadline = time.monotonic() + UP_SECONDS
        while True:
            status = json.loads(call(self._kubectl("get", "rayjob", self.id, "--output=json"))).get("status", {})
            stage = status.get("jobDeploymentStatus") or "New"
            if stage == "Waiting":
                self.note(cluster=status["rayClusterName"])
                return
            if stage.endswith("Failed") or time.monotonic() > deadline:
                why = status.get("message") or "Its pods may not fit on any node, or their image may not exist."
                raise RunError(f"The RayJob {self.id} did not come up. Its state is {stage}. {why}")
            self.pause(2)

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
