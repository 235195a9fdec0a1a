"""The process behind one Ray actor. It leaves files on its node, so that its death can be explained."""

import faulthandler
import fcntl
import os
import re
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import cloudpickle

from estimation.errors import InputError, RunError
from estimation.execution.calls import failure
from estimation.execution.forks import forks_tied
from estimation.execution.loaded_models import LoadedModels, Reply
from estimation.execution.printing import flush_output
from estimation.execution.shipment import FrozenSource, Shipment
from estimation.execution.states import SharedStates
from estimation.execution.threads import LIBRARY_VARIABLES, thread_limit
from estimation.execution.watchdog import Watchdog
from estimation.model.evaluation import Evaluation, Limits, Point, Setup
from estimation.model.fingerprint import OUR_PACKAGE
from estimation.model.program import tail

MOST_PRINTED = 2**16  # bytes of a model's output that one batch brings back
CALLERS = (f"{OUR_PACKAGE}/execution/", f"{OUR_PACKAGE}/model/python.py")  # our code that calls a model


@dataclass(frozen=True)
class CrashReport:
    """What a dead worker left."""

    index: int | None  # the point of its batch that it was evaluating, if any
    timed_out: bool
    fault: str  # the fatal signal's name, if it was one that a process brings on itself
    stack: str
    printed: str

    @property
    def is_explained(self) -> bool:
        """Otherwise the worker was killed, which may have been someone else's doing."""
        return self.timed_out or bool(self.fault)

    def verdict(self, limits: Limits, deaths: int = 1) -> Evaluation:
        """The evaluation of the point that it died at. `deaths` counts the workers that were killed there."""
        where = f" It was at:\n{self.stack}" if self.stack else ""
        if self.timed_out:
            limit = limits.timeout or 0.0
            return failure("timeout", f"The model was still running after {limit:g} s.{where}", limit)
        if self.fault:
            return failure("crashed", f"The model crashed: {self.fault}.{where}")
        often = f" {deaths} times" if deaths > 1 else ""
        cause = "It ran out of memory, or compiled code ended the process."
        last_words = f" Its last output:\n{self.printed[-1000:]}" if self.printed.strip() else ""
        return failure("crashed", f"The worker was killed at this point{often}. {cause}{last_words}")


class Worker:
    def __init__(self) -> None:
        self._stack = ExitStack()
        self._setups: dict[str, Setup] = {}

    def start(self, models: Mapping[str, tuple[Shipment, Limits]], began: float, temp: str) -> tuple[str, str]:
        """Load the models. Returns this worker's folder, and why it cannot work, if so."""
        threads = max(limits.cpus for _, limits in models.values())
        os.environ.update(dict.fromkeys(LIBRARY_VARIABLES, str(threads)))
        if "numba" not in sys.modules:
            os.environ["NUMBA_NUM_THREADS"] = str(threads)
        self._folder = folder = Path(tempfile.mkdtemp(prefix="smm-worker-", dir=temp if os.path.isdir(temp) else None))
        self._states = SharedStates(folder, folder.with_name(f"smm-states-{began.hex()}"))
        self._output = os.open(folder / "output", os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        self._index = os.open(folder / "index", os.O_RDWR | os.O_CREAT, 0o600)
        with suppress(OSError):  # held for life, so that `examine` can tell a lost connection from a death
            fcntl.lockf(self._index, fcntl.LOCK_EX)
        report = self._stack.enter_context((folder / "fault").open("wb"))
        for stream in (1, 2):
            os.dup2(self._output, stream)
        self._stack.enter_context(forks_tied())
        faulthandler.enable(report, all_threads=False)
        # Ray turns SIGTERM into SystemExit, which would look as if the model had called sys.exit.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        try:
            sources = {role: (shipment.unpack(folder / "code"), limits) for role, (shipment, limits) in models.items()}
            self._models = LoadedModels(sources, began, Watchdog(report), folder, self._states)
        except (InputError, RunError, ImportError) as error:
            return str(folder), f"A worker on {os.uname().nodename} could not load the model: {error}"
        self._frozen = {role: source for role, (source, _) in sources.items() if isinstance(source, FrozenSource)}
        self._stack.enter_context(thread_limit(threads))
        return str(folder), ""

    def evaluate(
        self, setups: dict[str, bytes], batch: list[tuple[str, tuple[float, ...]]], is_series: bool = False
    ) -> Reply:
        """`setups` are those of the batch that this worker has not been sent before."""
        self._setups.update({key: cloudpickle.loads(setup) for key, setup in setups.items()})
        points = [Point(self._setups[key], values) for key, values in batch]
        reply = self._models.evaluate(points, self._mark, is_series)
        self._mark(-1)
        reply.data_files = [
            (role, self._frozen[role].lasting(path) if role in self._frozen else path, sha256)
            for role, path, sha256 in reply.data_files
        ]
        flush_output()
        if os.fstat(self._output).st_size:
            reply = replace(reply, printed=tail(self._folder / "output", MOST_PRINTED))
            os.ftruncate(self._output, 0)
        return reply

    def _mark(self, index: int) -> None:
        os.pwrite(self._index, b"%-12d" % index, 0)

    def stop(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        self._states.close()


def _is_held(path: Path) -> bool:
    with path.open("r+b") as file:
        for _ in range(20):  # a dying process closes its connections and its files in no fixed order
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return False
            except (BlockingIOError, PermissionError):
                time.sleep(0.05)
            except OSError:  # a file system without locks
                return False
    return True


def examine(folder: str) -> CrashReport:
    """Read and remove a lost worker's files, on its node. If it is alive after all, no point is to blame."""
    files, index, fault, printed = Path(folder), -1, "", ""
    with suppress(OSError, ValueError):
        is_alive = _is_held(files / "index")
        fault, printed = tail(files / "fault", MOST_PRINTED), tail(files / "output", MOST_PRINTED)
        index = -1 if is_alive and not fault else int((files / "index").read_text())
    shutil.rmtree(files, ignore_errors=True)
    signal_name = re.search(r"Fatal Python error: (.*)", fault)
    # The main thread comes last. Its frames run from the innermost outwards, and the model's end where ours begin.
    frames = re.findall(r"  File .*", fault.rpartition("most recent call first")[2])
    ours = [i for i, frame in enumerate(frames) if any(caller in frame for caller in CALLERS)]
    stack = "\n".join(reversed(frames[: ours[0]])) if ours else ""
    return CrashReport(
        index if index >= 0 else None,
        fault.startswith("Timeout"),
        signal_name[1] if signal_name else "",
        stack,
        printed,
    )
