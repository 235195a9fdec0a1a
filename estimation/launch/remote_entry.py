"""Runs on a Ray cluster's head, as a job's entry point. It is sent by itself, so it uses the standard library alone.

remote_entry.py run FOLDER [FLAG...]     unpack the run into FOLDER and resume it there
remote_entry.py send FOLDER PART         print one part of FOLDER, packed: a job's log is the only way back
"""

import base64
import hashlib
import os
import sys
import tarfile
from contextlib import suppress
from pathlib import Path

ARCHIVE = "run.tar.gz"
MARK = "smm-part"
PART_BYTES = 32 * 2**20


def run(folder: Path, flags: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this is the cluster's Python, which no installer has checked)
        sys.exit(f"Error: {sys.executable} is older than Python 3.11. Name another with the config's key `python`.")
    arriving = folder.with_name(f".{folder.name}")  # half a run must never be fetched over the whole one
    arriving.mkdir(mode=0o700, parents=True)
    with tarfile.open(Path(__file__).with_name(ARCHIVE)) as archive:
        archive.extraction_filter = lambda member, _: member  # it is our own, and holds links to large files
        archive.extractall(arriving)
    arriving.rename(folder)
    os.execv(sys.executable, [sys.executable, "-m", "estimation", "resume", str(folder), *flags])


def send(folder: Path, part: int) -> None:
    """Part 0 packs the folder as it is now. The code is left out, since it came from the other side."""
    packed = folder.with_name(f"{folder.name}.tar.gz")
    if not folder.is_dir():
        print(MARK, 0, "-", "-")
        return
    if part == 0:
        # In this order, a result never arrives with a journal that is older than it.
        files = sorted(folder.rglob("*"), key=lambda path: path != folder / "result.json")
        with tarfile.open(packed, "w:gz", compresslevel=3) as archive:
            for path in files:
                name = path.relative_to(folder)
                if name.parts[0] not in ("code", "lock") and not path.name.startswith(".") and path.is_file():
                    with suppress(FileNotFoundError), path.open("rb") as file:
                        archive.addfile(archive.gettarinfo(arcname=str(name), fileobj=file), file)
    parts = -(-packed.stat().st_size // PART_BYTES)
    with packed.open("rb") as file:
        file.seek(part * PART_BYTES)
        content = file.read(PART_BYTES)
    print(MARK, parts, hashlib.sha256(content).hexdigest(), base64.b64encode(content).decode())
    if part == parts - 1:
        packed.unlink()


if __name__ == "__main__":
    command, where, *rest = sys.argv[1:]
    place = Path(where).expanduser().absolute()
    run(place, rest) if command == "run" else send(place, int(rest[0]))
