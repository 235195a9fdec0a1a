"""Processes beside the driver that do the thinking of a large sweep's cells, so that it is free to feed the workers.

A deputy is a fork of the driver, so it has every task that had not begun, and none needs pickling. In the scheduler a
stand-in passes the task's requests and their answers to and fro. The driver's own copy of the task stays unstarted. So
if anything goes wrong in a deputy, the driver runs that task itself: the journal answers what was done, and a true
error comes up again where it can be reported.
"""

import gc
import io
import os
import pickle
import select
import signal
import time
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

import cloudpickle

from estimation.execution.forks import forks_tied
from estimation.execution.stopping import STOP_SIGNALS
from estimation.execution.tasks import Ask, Fork, Halted, Task
from estimation.model.evaluation import Setup

WORKERS_EACH, MOST = 32, 8  # workers for each deputy, and deputies
BUSY = 100  # evaluations a second. The driver keeps up with fewer by itself
AT_ONCE = 16  # steps in one message
SILENT_SECONDS = 300.0  # a fork of a process with threads can hang on a lock that another thread held

Path = tuple[str, ...]  # a task's key in the fork, and then those in its own forks
Step = tuple[Path, str, Any]  # a task, what to do ("send", "evaluated", "join" or "throw"), and with what
Reply = tuple[str, Any]  # what it did ("request", "fork", "return", "halted" or "lost"), and with what

LOST: Reply = ("lost", None)


@dataclass(frozen=True)
class Thought:
    """A stand-in's request, answered with a `Reply`. Without a `step`, it says that its task begins again."""

    deputy: "Deputy"
    step: Step | None


class Deputy:
    """One process. It has at most one message at a time, so neither side can block the other."""

    def __init__(self, tasks: Mapping[str, Task[Any]]) -> None:
        self._line, theirs = Pipe()
        self._setups: dict[int, Setup] = {}
        self._sent_at = 0.0
        with theirs, forks_tied(), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of threads, none of whose work a deputy touches
            self._process = os.fork()
            if not self._process:
                _serve(theirs, tasks)

    def send(self, steps: list[Step]) -> None:
        self._sent_at = time.monotonic()
        self._line.send_bytes(pickle.dumps(steps, pickle.HIGHEST_PROTOCOL))

    def receive(self) -> list[Reply] | None:
        """None while it thinks."""
        (ready := select.poll()).register(self._line, select.POLLIN)
        if not ready.poll(0):
            if time.monotonic() - self._sent_at > SILENT_SECONDS:
                raise TimeoutError
            return None
        replies: list[Reply] = _Unpickler(self._line.recv_bytes(), self._setups).load()
        return replies

    def close(self) -> None:
        if not self._line.closed:
            self._line.close()
            with suppress(OSError):
                os.kill(self._process, signal.SIGKILL)
                os.waitpid(self._process, 0)


