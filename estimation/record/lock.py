"""The file that names a run's one writer.

The kernel's lock on it is the whole truth only on one machine. On GPFS, default BeeGFS and Lustre with `localflock`, a
lock succeeds although another node holds it. So the holder also writes the time into the file, again and again, and
empties it at the end.
"""

import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

BEAT_SECONDS = 5.0
SILENT_SECONDS = 120  # a holder whose lock cannot be seen from here, and that was silent for this long, is dead


@dataclass(frozen=True)
class Holder:
    name: str = ""  # "process 7 on n1", or nothing once the lock has been given up
    attempt: str = ""  # of the Slurm job that it is in, as in "1234.0"
    beat: float = 0.0

    @classmethod
    def this_process(cls) -> "Holder":
        job = os.environ.get("SLURM_JOB_ID")
        attempt = f"{job}.{os.environ.get('SLURM_RESTART_COUNT', 0)}" if job else ""
        return cls(f"process {os.getpid()} on {socket.gethostname()}", attempt, time.time())

    @classmethod
    def read(cls, path: Path) -> "Holder":
        try:
            name, attempt, beat, *_ = (path.read_text("utf-8", "replace") + "\n\n").split("\n")
        except OSError:
            return cls()
        return cls(name.strip()[:100], attempt, float(beat) if beat.isdecimal() else 0.0)

    @property
    def job(self) -> str:
        return self.attempt.partition(".")[0]

    @property
    def is_elsewhere(self) -> bool:
        return self.name.partition(" on ")[2] != socket.gethostname()

    @property
    def was_requeued(self) -> bool:
        """Whether we are a later attempt of its Slurm job, which has therefore ended it."""
        ours = self.this_process()
        return bool(self.job) and self.job == ours.job and self.attempt != ours.attempt


class Displaced(Exception):
    """Another process has taken a lock that this one held."""


def try_lock(file: int, kind: int) -> bool | None:
    """Whether the kernel gave the lock. None where files cannot be locked, as on some cluster file systems."""
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


_displaced: set[Path] = set()


def check_still_held(path: Path) -> None:
    """A holder that was suspended for long, or that began in the same instant as another, must give way."""
    if path in _displaced:
        raise Displaced


@contextmanager
def beating(path: Path, file: int) -> Iterator[None]:
    """Sign the open lock file for as long as the block lasts."""
    name, done = Holder.this_process().name, threading.Event()

    def sign() -> None:
        holder = Holder.this_process()
        os.pwrite(file, f"{name}\n{holder.attempt}\n{holder.beat:.0f}\n".encode(), 0)

    def is_ours() -> bool:
        holder = Holder.read(path)  # by its path, since a network file system looks for changes when a file is opened
        return holder.name == name or not holder.name or not holder.is_elsewhere

    def beat() -> None:
        while not done.wait(BEAT_SECONDS):
            if not is_ours():
                _displaced.add(path)
                return
            with suppress(OSError):  # a full disk is for the journal to report
                sign()
                os.fsync(file)

    os.ftruncate(file, 0)
    sign()
    heart = threading.Thread(target=beat, name="heartbeat", daemon=True)
    with suppress(RuntimeError):  # no thread may start, and progress.json is then the only sign of life
        heart.start()
    try:
        yield
    finally:
        done.set()
        if heart.is_alive():
            heart.join()
        _displaced.discard(path)
        if is_ours():
            with suppress(OSError):
                os.ftruncate(file, 0)
