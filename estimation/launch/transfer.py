"""What travels to a cluster that shares no files with us, and what comes back."""

import base64
import hashlib
import io
import os
import re
import shutil
import tarfile
import time
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import requires, version
from pathlib import Path, PurePosixPath
from typing import IO

from estimation.errors import InputError, RunError
from estimation.launch import remote_entry
from estimation.launch.launcher import PREFIX, has_estimate
from estimation.model.fingerprint import OUR_PACKAGE
from estimation.record.directory import RunDirectory
from estimation.record.files import replacing

LARGEST_UPLOAD = 100 * 2**20  # Ray's dashboard takes no more


def libraries() -> list[str]:
    """What a node needs besides Ray. MLflow is written to from this side."""
    names = [re.split(r"[^\w.-]", line)[0] for line in requires("smm-cluster") or () if "extra ==" not in line]
    return [name for name in names if name not in ("mlflow", "ray")]


def requirements() -> list[str]:
    """Those libraries, at the versions that are here."""
    return [f"{name}=={version(name)}" for name in libraries()]


def outbound(directory: RunDirectory | None) -> bytes:
    """A job's working directory: remote_entry.py and, with a run, that run and this package."""
    files = {"remote_entry.py": Path(remote_entry.__file__).read_bytes()}
    if directory is not None:
        files[remote_entry.ARCHIVE] = packed(directory)
        for path in sorted(OUR_PACKAGE.rglob("*")):
            name = path.relative_to(OUR_PACKAGE)
            if path.is_file() and not {"__pycache__", "_bundled"} & set(name.parts):
                files[f"estimation/{name.as_posix()}"] = path.read_bytes()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for file, content in files.items():
            archive.writestr(zipfile.ZipInfo(file), content, zipfile.ZIP_DEFLATED)
    if buffer.tell() >= LARGEST_UPLOAD:
        raise InputError(
            f"The run in {directory} is {buffer.tell() / 2**20:.0f} MB when packed, and Ray takes "
            f"{LARGEST_UPLOAD // 2**20} MB. Put large data on storage that the nodes can read, and open it there."
        )
    return buffer.getvalue()


def packed(directory: RunDirectory, scripts: Mapping[str, str] = {}) -> bytes:
    """The run as a tar.gz, with `scripts` that only their owner may read."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz", compresslevel=6) as archive:
        for entry in sorted(directory.path.iterdir()):
            if not entry.name.startswith((PREFIX, ".")) and entry not in (directory.lock, directory.progress):
                archive.add(entry, entry.name, filter=_anonymous)
        for name, text in scripts.items():
            member, content = tarfile.TarInfo(name), os.fsencode(text)
            member.size, member.mode, member.mtime = len(content), 0o600, int(time.time())
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def _anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return None if member.name.endswith("__pycache__") else member


def read_part(log: str) -> tuple[int, bytes]:
    """How many parts there are, and the one that this log holds."""
    if found := re.search(rf"^{remote_entry.MARK} (\d+) (\S+) (\S+)$", log, re.MULTILINE):
        if found[1] == "0":
            return 0, b""
        with suppress(ValueError):
            content = base64.b64decode(found[3])
            if hashlib.sha256(content).hexdigest() == found[2]:
                return int(found[1]), content
    raise RunError("The run's files arrived damaged. Fetch them again.")


def unpack(arrived: IO[bytes], directory: RunDirectory) -> None:
    """Only plain files of the run are taken, and result.json last, so a run that has one has everything."""
    with tarfile.open(fileobj=arrived) as archive:
        files = {
            directory.path / member.name: content
            for member in archive
            if member.isfile() and _is_of_run(member.name) and (content := archive.extractfile(member))
        }
        if directory.journal in files and directory.journal.is_file():
            ours, theirs = _whole_lines(directory.journal.read_bytes()), _whole_lines(files[directory.journal].read())
            if theirs.startswith(ours):
                files[directory.journal] = io.BytesIO(theirs)
            elif (
                has_estimate(directory) or directory.finished.is_file()
            ):  # it was resumed here meanwhile, and to its end
                files = {directory.journal: _merged(theirs, ours)}
            else:
                files[directory.journal] = _merged(ours, theirs)
        for path in sorted(files, key=lambda path: path == directory.result):
            with replacing(path) as temporary, temporary.open("wb") as file:
                shutil.copyfileobj(files[path], file)
        if directory.result in files and directory.finished not in files:  # the job has completed an addition
            directory.finished.unlink(missing_ok=True)


def _is_of_run(name: str) -> bool:
    parts = PurePosixPath(name).parts
    return (
        bool(parts)
        and parts[0] not in ("code", "lock")
        and not parts[0].startswith(("/", PREFIX))
        and ".." not in parts
    )


def _whole_lines(journal: bytes) -> bytes:
    return journal[: journal.rfind(b"\n") + 1]


def _merged(first: bytes, last: bytes) -> IO[bytes]:
    """The records of two journals. Of two for one point a reader keeps the last, which goes with the result."""
    known = set(io.BytesIO(first))
    return io.BytesIO(first + b"".join(line for line in io.BytesIO(last) if line not in known))
