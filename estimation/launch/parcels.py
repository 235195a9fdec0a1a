"""What travels to a cluster that shares no files with us, and what comes back."""

import base64
import hashlib
import io
import re
import shutil
import tarfile
import zipfile
from contextlib import suppress
from importlib.metadata import requires, version
from pathlib import Path, PurePosixPath
from typing import IO

from estimation.errors import InputError, RunError
from estimation.launch import courier
from estimation.launch.launcher import PREFIX
from estimation.problem.fingerprint import OUR_PACKAGE
from estimation.record.directory import RunDirectory
from estimation.record.files import replacing

LARGEST_UPLOAD = 100 * 2**20  # Ray's dashboard takes no more


def requirements() -> list[str]:
    """What a node needs besides Ray, at the versions that are here. MLflow is written to from this side."""
    names = [re.split(r"[^\w.-]", line)[0] for line in requires("smm-cluster") or () if "extra ==" not in line]
    return [f"{name}=={version(name)}" for name in names if name not in ("mlflow", "ray")]


def outbound(directory: RunDirectory | None) -> bytes:
    """A job's working directory: the courier and, with a run, that run and this package."""
    files = {"courier.py": Path(courier.__file__).read_bytes()}
    if directory is not None:
        files[courier.ARCHIVE] = _packed(directory)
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


def _packed(directory: RunDirectory) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz", compresslevel=6) as archive:
        for entry in sorted(directory.path.iterdir()):
            if not entry.name.startswith((PREFIX, ".")) and entry not in (directory.lock, directory.progress):
                archive.add(entry, entry.name, filter=_anonymous)
    return buffer.getvalue()


def _anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return None if member.name.endswith("__pycache__") else member


def read_part(log: str) -> tuple[int, bytes]:
    """How many parts there are, and the one that this log holds."""
    if found := re.search(rf"^{courier.MARK} (\d+) (\S+) (\S+)$", log, re.MULTILINE):
        if found[1] == "0":
            return 0, b""
        with suppress(ValueError):
            content = base64.b64decode(found[3])
            if hashlib.sha256(content).hexdigest() == found[2]:
                return int(found[1]), content
    raise RunError("The run's files arrived damaged. Fetch them again.")


def unpack(packed: IO[bytes], directory: RunDirectory) -> None:
    """Only plain files of the run are taken, and result.json last, so a run that has one has everything."""
    with tarfile.open(fileobj=packed) as archive:
        for member in sorted(archive, key=lambda member: member.name == directory.result.name):
            parts = PurePosixPath(member.name).parts
            is_ours = parts and parts[0] not in ("code", "lock") and not parts[0].startswith(("/", PREFIX))
            if member.isfile() and is_ours and ".." not in parts and (content := archive.extractfile(member)):
                with replacing(directory.path.joinpath(*parts)) as temporary, temporary.open("wb") as file:
                    shutil.copyfileobj(content, file)
