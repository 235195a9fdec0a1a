"""Tidies up after a driver that was killed outright: cleanup.py FOLDER DRIVER_PID, until its input closes.

The kernel ends Ray's servers with the driver, but the raylet's agents would stay for a minute, and its folder for ever.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path


def children(pid: str) -> list[str]:
    found = []
    for listing in Path("/proc", pid, "task").glob("*/children"):
        with suppress(OSError):
            found += listing.read_text().split()
    return found


def is_our_raylet(pid: str, folder: str) -> bool:
    with suppress(OSError):
        program, _, flags = Path("/proc", pid, "cmdline").read_bytes().partition(b"\0")
        return program.endswith(b"/raylet") and os.fsencode(folder) in flags
    return False


def started(pid: str) -> str | None:
    """When a process began. It tells the process from a later one with the same id, on builds with no pidfd too."""
    with suppress(OSError):
        return Path("/proc", pid, "stat").read_text(errors="replace").rpartition(")")[2].split()[19]
    return None


def main(folder: str, driver: str) -> None:
    raylets = [pid for pid in children(driver) if is_our_raylet(pid, folder)]
    agents = {pid: started(pid) for raylet in raylets for pid in children(raylet)}
    link = Path(folder, "r")  # it leads into TMPDIR, if that is too long for Ray's sockets
    folders = [Path(folder), *([link.readlink().parent] if link.is_symlink() else [])]
    sys.stdin.read()
    for pid, began in agents.items():
        if began is not None and started(pid) == began:
            with suppress(OSError):
                os.kill(int(pid), signal.SIGKILL)
    for each in folders:
        shutil.rmtree(each, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
