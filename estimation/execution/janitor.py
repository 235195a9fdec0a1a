"""Tidies up after a driver that was killed outright: janitor.py FOLDER RAYLET_PID, until its input closes.

The kernel ends Ray's servers with the driver, but the raylet's agents would stay for a minute, and its folder for ever.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path


def main(folder: str, raylet: str) -> None:
    agents = []  # held by descriptor, so that a process id that is used again cannot be mistaken for one
    for children in Path("/proc", raylet, "task").glob("*/children"):
        with suppress(OSError):
            agents += [os.pidfd_open(int(pid)) for pid in children.read_text().split()]
    sys.stdin.read()
    for agent in agents:
        with suppress(OSError):
            signal.pidfd_send_signal(agent, signal.SIGKILL)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
