"""What every kind of cluster can do for a run, and the record of its job in the run's folder."""

import sys
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel

from estimation.record.addition import has_finished, unfinished_addition
from estimation.record.directory import RunDirectory
from estimation.record.files import FORMAT, DamagedResult, read_json, write_json
from estimation.record.provenance import now

C = TypeVar("C", bound=BaseModel)
Phase = Literal["waiting", "running", "finished", "stopped", "failed", "ended"]  # ended: the cluster cannot say how

PREFIX = "job."  # of all the files that launching adds to a run's folder
UNRECORDED = {"environment", "setup", "sbatch", "node_config", "worker_pod", "packages"}  # they may hold passwords


@dataclass(frozen=True)
class State:
    phase: Phase
    words: str  # the cluster's own

    @property
    def is_over(self) -> bool:
        return self.phase not in ("waiting", "running")


def job_file(directory: RunDirectory, suffix: str) -> Path:
    return directory.path / f"{PREFIX}{suffix}"


def read_job(directory: RunDirectory) -> dict[str, Any] | None:
    return read_json(job_file(directory, "json"))


def has_estimate(directory: RunDirectory) -> bool:
    """Whether the run has done all that it was last asked to."""
    try:
        return has_finished(read_json(directory.result)) and unfinished_addition(directory) is None
    except DamagedResult:
        return False


def write_privately(path: Path, text: str) -> None:
    path.unlink(missing_ok=True)
    path.touch(0o600)
    path.write_text(text, encoding="utf-8", errors="surrogateescape")


def say(text: str) -> None:
    with suppress(OSError):  # a terminal that has gone must not keep a cluster from being taken down
        print(text, file=sys.stderr, flush=True)


class Launcher(ABC, Generic[C]):
    """One run on one cluster. `job` is what job.json holds; it is empty before the run is submitted."""

    shares_files = False  # whether the job writes straight into the run's folder
    stays = False  # whether `submit` returns only when the run has ended

    def __init__(self, config: C, directory: RunDirectory, name: str) -> None:
        self.config, self.directory, self.name = config, directory, name
        self.job: dict[str, Any] = {}

    @property
    def log_file(self) -> Path:
        return job_file(self.directory, "log")

    @property
    def location(self) -> str:
        """Where the job keeps the run, if that is somewhere else that the user can go to."""
        return ""

    def note(self, **facts: Any) -> None:
        config = self.config.model_dump(exclude_unset=True, exclude=UNRECORDED)
        self.job = (self.job or {"format": FORMAT, "name": self.name, "submitted": now(), "config": config}) | facts
        write_json(job_file(self.directory, "json"), self.job)

    def reread(self) -> None:
        self.job = read_job(self.directory) or self.job

    def kept_log(self) -> str:
        return self.log_file.read_text("utf-8", "replace") if self.log_file.is_file() else ""

    def log(self) -> str:
        """What the job has printed."""
        return self.kept_log()

    def progress(self) -> dict[str, Any]:
        """What the driver last wrote in progress.json, if that can be seen from here."""
        return self.directory.read_progress() if self.shares_files or self.job.get("fetched") else {}

    def is_at_hand(self) -> bool:
        """Whether the job can be asked about without logging in anywhere."""
        return True

    def _noted_state(self) -> State:
        return State(self.job["phase"], self.job["words"])

    def close(self) -> None:
        """Drop any connection."""
        return

    @abstractmethod
    def preview(self) -> str:
        """What would be sent. This contacts nothing."""

    @abstractmethod
    def check(self) -> None:
        """Raise if the cluster cannot be reached from here."""

    @abstractmethod
    def workers(self, cpus_each: int) -> int | None:
        """How many workers there will be room for, if that is known."""

    @abstractmethod
    def submit(self, tracking: str | None) -> None:
        """Send the frozen run."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def cancel(self) -> None:
        """Stop the job if it is going, let it save, and wait until it has."""

    @abstractmethod
    def fetch(self) -> State:
        """Bring the run's folder up to date. Returns the state that the job was in just before."""