class Deputies:
    """Those of one fork. More are made as the pool grows."""

    def __init__(
        self, tasks: Mapping[str, Task[Any]], most: int, new: Callable[[Mapping[str, Task[Any]]], Deputy]
    ) -> None:
        self._tasks, self._most, self._new = tasks, min(most, MOST), new
        self._waiting: dict[Deputy, deque[tuple[Hashable, Step]]] = {}
        self._sent: dict[Deputy, list[Hashable]] = {}
        self._given = 0
        self.thinking = 0  # steps that have no reply yet

    def task(self, key: str, workers: int, seconds_each: float | None) -> Task[Any]:
        """The task itself, or a stand-in for it if there are enough workers to need one."""
        is_busy = seconds_each is None or workers > BUSY * seconds_each
        if is_busy and len(self._waiting) < min(workers // WORKERS_EACH, self._most):
            try:
                self._waiting[self._new(self._tasks)] = deque()
            except OSError:  # there is no room for another process
                self._most = 0
        if not self._waiting:
            return self._tasks[key]
        self._given += 1
        return _or_here(list(self._waiting)[self._given % len(self._waiting)], key, self._tasks[key])

    def post(self, asker: Hashable, deputy: Deputy, step: Step) -> bool:
        """False if that deputy is gone."""
        if deputy in self._waiting:
            self._waiting[deputy].append((asker, step))
            self.thinking += 1
        return deputy in self._waiting

    def exchange(self) -> list[tuple[Any, Reply]]:
        """Gives work to those that are idle, and returns the replies that have come, each with its asker."""
        done: list[tuple[Any, Reply]] = []
        for deputy, waiting in list(self._waiting.items()):
            try:
                if deputy in self._sent and (replies := deputy.receive()) is not None:
                    done += zip(self._sent.pop(deputy), replies, strict=True)
                if waiting and deputy not in self._sent:
                    taken = [waiting.popleft() for _ in range(min(len(waiting), AT_ONCE))]
                    self._sent[deputy] = [asker for asker, _ in taken]
                    deputy.send([step for _, step in taken])
            except Exception:  # it died, hung, or sent what cannot be read here
                deputy.close()
                askers = [*self._sent.pop(deputy, ()), *(asker for asker, _ in self._waiting.pop(deputy))]
                done, self._most = done + [(asker, LOST) for asker in askers], 0
        self.thinking -= len(done)
        return done

    def close(self) -> None:
        while self._waiting:
            self._waiting.popitem()[0].close()


def _or_here(deputy: Deputy, key: str, own: Task[Any]) -> Any:
    kind, value = yield from _stand_in(deputy, (key,))
    if kind == "return":
        return value
    yield Thought(deputy, None)
    return (yield from own)


def _stand_in(deputy: Deputy, path: Path) -> Any:
    """Returns the last `Reply`."""
    step: Step = (path, "send", None)
    while True:
        kind, value = reply = yield Thought(deputy, step)
        if kind == "halted":
            raise Halted(value)
        if kind in ("return", "lost"):
            return reply
        try:
            if kind == "fork":
                ends = yield Fork({key: _stand_in(deputy, (*path, key)) for key in value})
                if LOST in ends.values():
                    return LOST
                step = (path, "join", None)
            elif isinstance(value, Ask):
                step = (path, "evaluated", [evaluation for _, evaluation in (yield value)])
            else:
                step = (path, "send", (yield value))
        except Halted as refusal:
            step = (path, "throw", refusal.halt)


class _Thinker:
    """The deputy's own side. What the tasks of a task's own forks return stays here."""

    def __init__(self, tasks: Mapping[str, Task[Any]]) -> None:
        self._tasks: dict[Path, Task[Any]] = {(key,): task for key, task in tasks.items()}
        self._requests: dict[Path, Any] = {}
        self._returned: dict[Path, Any] = {}
        self._setups: dict[tuple[str, frozenset[str]], int] = {}

    def take(self, path: Path, kind: str, value: Any) -> Reply:
        task, request = self._tasks[path], self._requests.pop(path, None)
        if kind == "join":
            value = {key: self._returned.pop((*path, key)) for key in request.tasks}
        elif kind == "evaluated":
            value = list(zip(request.points, value, strict=True))
        try:
            self._requests[path] = request = task.throw(Halted(value)) if kind == "throw" else task.send(value)
        except StopIteration as stop:
            if len(path) == 1:
                return "return", stop.value
            self._returned[path] = stop.value
            return "return", None
        except Halted as refusal:
            return "halted", refusal.halt
        except Exception:
            return LOST
        if not isinstance(request, Fork):
            return "request", request
        self._tasks |= {(*path, key): child for key, child in request.tasks.items()}
        return "fork", list(request.tasks)

    def pickled(self, replies: list[Reply]) -> bytes:
        pickler = pickle.Pickler(data := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
        pickler.dispatch_table = {Setup: self._reduced}
        pickler.dump(replies)
        return data.getvalue()

    def _reduced(self, setup: Setup) -> Any:
        """A setup's options may be large, so it is sent once and then by its number."""
        is_new = (name := (setup.key, setup.needed)) not in self._setups
        return _setup, (self._setups.setdefault(name, len(self._setups)), cloudpickle.dumps(setup) if is_new else b"")


def _setup(number: int, pickled: bytes) -> NoReturn:
    """Only a name in a pickle. `_Unpickler` puts its own function in its place."""
    raise pickle.UnpicklingError


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, setups: dict[int, Setup]) -> None:
        super().__init__(io.BytesIO(data))
        self._setups = setups

    def find_class(self, module: str, name: str) -> Any:
        return self._setup if (module, name) == (__name__, "_setup") else super().find_class(module, name)

    def _setup(self, number: int, pickled: bytes) -> Setup:
        if pickled:
            self._setups[number] = pickle.loads(pickled)
        return self._setups[number]


def _serve(line: Connection, tasks: Mapping[str, Task[Any]]) -> NoReturn:
    """It ends with the driver, and must let go of the run's lock and leave Ray's objects alone."""
    try:
        gc.freeze()
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        os.closerange(3, line.fileno())
        os.closerange(line.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        thinker = _Thinker(tasks)
        while True:
            line.send_bytes(thinker.pickled([thinker.take(*step) for step in pickle.loads(line.recv_bytes())]))
    finally:
        os._exit(0)
