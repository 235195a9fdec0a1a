"""Machines from AWS or GCP, through Ray's cluster launcher. The dashboard is reached through SSH."""

import os
import re
import secrets
import shutil
import sys
import time
from importlib.util import find_spec
from pathlib import Path

from estimation.errors import InputError, RunError
from estimation.execution.ray_session import QUIET
from estimation.launch.account import Account
from estimation.launch.aws import Aws
from estimation.launch.config import CloudConfig
from estimation.launch.gcp import Gcp
from estimation.launch.launcher import job_file, write_privately
from estimation.launch.manifests import PROVIDER_PACKAGES, as_yaml, launcher_file
from estimation.launch.programs import last_lines, require
from estimation.launch.rented import MOST_COMPLAINTS, UP_SECONDS, Rented

ACCOUNTS: dict[str, type[Account]] = {"aws": Aws, "gcp": Gcp}
ASKING_FOR_HEAD = "Acquiring an up-to-date head node"  # `ray up` prints it before it asks for the first machine
AUTOSCALER_LOGS = (
    'cd "${RAY_TMPDIR:-${TMPDIR:-/tmp}}/ray/session_latest/logs"; tail -q -n 2000 monitor.*; '
    """tail -n 20 events/event_AUTOSCALER.log | grep -o '"message": "[^"]*'"""
)
COMPLAINT = re.compile(
    r"(?i)error occurred|quota|exceeded|exhausted|insufficient|HttpError|ERROR:|^E: |failed|No available node"
)
NOISE = re.compile(r"\x1b\[[\d;]*m|^.*\tV+INFO .*\n|^Shared connection to .*\n", re.MULTILINE)  # colours and chatter


class Cloud(Rented[CloudConfig]):
    @property
    def _program(self) -> str:
        return shutil.which("ray") or str(Path(sys.executable).with_name("ray"))

    @property
    def _account(self) -> Account:
        provider = self.config.provider
        if not find_spec(ACCOUNTS[provider].module):
            raise InputError(f"More is needed to reach {provider}: pip install {' '.join(PROVIDER_PACKAGES[provider])}")
        return ACCOUNTS[provider](self.config)

    def _ray(self, command: str, *flags: str) -> list[str]:
        return [self._program, command, str(job_file(self.directory, "yaml")), "--no-config-cache", *flags]

    def preview(self) -> str:
        return as_yaml(launcher_file(self.config, self.id, self.lifetime))

    def check(self) -> None:
        require(self._program, "Install ray[default].")
        for program in ("ssh", "rsync"):
            require(program, "Ray's cluster launcher needs it.")
        self.config = self._account.checked()

    def environment(self) -> dict[str, str]:
        """The launcher gives the nodes the token that it finds here: one that is made for this run."""
        inherited = {key: value for key, value in os.environ.items() if key not in ("RAY_AUTH_TOKEN", "RAY_ADDRESS")}
        token = {"RAY_AUTH_TOKEN_PATH": str(job_file(self.directory, "token"))}
        return inherited | QUIET | self._account.variables() | token

    def token(self) -> str:
        return job_file(self.directory, "token").read_text()

    def bring_up(self) -> None:
        write_privately(job_file(self.directory, "yaml"), self.preview())
        write_privately(job_file(self.directory, "token"), secrets.token_hex(32))
        log, deadline = job_file(self.directory, "launch.log"), time.monotonic() + UP_SECONDS
        with log.open("wb") as output, self.running(self._ray("up", "--yes"), output) as process:
            while process.poll() is None and time.monotonic() < deadline:
                self.pause(0.2)
        if process.returncode > 0 and ASKING_FOR_HEAD not in self.log():
            self.note(made_nothing=True)
        if process.returncode:
            what = "failed" if process.returncode > 0 else f"did not finish in {UP_SECONDS // 60} minutes"
            raise RunError(f"`ray up` {what}. From its output, in {log}:\n{_reason(self.log())}")

    def tunnel_command(self, port: int) -> list[str]:
        return self._ray("dashboard", "--port", str(port))

    def complaints(self) -> str:
        """The autoscaler's. Its whole log is kept, since it goes with the head."""
        log = NOISE.sub("", self._errand(AUTOSCALER_LOGS)[1])
        write_privately(job_file(self.directory, "autoscaler.log"), log)
        lines = [line.strip() for line in log.splitlines() if COMPLAINT.search(line)]
        by_kind = {re.sub(r"\b[\da-f-]{8,}|\d", "", line): line for line in lines}  # but for times and ids
        return last_lines("\n".join(by_kind.values()), MOST_COMPLAINTS)

    def take_down(self) -> None:
        self._account.remove(self.id)
        job_file(self.directory, "token").unlink(missing_ok=True)


def _reason(log: str) -> str:
    """What a failed command printed comes before Ray's own traceback, which says nothing about it."""
    before = NOISE.sub("", log).partition("New status: update-failed")[0]
    return last_lines(re.sub(r"(?m)^Traceback .*\n(?: .*\n)*|^[\d-]+ [\d:,]+\t\w+ \S+ -- ", "", before))
