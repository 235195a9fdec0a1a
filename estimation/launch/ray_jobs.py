"""Runs on a Ray cluster through its Jobs API. The run's folder is on the head until it is fetched."""

import os
import re
import secrets
import shlex
import tempfile
import time
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from estimation.errors import InputError, RunError
from estimation.launch import transfer
from estimation.launch.config import RayJobsConfig
from estimation.launch.jobs_api import JobsApi
from estimation.launch.launcher import C, Launcher, Phase, State
from estimation.launch.programs import last_lines, shell_path
from estimation.record.files import replacing

PHASES: dict[str, Phase] = {
    "PENDING": "waiting",
    "RUNNING": "running",
    "SUCCEEDED": "finished",
    "STOPPED": "stopped",
    "FAILED": "failed",
}
SAVE_SECONDS = 90  # that Ray lets a stopped job take; its default is 3
WAIT_SECONDS = 600  # for a job to stop, or for one part of its files
INSTALL_SECONDS = 900  # for pip. Ray fails a job that has not started by then, whatever its own setting says
POLL_SECONDS = 1.0


class RayJob(Launcher[C]):
    """The job itself, on a cluster that a subclass reaches."""

    python, folder = "python", "~/smm-runs"

    @property
    @abstractmethod
    def api(self) -> JobsApi: ...

    @cached_property
    def id(self) -> str:
        """It is fit to name a cloud's machines and Kubernetes' objects too."""
        stem = re.sub(r"[^a-z0-9]+", "-", self.name.lower())[:12].strip("-") or "run"
        return str(self.job.get("id") or f"smm-{stem}-{secrets.token_hex(4)}")

    def _remote_entry(self, command: str, *words: str) -> str:
        return f"exec {shell_path(self.python)} " + shlex.join(
            ["remote_entry.py", command, f"{self.folder}/{self.id}", *words]
        )

    def _entrypoint(self, workers: int | None) -> str:
        return self._remote_entry("run", "--tracking", "off", *(["--workers", str(workers)] if workers else []))

    def _send(self, package: bytes, workers: int | None, packages: list[str], variables: Mapping[str, str]) -> None:
        environment: dict[str, Any] = {"env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": str(SAVE_SECONDS), **variables}}
        if packages:
            environment |= {"pip": packages, "config": {"setup_timeout_seconds": INSTALL_SECONDS}}
        self.api.submit(self.id, self._entrypoint(workers), package, environment)

    def _state_of(self, name: str) -> State:
        if (job := self.api.job(name)) is None:
            return State("ended", f"Ray job {name}: not known to the cluster, which may have been restarted")
        words = f"Ray job {name}: {job['status']}"
        if job["status"] == "FAILED" and not job.get("driver_exit_code"):  # else the message only repeats the log
            words += f"\n{last_lines(job.get('message') or '')}"
        return State(PHASES[job["status"]], words)

    def _await_end(self, name: str) -> State:
        deadline = time.monotonic() + WAIT_SECONDS
        while not (state := self._state_of(name)).is_over:
            if time.monotonic() > deadline:
                raise RunError(f"Gave up waiting after {WAIT_SECONDS} s. {state.words}")
            time.sleep(POLL_SECONDS)
        return state

    def _stop(self) -> None:
        if not self._state_of(self.id).is_over:
            self.api.stop(self.id)
            self._await_end(self.id)

    def _keep_log(self) -> str:
        if text := self.api.log(self.id):
            with replacing(self.log_file, durable=False) as temporary:
                temporary.write_text(text, encoding="utf-8", errors="replace")
        return text

    def _collect(self) -> State:
        """Once an ended run is here, the cluster is never asked again, so later work here is not overwritten."""
        state = self._state_of(self.id)
        self._keep_log()
        if state.phase != "waiting":
            with tempfile.TemporaryFile(dir=self.directory.path) as packed:
                parts, content = self._part(0)
                packed.write(content)
                for part in range(1, parts):
                    packed.write(self._part(part)[1])
                if parts:
                    packed.seek(0)
                    transfer.unpack(packed, self.directory)
                elif state.phase == "finished":
                    raise RunError(f"The run's folder, {self.folder}/{self.id}, is no longer on the cluster's head.")
        self.note(fetched=state.is_over, phase=state.phase, words=state.words)
        return state

    def _errand(self, entrypoint: str) -> tuple[State, str]:
        """Run a short command on the head. Returns how it ended and what it printed."""
        name = f"{self.id}-errand-{secrets.token_hex(4)}"
        self.api.submit(name, entrypoint, transfer.outbound(None), {})
        state, log = self._await_end(name), self.api.log(name)
        with suppress(RunError):
            self.api.forget(name)
        return state, log

    def _part(self, part: int) -> tuple[int, bytes]:
        state, log = self._errand(self._remote_entry("send", str(part)))
        if state.phase != "finished":
            raise RunError(f"The run could not be fetched. {state.words}\n{last_lines(log)}")
        return transfer.read_part(log)

    def state(self) -> State:
        return self._noted_state() if self.job.get("fetched") else self._state_of(self.id)

    def log(self) -> str:
        return ("" if self.job.get("fetched") else self.api.log(self.id)) or self.kept_log()

    def fetch(self) -> State:
        if self.job.get("fetched"):
            return self._noted_state()
        with self.directory.locked():
            return self._collect()

    def cancel(self) -> None:
        if not self.job.get("fetched"):
            self._stop()


class RunningCluster(RayJob[RayJobsConfig]):
    def __init__(self, config: RayJobsConfig, *rest: Any) -> None:
        super().__init__(config, *rest)
        self.python, self.folder = config.python, config.folder.rstrip("/")

    @cached_property
    def api(self) -> JobsApi:
        return JobsApi(self.config.address, _token(self.config.token_file))

    @property
    def _packages(self) -> list[str]:
        return [*(transfer.requirements() if self.config.install else ()), *self.config.packages]

    def preview(self) -> str:
        return (
            f"address: {self.config.address}\n"
            f"entrypoint: {self._entrypoint(self.config.workers)}\n"
            "uploaded: the frozen run, and the package `estimation`\n"
            f"installed with pip: {' '.join(self._packages) or 'nothing'}\n"
        )

    def check(self) -> None:
        self.api.check()

    def workers(self, cpus_each: int) -> int | None:
        if self.config.workers is None:
            with suppress(RunError):  # the list of nodes is not part of the Jobs API, and a proxy may hide it
                return sum(cpus // cpus_each for cpus in self.api.cpus())
        return self.config.workers

    def submit(self, tracking: str | None) -> None:
        package = transfer.outbound(self.directory)
        self.log_file.unlink(missing_ok=True)  # an earlier job's would pass for this one's
        self.note(id=self.id)  # first, since the job may start even if its answer is lost
        self._send(package, self.config.workers, self._packages, self.config.environment)


def token_file(named: str | None) -> Path:
    """The config's, or else where Ray itself would look."""
    return Path(os.path.expanduser(named or os.environ.get("RAY_AUTH_TOKEN_PATH") or "~/.ray/auth_token"))


def _token(named: str | None) -> str | None:
    token = None if named else os.environ.get("RAY_AUTH_TOKEN")
    try:
        token = (token or token_file(named).read_text("ascii", "replace")).strip()
    except OSError as error:
        if named:
            raise InputError(f"token_file: {named} cannot be read: {error.strerror}.") from None
        return None
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError(f"{named or 'The Ray token'} must hold the token alone, on one line.")
    return token
