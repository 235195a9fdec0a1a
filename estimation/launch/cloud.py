"""Machines from AWS or GCP, through Ray's cluster launcher. The dashboard is reached through SSH."""

import os
import secrets
import shutil
import sys
import time
from importlib.util import find_spec
from pathlib import Path

from estimation.errors import InputError, RunError
from estimation.execution.ray_session import QUIET
from estimation.launch.config import CloudConfig
from estimation.launch.launcher import job_file, write_privately
from estimation.launch.manifests import IMAGES, PROVIDER_PACKAGES, as_yaml, launcher_file
from estimation.launch.programs import call, last_lines, require
from estimation.launch.rented import UP_SECONDS, Rented

PROVIDER_MODULES = {"aws": "boto3", "gcp": "googleapiclient"}
DOWN_SECONDS = 900
BY_PARAMETER = "resolve:ssm:"


class Cloud(Rented[CloudConfig]):
    @property
    def _program(self) -> str:
        return shutil.which("ray") or str(Path(sys.executable).with_name("ray"))

    def _ray(self, command: str, *flags: str) -> list[str]:
        return [self._program, command, str(job_file(self.directory, "yaml")), *flags]

    def preview(self) -> str:
        return as_yaml(launcher_file(self.config, self.id, self.lifetime))

    def check(self) -> None:
        provider = self.config.provider
        require(self._program, "Install ray[default].")
        if Path(self._program).parent == Path(sys.executable).parent and not find_spec(PROVIDER_MODULES[provider]):
            raise InputError(f"Ray needs more to reach {provider}: pip install {' '.join(PROVIDER_PACKAGES[provider])}")
        for program in ("ssh", "rsync"):
            require(program, "Ray's cluster launcher needs it.")
        if provider == "aws" and (image := self.config.image or IMAGES["aws"]).startswith(BY_PARAMETER):
            self.config = self.config.model_copy(update={"image": _aws_image(image, self.config.region)})

    def environment(self) -> dict[str, str]:
        """The launcher gives the nodes the token that it finds here: one that is made for this run."""
        inherited = {key: value for key, value in os.environ.items() if key not in ("RAY_AUTH_TOKEN", "RAY_ADDRESS")}
        return inherited | QUIET | {"RAY_AUTH_TOKEN_PATH": str(job_file(self.directory, "token"))}

    def token(self) -> str:
        return job_file(self.directory, "token").read_text()

    def bring_up(self) -> None:
        write_privately(job_file(self.directory, "yaml"), self.preview())
        write_privately(job_file(self.directory, "token"), secrets.token_hex(32))
        log, deadline = job_file(self.directory, "launch.log"), time.monotonic() + UP_SECONDS
        with log.open("wb") as output, self.running(self._ray("up", "--yes", "--no-config-cache"), output) as process:
            while process.poll() is None and time.monotonic() < deadline:
                self.pause(0.2)
        if process.returncode:
            what = "failed" if process.returncode > 0 else f"did not finish in {UP_SECONDS // 60} minutes"
            raise RunError(
                f"`ray up` {what}. Its output, in {log}, ends:\n{last_lines(log.read_text('utf-8', 'replace'))}"
            )

    def tunnel_command(self, port: int) -> list[str]:
        return self._ray("dashboard", "--port", str(port))

    def take_down(self) -> None:
        if job_file(self.directory, "yaml").exists():
            call(self._ray("down", "--yes"), self.environment(), DOWN_SECONDS)
        job_file(self.directory, "token").unlink(missing_ok=True)


def _aws_image(image: str, region: str) -> str:
    """The image's id. The head starts the workers, and the role that Ray gives it may not read AWS's parameters."""
    try:
        import boto3

        answer = boto3.client("ssm", region_name=region).get_parameter(Name=image.removeprefix(BY_PARAMETER))
    except Exception as error:
        raise InputError(
            f"The image cannot be looked up in {region}: {error}\nCheck your AWS credentials and `region`, or set "
            "`image` to an id, as in ami-0123456789abcdef0."
        ) from None
    return str(answer["Parameter"]["Value"])
