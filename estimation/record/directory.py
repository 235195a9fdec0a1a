"""The run directory: where its files are, and who may write to it."""

import fcntl
import math
import os
import re
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from glob import escape, glob
from itertools import count
from pathlib import Path
from typing import Any

from estimation.errors import InputError, RunError
from estimation.record.files import DamagedResult, read_json, shortest
from estimation.record.lock import SILENT_SECONDS, Displaced, Holder, beating, try_lock

RUNS = Path("runs")


@dataclass(frozen=True)
class RunDirectory:
    path: Path

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> "RunDirectory":
        return cls(Path(os.path.abspath(os.path.expanduser(path))))

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "RunDirectory":
        directory = cls.at(path)
        try:
            holds_run = directory.provenance.is_file() or directory.result.is_file()
        except PermissionError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Ask its owner for access.") from None
        if not holds_run:
            problem = "holds no run" if directory.path.is_dir() else "is not a folder"
            if directory.lock.exists():
                raise InputError(
                    f"The run in {path} was stopped before it began. Start it again with the same command."
                )
            raise InputError(f"{path} {problem}. {directory._meant()}")
        read_json(directory.provenance)
        return directory

    def _meant(self) -> str:
        """Advice for a path that is not a run's: the run that holds it, has its name, or was begun last."""
        for folder in (self.path.parent, RUNS / self.path.name):
            if os.path.isfile((run := self.at(folder)).provenance):
                return f"Did you mean {run}?"
        runs = [
            run for folder in (self.path, RUNS) for run in glob(os.path.join(escape(str(folder)), "*/provenance.json"))
        ]
        example = self.at(os.path.dirname(max(runs, key=os.path.getmtime))) if runs else "runs/NAME-DATE"
        return f"Give the folder that `smm run` named, such as {example}."

    @classmethod
    def new(cls, name: str) -> "RunDirectory":
        stem = f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name).strip('_-')[:60] or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}"
        for i in count(1):
            directory = cls.at(RUNS / (stem if i == 1 else f"{stem}-{i}"))
            if directory._make():
                return directory
        raise AssertionError

    def _make(self) -> bool:
        try:
            self.path.mkdir(parents=True)
        except OSError as error:
            if not self.path.is_dir():
                raise InputError(f"The folder {self} cannot be made: {error.strerror}. Choose another --out.") from None
            return False
        return True

    def __str__(self) -> str:
        return shortest(self.path)

    def command(self, verb: str) -> str:
        """As the user would type it."""
        return f"smm {verb} {shlex.quote(str(self))}"

    spec = property(lambda self: self.path / "spec.yaml")
    code = property(lambda self: self.path / "code")
    provenance = property(lambda self: self.path / "provenance.json")
    inputs = property(lambda self: self.path / "inputs.json")
    start = property(lambda self: self.path / "start.json")
    journal = property(lambda self: self.path / "journal.jsonl")
    model_log = property(lambda self: self.path / "model.log")
    trace = property(lambda self: self.path / "trace.jsonl")
    progress = property(lambda self: self.path / "progress.json")
    result = property(lambda self: self.path / "result.json")
    finished = property(lambda self: self.path / "finished.json")
    provisional = property(lambda self: self.path / "provisional.json")
    finish_request = property(lambda self: self.path / "finish.request")
    damaged_result = property(lambda self: self.path / "result.damaged")
    history = property(lambda self: self.path / "history.csv")
    sweep = property(lambda self: self.path / "sweep.csv")
    tables = property(lambda self: self.path / "tables")
    figures = property(lambda self: self.path / "figures")
    outputs = property(lambda self: self.path / "outputs")
    report = property(lambda self: self.path / "report.html")
    lock = property(lambda self: self.path / "lock")

    @property
    def earlier(self) -> "RunDirectory":
        """Where the stage before this one keeps its spec and result."""
        return RunDirectory(self.path / "after")

    def read_progress(self) -> dict[str, Any]:
        try:
            return read_json(self.progress) or {}
        except InputError:  # it is written often and not synced, so a power cut can empty it
            return {}

    @property
    def holder(self) -> Holder:
        return Holder.read(self.lock)

    def is_live(self) -> bool:
        """Whether a driver is at work here."""
        try:
            with self.lock.open("rb") as file:
                is_free = try_lock(file.fileno(), fcntl.LOCK_SH)
        except FileNotFoundError:
            return False
        except OSError:
            is_free = None
        return is_free is False or self._silence(is_free) < SILENT_SECONDS

    def _silence(self, is_free: bool | None) -> float:
        """Seconds since a holder whose lock may not show here was heard from. Infinite if there is no such holder."""
        holder = self.holder
        if not holder.name or holder.was_requeued or (is_free and not holder.is_elsewhere):
            return math.inf
        progress = self.read_progress()
        return time.time() - max(holder.beat, progress["updated"] if progress.get("state") == "running" else 0)

    def release_lock_of(self, job: str) -> None:
        """For a Slurm job that is known to have ended. If it was killed, its silence need not be waited for."""
        if self.holder.job == job:
            with suppress(OSError):
                os.truncate(self.lock, 0)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the one writer. The kernel drops the lock when its holder dies, so on one machine none is ever stale."""
        if not self._make() and not (self.lock.exists() or self.provenance.exists()) and any(self.path.iterdir()):
            raise InputError(
                f"{self} is not empty and holds no run. Choose another --out, so that nothing is overwritten."
            )
        try:
            file = os.open(self.lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"{self} cannot be written: {error.strerror}. Allow writing there, copy it, or choose another --out."
            ) from None
        try:
            self._acquire(file)
            with beating(self.lock, file), self._without_damaged_result():
                yield
        except Displaced:
            raise RunError(
                f"The run in {self} was taken over ({self.holder.name or 'by another process'}), so this command has "
                "stopped. Its evaluations are kept."
            ) from None
        finally:
            os.close(file)

    @contextmanager
    def _without_damaged_result(self) -> Iterator[None]:
        """The writer sees no result, and replays one. If it does not get that far, the damage stays in view."""
        try:
            read_json(self.result)
        except DamagedResult:
            self.result.replace(self.damaged_result)
        try:
            yield
        finally:
            with suppress(OSError):
                self.damaged_result.unlink() if self.result.exists() else self.damaged_result.replace(self.result)

    def _acquire(self, file: int) -> None:
        for _ in range(10):  # `is_live` holds the lock for a moment
            if (is_free := try_lock(file, fcntl.LOCK_EX)) is not False:
                break
            time.sleep(0.05)
        going = f"The run in {self} is still going ({self.holder.name or 'another process'})."
        if is_free is False:
            raise InputError(f"{going} Wait for it, or stop it first.")
        if (silence := self._silence(is_free)) < SILENT_SECONDS:
            raise InputError(
                f"{going} Wait for it, or stop it first. It was last heard from {max(silence, 0):.0f} s ago, and "
                f"counts as killed after {SILENT_SECONDS} s of silence."
            )
