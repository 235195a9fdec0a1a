"""A worker in a child process, without Ray. `smm check` calls the model there, so that it may hang or crash."""

import multiprocessing
import os
import re
import resource
import signal
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from estimation.errors import RunError
from estimation.execution.calls import failure
from estimation.execution.cleanup import children
from estimation.execution.pool import Models
from estimation.execution.shipment import Shipment, pickled
from estimation.execution.worker import Worker, examine
from estimation.model.evaluation import Evaluation, Point
from estimation.model.file_watch import OUTPUT
from estimation.model.stopwatch import time_left


class Probe:
    """The process starts when it is first needed, and again after a death. Compiled code is cached in `scratch`."""

    def __init__(self, models: Models, scratch: str) -> None:
        self._models, self._scratch = models, scratch
        self._process: Any = None
        self.peak_memory = 0  # bytes
        self.start_seconds = 0.0
        self.files_read: set[tuple[str, str]] = set()  # a model's role, and a path from its folder
        self.was_first_call = False  # of its process, and so with any compiling

    def _start(self) -> None:
        began, context = time.monotonic(), multiprocessing.get_context("spawn")
        shipments = {role: (Shipment.pack(source), limits) for role, (source, limits) in self._models.items()}
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, shipments, self._scratch))
        self._process.start()
        theirs.close()
        try:
            self._folder, complaint = self._pipe.recv()
        except EOFError:
            complaint = "A worker died while it loaded the model. `smm evaluate` loads it here, and may show why."
        if complaint:
            raise RunError(complaint)
        self.start_seconds = time.monotonic() - began

    def evaluate(self, point: Point, patience: float | None) -> Evaluation:
        """`patience` is in seconds. None waits until the spec's own time limit, if it has one."""
        self.was_first_call = self._process is None
        if self._process is None:
            self._start()
        with suppress(EOFError, OSError):
            self._pipe.send(({point.setup.key: pickled(point.setup, "The options")}, point.key[:2]))
            if patience is not None and not time_left(patience, self._pipe.poll):
                self.close()
                return failure("timeout", f"The check gave up on this point after {patience:.0f} s.", patience)
            reply, memory = self._pipe.recv()
            self.files_read.update((role, path) for role, path, sha256 in reply.data_files if sha256 != OUTPUT)
            self.peak_memory = max(self.peak_memory, memory)
            return reply.evaluations[0]
        self.close()
        _, limits = self._models[point.setup.model]
        return examine(self._folder).verdict(limits)

    def close(self) -> None:
        if self._process is not None:
            process, self._process = self._process, None
            self._pipe.close()
            if process.pid is not None:
                process.kill()
                process.join()


def _serve(pipe: Connection, shipments: Any, scratch: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends this process
    os.environ["SMM_CACHE_DIR"] = scratch  # empty at first, so that the time to compile is a new machine's
    worker = Worker()
    pipe.send(worker.start(shipments, time.time(), scratch))
    with suppress(EOFError):
        while True:
            setups, point = pipe.recv()
            pipe.send((worker.evaluate(setups, [point]), _peak_memory()))


def _peak_memory() -> int:
    """Bytes: this process at its largest, and the largest program that it ran or that is still up."""
    unit = 1 if sys.platform == "darwin" else 1024
    own, ended = (resource.getrusage(who).ru_maxrss * unit for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    with suppress(OSError):  # Linux's getrusage starts from the size of the parent
        own = _largest_size("self")
    for pid in children(str(os.getpid())):
        with suppress(OSError):
            ended = max(ended, _largest_size(pid))
    return own + ended


def _largest_size(process: str) -> int:
    sizes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc", process, "status").read_text())
    return 1024 * int(sizes[0]) if sizes else 0
