"""The run directory: where its files are, and who may write to it."""

import fcntl
import os
import re
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from glob import escape, glob
from itertools import count
from pathlib import Path
from typing import Any

from estimation.errors import InputError
from estimation.record.files import DamagedResult, read_json, shortest

RUNS = Path("runs")
SILENT_SECONDS = 120  # where files cannot be locked, a driver that wrote no progress for this long is taken as dead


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

    spec = property(lambda self: self.path / "spec.yaml")
    code = property(lambda self: self.path / "code")
    provenance = property(lambda self: self.path / "provenance.json")
    inputs = property(lambda self: self.path / "inputs.json")
    journal = property(lambda self: self.path / "journal.jsonl")
    model_log = property(lambda self: self.path / "model.log")
    trace = property(lambda self: self.path / "trace.jsonl")
    progress = property(lambda self: self.path / "progress.json")
    result = property(lambda self: self.path / "result.json")
    finished = property(lambda self: self.path / "finished.json")
    damaged_result = property(lambda self: self.path / "result.damaged")
    history = property(lambda self: self.path / "history.csv")
    sweep = property(lambda self: self.path / "sweep.csv")
    tables = property(lambda self: self.path / "tables")
    figures = property(lambda self: self.path / "figures")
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

    def is_live(self) -> bool:
        """Whether a driver is at work here."""
        try:
            with self.lock.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except OSError as error:
            return not isinstance(error, FileNotFoundError) and self._was_heard_from()
        return False

    def _was_heard_from(self) -> bool:
        progress = self.read_progress()
        return progress.get("state") == "running" and time.time() - progress["updated"] < SILENT_SECONDS

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the one writer. The kernel drops the lock when its holder dies, so none is ever stale."""
        if not self._make() and not (self.lock.exists() or self.provenance.exists()) and any(self.path.iterdir()):
            raise InputError(
                f"{self} is not empty and holds no run. Choose another --out, so that nothing is overwritten."
            )
        try:
            file = self.lock.open("a+")
        except OSError as error:
            raise InputError(
                f"{self} cannot be written: {error.strerror}. Allow writing there, copy it, or choose another --out."
            ) from None
        with file:
            if not self._acquire(file):
                holder = self.lock.read_text(errors="replace").strip()[:100] or "another process"
                raise InputError(f"The run in {self} is still going ({holder}). Wait for it, or stop it first.")
            file.truncate(0)
            print(f"process {os.getpid()} on {socket.gethostname()}", file=file, flush=True)
            with self._without_damaged_result():
                yield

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

    def _acquire(self, file: Any) -> bool:
        for _ in range(10):  # `is_live` holds the lock for a moment
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            except BlockingIOError:
                time.sleep(0.05)
            except OSError:  # some cluster file systems are mounted without locks
                return not self._was_heard_from()
        return False
