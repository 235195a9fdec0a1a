"""Time limits that leave out the time spent suspended, as by Ctrl-Z or `scontrol suspend`.

No clock of the system does, so time is counted in short steps, and a step that took far too long counts as a short one.
Run as a script, this is the process that times a worker. It imports little, as each worker with a limit has one.
"""

import os
import select
import signal
import struct
import sys
import time
from collections.abc import Callable

STEP = 0.1  # seconds
LONGEST_STEP = 0.25
GRACE = 2.0  # for a worker to write its stack, before it is killed

ALARM = signal.SIGVTALRM  # it ends a process without a core dump, and models have no use for it
ORDER = struct.Struct("d")  # a limit in seconds, or one of these:
CANCEL, PAUSE, RESUME = -1.0, -2.0, -3.0


def time_left(seconds: float, wait: Callable[[float], object], is_stopped: Callable[[], bool] = bool) -> float:
    """Wait until `wait(step)` is true. Returns what is then left of the seconds, and 0 if they ran out."""
    while seconds > 0:
        began = time.monotonic()
        is_over = wait(min(seconds, STEP))
        spent = min(time.monotonic() - began, LONGEST_STEP)
        if is_over:
            return max(seconds - spent, 1e-3)
        seconds -= 0.0 if is_stopped() else spent
    return 0.0


def _is_stopped(pid: int) -> bool:
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            return file.read().rpartition(b")")[2].split()[0] == b"T"
    except (OSError, IndexError):  # only Linux says
        return False


def _time_worker(pid: int) -> None:
    """Orders come on standard input, which closes when the worker ends. Standard output is the worker's report."""

    def has_order(seconds: float) -> object:
        return select.select([0], [], [], seconds)[0]

    left, is_running = 0.0, False
    while True:
        if is_running and not (left := time_left(left, has_order, lambda: _is_stopped(pid))):
            break
        if not (data := os.read(0, ORDER.size)):
            return
        (order,) = ORDER.unpack(data)
        left, is_running = (order if order > 0 else left), order > 0 or order == RESUME
    try:
        os.write(1, b"Timeout\n")
    finally:  # the disk may be full
        os.kill(pid, ALARM)
        if time_left(GRACE, lambda step: has_order(step) and not os.read(0, 4096)) == 0:
            os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if not os.fork():  # it must be no child of the worker, whose model may wait for all of its own
        _time_worker(int(sys.argv[1]))
