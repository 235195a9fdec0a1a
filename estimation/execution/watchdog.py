"""Ends a worker whose model runs past its time limit, even inside jitted code that holds the interpreter lock."""

import faulthandler
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import IO, Any


class Watchdog:
    """Before it ends the process, it writes 'Timeout' and the model's stack to `report`. Without one it does nothing.

    The clock stops while numba compiles: every new worker compiles, so a short limit would otherwise end them all.
    """

    def __init__(self, report: IO[bytes] | None = None) -> None:
        self._report = report
        self._left: float | None = None
        self._since = 0.0
        self._compiling = 0
        self._listening = False

    def limit(self, seconds: float | None) -> AbstractContextManager[None]:
        return nullcontext() if seconds is None or self._report is None else self._running(seconds)

    @contextmanager
    def _running(self, seconds: float) -> Iterator[None]:
        if not self._listening and "numba" in sys.modules:
            self._listen_to_numba()
        self._left = seconds
        self._arm()
        try:
            yield
        finally:
            self._left = None
            faulthandler.cancel_dump_traceback_later()

    def _arm(self) -> None:
        if self._left is not None and self._report is not None:
            self._since = time.monotonic()
            faulthandler.dump_traceback_later(max(self._left, 1e-3), exit=True, file=self._report)

    def _pause(self, _: Any) -> None:
        self._compiling += 1
        if self._compiling == 1 and self._left is not None:
            faulthandler.cancel_dump_traceback_later()
            self._left -= time.monotonic() - self._since

    def _resume(self, _: Any) -> None:
        self._compiling -= 1
        if self._compiling == 0:
            self._arm()

    def _listen_to_numba(self) -> None:
        from numba.core import event

        methods = {"on_start": self._pause, "on_end": self._resume}
        event.register("numba:compiler_lock", type("Stopwatch", (event.Listener,), methods)())
        self._listening = True
