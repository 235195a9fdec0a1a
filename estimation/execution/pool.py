"""What the scheduler needs from a pool of workers, and the pool that stays in this process."""

import io
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from typing import Protocol

from estimation.execution.forks import forks_tied
from estimation.execution.loaded_models import LoadedModels, Reply
from estimation.execution.printing import flush_output
from estimation.execution.threads import thread_limit
from estimation.model.evaluation import Evaluation, Limits, Point
from estimation.model.source import ModelSource

Models = Mapping[str, tuple[ModelSource, Limits]]

DEAD = 0  # the number of every worker that died, so that timeouts and crashes too can make a streak


@dataclass
class BatchResult:
    """What came of one batch. Its points that are not in `finished` must be sent again."""

    sent: list[Point]
    finished: list[tuple[Point, Evaluation]]
    reply: Reply = field(default_factory=Reply)
    worker: int = DEAD


class Pool(Protocol):
    call_seconds: float  # what handing over a batch and getting it back costs

    @property
    def size(self) -> int:
        """Workers that are up."""

    @property
    def busy(self) -> int:
        """Workers that are evaluating."""

    @property
    def idle(self) -> int:
        """Batches that may be submitted now."""

    def submit(self, points: list[Point]) -> None: ...

    def submit_series(self, points: list[Point], to_new_worker: bool) -> None:
        """A batch that is not cut short when it takes long."""

    def replace(self, worker: int) -> None:
        """Give this worker no more points, and start another."""

    def collect(self, timeout: float, waiting: int) -> list[BatchResult]:
        """Wait until something finishes, or for `timeout`. `waiting` points have no worker yet."""

    def close(self) -> None: ...


class InProcessPool:
    """One worker, this process, so that a debugger can follow the model. Time limits are not enforced."""

    NUMBER = 1
    size, call_seconds = 1, 0.0003

    def __init__(self, models: Models, capture: bool = True) -> None:
        self._models = LoadedModels(models, time.time())
        self._threads = max(limits.cpus for _, limits in models.values())
        self._batch: list[Point] = []
        self._is_series = False
        self._stack = ExitStack()
        self._output = self._stack.enter_context(tempfile.TemporaryFile(buffering=0)) if capture else None  # noqa: SIM115

    @property
    def busy(self) -> int:
        return int(bool(self._batch))

    @property
    def idle(self) -> int:
        return 1 - self.busy

    def submit(self, points: list[Point]) -> None:
        self._batch, self._is_series = points, False

    def submit_series(self, points: list[Point], to_new_worker: bool) -> None:
        self._batch, self._is_series = points, True
        if to_new_worker:
            self.replace(self.NUMBER)

    def replace(self, worker: int) -> None:
        """As far as that can be done without a new process."""
        self._models.reset()

    def collect(self, timeout: float, waiting: int) -> list[BatchResult]:
        points, self._batch = self._batch, []
        if not points:
            time.sleep(timeout)
            return []
        with ExitStack() as stack:
            stack.enter_context(forks_tied())
            if self._threads > 1:  # the whole run is already held to one
                stack.enter_context(thread_limit(self._threads))
            printed = stack.enter_context(self._capturing()) if self._output else io.StringIO()
            reply = self._models.evaluate(points, is_series=self._is_series)
        reply.printed = printed.getvalue()
        return [BatchResult(points, list(zip(points, reply.evaluations, strict=False)), reply, self.NUMBER)]

    @contextmanager
    def _capturing(self) -> Iterator[io.StringIO]:
        """Collect what the model prints, from Python or from compiled code. A breakpoint gets the terminal back."""
        assert self._output is not None
        printed, hook, saved = io.StringIO(), sys.breakpointhook, os.dup(1)

        def restore() -> None:
            os.dup2(saved, 1)
            sys.breakpointhook = hook

        with ExitStack() as streams:

            def at_breakpoint(*_: object, **__: object) -> None:
                import pdb

                streams.close()
                self._output = None
                pdb.Pdb().set_trace(sys._getframe(1))

            output = self._output
            streams.callback(os.close, saved)
            streams.callback(restore)
            if sys.gettrace() is None:
                flush_output()
                os.dup2(output.fileno(), 1)
                # A real file, as on a worker: a model may hand it to a program, or keep it in a logger.
                stream = open(1, "w", 1, "utf-8", "backslashreplace", closefd=False)  # noqa: SIM115
                streams.enter_context(redirect_stdout(stream))
                streams.enter_context(redirect_stderr(stream))
                streams.callback(flush_output)
                sys.breakpointhook = at_breakpoint
            yield printed
        if output.tell():
            output.seek(0)
            printed.write(output.read().decode(errors="replace"))
            output.seek(0)
            output.truncate()

    def close(self) -> None:
        with self._stack:
            self._models.reset()
