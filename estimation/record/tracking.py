"""Starts and ends the process that copies a run to MLflow. Whatever happens to that process, the run goes on."""

import os
import re
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from estimation.errors import InputError
from estimation.record.directory import RUNS, RunDirectory
from estimation.record.disk import is_folder_lost
from estimation.record.files import read_json

QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
# Unless the user chose otherwise. By default MLflow retries a dead server for minutes.
IMPATIENT = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "AWS_EC2_METADATA_DISABLED": "true",
}
SQLITE = "sqlite:///"


def tracking_uri(given: str | os.PathLike[str] | bool | None) -> str | None:
    """The store that the flag, the environment or the default names; None for `off`."""
    chosen = os.fspath(given) if isinstance(given, str | os.PathLike) else os.environ.get("MLFLOW_TRACKING_URI")
    if given is False or chosen == "off":
        return None
    chosen = chosen or f"{SQLITE}{RUNS / 'mlflow.db'}"
    if chosen.startswith(SQLITE):
        if chosen == f"{SQLITE}:memory:" or re.search(r"\?\w+=[^/]*$", chosen):
            raise InputError(
                f"'{chosen}' cannot be used for --tracking. Name an SQLite file, with no settings after it."
            )
        return SQLITE + os.path.abspath(os.path.expanduser(chosen.removeprefix(SQLITE)))
    if chosen.endswith((".db", ".sqlite")) and "://" not in chosen:
        return SQLITE + os.path.abspath(os.path.expanduser(chosen))
    if ("://" not in chosen or chosen.startswith("file:")) and not chosen.startswith("databricks"):
        raise InputError(
            f"'{chosen}' is not a store that MLflow accepts. For --tracking give `off`, a server such as "
            "http://HOST:5000, or a database such as sqlite:///mlflow.db."
        )
    return chosen


def tracking_of(directory: RunDirectory) -> str | None:
    """What a stored run was started with, as a value for --tracking. None, the default, if that store is gone."""
    stored: str = (read_json(directory.provenance) or {}).get("tracking", "off")
    database = database_file(stored)
    is_in_environment = without_secrets(os.environ.get("MLFLOW_TRACKING_URI", "")) == stored  # with its password
    return None if is_in_environment or (database and not database.parent.is_dir()) else stored


def without_secrets(uri: str) -> str:
    parts = urlsplit(uri)
    return uri if uri.startswith(SQLITE) else parts._replace(netloc=parts.netloc.rpartition("@")[2], query="").geturl()


def database_file(uri: str) -> Path | None:
    return Path(uri.removeprefix(SQLITE)) if uri.startswith(SQLITE) else None


def is_unsafe_here(uri: str) -> bool:
    """Whether other nodes may be writing the same SQLite file. Its locks do not hold on a cluster's file systems."""
    return database_file(uri) is not None and "SLURMD_NODENAME" in os.environ


class _MirrorProcess:
    def __init__(self, uri: str) -> None:
        self.uri, self.is_free = uri, True
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "estimation.record.mirror"],
                env=IMPATIENT | os.environ | QUIET | {"MLFLOW_TRACKING_URI": uri, "PYTHONPATH": _import_path()},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                bufsize=0,
                start_new_session=True,  # Ctrl-C is for the run; the mirror then records that it was stopped
            )
        except OSError:
            self._errors.close()
            raise

    def tell(self, line: str) -> None:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):  # `answer` says why
            self._process.stdin.write(f"{line}\n".encode())

    def answer(self, patience: float | None) -> str:
        assert self._process.stdout is not None
        reply = select.poll()
        reply.register(self._process.stdout)
        if not reply.poll(patience and 1000 * patience):
            return f"it did not answer in {patience:.0f} s"
        if line := self._process.stdout.readline():
            return line.decode(errors="replace").strip()
        self._errors.seek(0)
        return (
            self._errors.read().decode(errors="replace").strip().rpartition("\n")[2] or "the copying process was ended"
        )

    def close(self) -> None:
        with closing(self._errors), self._process:
            self._process.kill()


_shared: _MirrorProcess | None = None  # of the open `mirror_ready` block


@contextmanager
def mirror_ready(uri: str | None) -> Iterator[None]:
    """MLflow takes seconds to import. Begin now, and let one process serve the runs of this block in turn."""
    global _shared
    process = None
    if uri is not None and not is_unsafe_here(uri):
        with suppress(OSError):  # each run tries again, and says why it failed
            process = _MirrorProcess(uri)
    _shared = process
    try:
        yield
    finally:
        _shared = None
        if process:
            process.close()


class Tracker:
    """The mirror follows the run directory until `finish`, and then copies what is left."""

    def __init__(self, directory: RunDirectory, uri: str) -> None:
        self._directory, self._failure = directory, ""
        try:
            self._process = _shared if _shared and _shared.is_free and _shared.uri == uri else _MirrorProcess(uri)
        except OSError as error:
            limit = "; see `ulimit -u`" * isinstance(error, BlockingIOError)
            self._failure = f"the copying process could not start: {error.strerror}{limit}"
            return
        self._process.is_free = False
        self._process.tell(os.fsencode(directory.path).hex())

    def finish(self, patience: float | None) -> str:
        """Why MLflow is behind, or nothing if it has the whole run."""
        if self._failure:
            return self._failure
        process, reason = self._process, "the wait for it was interrupted"
        try:
            process.tell("")
            reason = process.answer(patience)
        finally:
            process.is_free = process is _shared and not reason
            if not process.is_free:
                process.close()
        if is_folder_lost(self._directory):  # that is the news, and resuming the run catches MLflow up
            return ""
        secret = urlsplit(process.uri).netloc.rpartition("@")[0]
        return (reason.replace(secret, "***") if secret else reason)[:300]


def _import_path() -> str:
    """On a cluster this package may have been shipped and not installed."""
    home = Path(__file__).resolve().parents[2]
    shipped = [] if home.name in ("site-packages", "dist-packages") else [str(home)]
    return os.pathsep.join(filter(None, [*shipped, os.environ.get("PYTHONPATH")]))
