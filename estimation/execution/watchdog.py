"""Ends a worker whose model runs past its time limit, even inside jitted code that holds the interpreter lock."""

import faulthandler
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import IO, Any

from estimation.model import stopwatch


class Watchdog:
    """Before it ends the process, it writes 'Timeout' and the model's stack to `report`. Without one it does nothing.

    The clock stops while numba compiles: every new worker compiles, so a short limit would otherwise end them all.
    It is kept by another process, since a timer in this one would count the time spent suspended.
    """

    def __init__(self, report: IO[bytes] | None = None) -> None:
        self._report = report
        self._orders: int | None = None  # a pipe to that process
        self._timed: int | None = None  # this process's id while a limit is in force; what it forks has another
        self._compiling = 0
        self._listening = False

    def limit(self, seconds: float | None) -> AbstractContextManager[None]:
        return nullcontext() if seconds is None or self._report is None else self._running(seconds)

    @contextmanager
    def _running(self, seconds: float) -> Iterator[None]:
        if not self._listening and "numba" in sys.modules:
            self._listen_to_numba()
        self._timed = os.getpid()
        self._order(seconds)
        try:
            yield
        finally:
            self._order(stopwatch.CANCEL)
            self._timed = None

    def _order(self, order: float) -> None:
        if self._timed != os.getpid():
            return
        if self._orders is None:
            self._orders = self._start()
        try:
            os.write(self._orders, stopwatch.ORDER.pack(order))
        except BrokenPipeError:  # someone killed it, and the next order starts another
            os.close(self._orders)
            self._orders = None
            if order > 0:
                self._order(order)

    def _start(self) -> int:
        assert self._report is not None
        faulthandler.register(stopwatch.ALARM, self._report, all_threads=True, chain=True)
        theirs, ours = os.pipe()
        with open(theirs, "rb") as orders:
            words = [sys.executable, "-I", "-S", stopwatch.__file__, str(os.getpid())]
            subprocess.run(words, stdin=orders, stdout=self._report, check=True)
        return ours

    def _pause(self, _: Any) -> None:
        self._compiling += 1
        if self._compiling == 1:
            self._order(stopwatch.PAUSE)

    def _resume(self, _: Any) -> None:
        self._compiling -= 1
        if self._compiling == 0:
            self._order(stopwatch.RESUME)

    def _listen_to_numba(self) -> None:
        from numba.core import event

        methods = {"on_start": self._pause, "on_end": self._resume}
        event.register("numba:compiler_lock", type("Stopwatch", (event.Listener,), methods)())
        self._listening = True
