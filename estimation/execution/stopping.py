"""Turns the signals that ask a run to stop into KeyboardInterrupt, and sees that no model swallows it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)

_asked: list[str] = []


def check_stop() -> None:
    """A model can catch the interrupt, and numba turns it into a SystemError. What it returns then is no evaluation."""
    if _asked:
        raise KeyboardInterrupt(_asked[0])


def _stop(number: int, _: Any) -> None:
    _asked.append(signal.Signals(number).name)
    check_stop()


@contextmanager
def stoppable() -> Iterator[None]:
    try:
        with _handling(_stop):
            yield
    finally:
        _asked.clear()


def undisturbed() -> AbstractContextManager[None]:
    """For shutting workers down and saving, which a second Ctrl-C must not cut short."""
    return _handling(lambda *_: None)


@contextmanager
def _handling(handler: Callable[[int, Any], None]) -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                before = signal.signal(number, handler)
                stack.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
        yield
