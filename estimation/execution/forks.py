"""Ends the processes that a model forks, as `multiprocessing` does, with the process that runs the model.

They inherit its open files. If they lived on, Ray would never see that a worker had died, and a killed run would keep
its lock.
"""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

PR_SET_PDEATHSIG = 1

_prctl = getattr(ctypes.CDLL(None), "prctl", None)  # only Linux has it
_threads: list[int | None] = []


@contextmanager
def forks_tied() -> Iterator[None]:
    """For the main thread's forks alone: the kernel ends a child with its thread, and another may be short-lived."""
    _threads.append(threading.main_thread().ident)
    try:
        yield
    finally:
        _threads.pop()


def _tie() -> None:
    if threading.get_ident() in _threads:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a pool ends its children by it; the run's handler is not theirs
        if _prctl is not None:
            _prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


os.register_at_fork(after_in_child=_tie)
