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


def main(folder: str, driver: str) -> None:
    agents = []  # held by descriptor, so that a process id that is used again cannot be mistaken for one
    for raylet in (pid for pid in children(driver) if is_our_raylet(pid, folder)):
        for pid in children(raylet):
            with suppress(OSError, AttributeError):  # some builds of Python have no such descriptors
                agents.append(os.pidfd_open(int(pid)))
    sys.stdin.read()
    for agent in agents:
        with suppress(OSError):
            signal.pidfd_send_signal(agent, signal.SIGKILL)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
