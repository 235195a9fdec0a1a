"""Runs any number of tasks over one pool. It looks in the store before it evaluates.

A task is answered when all of its own points are in, in the order that it asked. So what a task sees never depends on
the workers, on timing or on other tasks, and running it again on a full store replays it. Failures reach the
store and the tasks only through a `FailureGuard`, whose tests run as tasks of their own. The one way in which time
reaches a task is a `Halt`, which is stored before the task hears of it.
"""

import math
import time
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Protocol, TypeVar

from estimation.execution.deputies import LOST, Deputies, Deputy, Thought
from estimation.execution.faults import FailureGuard, Finished, Verdict
from estimation.execution.loaded_models import Reply
from estimation.execution.pool import BatchResult, Pool
from estimation.execution.stopping import check_stop
from estimation.execution.tasks import Ask, Cause, Fork, Halt, Halted, Need, StoredOrigins, StoredPoints, Task, Where
from estimation.model.evaluation import Evaluation, Key, Point
from estimation.model.fingerprint import digest

T = TypeVar("T")

Origin = tuple[str, int] | None  # the search that asked for a point, and how many it had asked for before

BATCH_IN_CALLS = 80  # quick evaluations travel together, until they last this many times as long as the call
STEADY = 0.15  # evaluations whose times differ by less than this, in logarithms, can be shared out evenly
LARGEST_BATCH = 1000
TICK_SECONDS = 0.2
LOOK_SECONDS = 5e-6  # for each worker, between looks at the pool while tasks are ready: a look costs more in a big one
CONFER_SECONDS = 0.002  # the longest wait for the workers while deputies think
QUEUED_PER_WORKER = 4  # forked tasks start only while fewer batches wait, which bounds memory


class Store(Protocol):
    halts: dict[str, Halt]  # by the request that was refused

    def find(self, key: Key) -> Evaluation | None: ...

    def asked_by(self, search: str) -> dict[int, tuple[Key, Evaluation]]: ...

    def origins(self, task: str) -> list[str]: ...

    def add(self, finished: list[tuple[Point, Evaluation, Origin]], reply: Reply) -> None:
        """Keep evaluations. Tasks see them only after this has returned."""

    def withdraw(self, keys: list[Key]) -> None:
        """Forget these failures."""

    def note_halt(self, request: str, halt: Halt) -> None: ...


@dataclass
class Activity:
    """What the progress line shows."""

    phase: str = "starting"
    evaluated: int = 0  # and stored, by this process
    failures: Counter[str] = field(default_factory=Counter)
    model_seconds: float = 0.0
    seconds_each: float | None = None  # a running mean
    seconds_by_setup: dict[str, float] = field(default_factory=dict)  # the same for each, by its key
    workers: int = 0
    busy: int = 0
    tasks_done: int = 0  # of the outermost fork
    tasks: int = 0
    halted_by: Cause | None = None  # the last refusal, stored or new


@dataclass(eq=False)
class _Running:
    name: str
    task: Task[Any]
    parent: "_Running | None" = None
    key: str = ""
    forks: int = 0
    answer: Any = None
    missing: int = 0
    refusal: Halted | None = None  # thrown in place of the answer

    def step(self) -> Any:
        refusal, self.refusal = self.refusal, None
        return self.task.send(self.answer) if refusal is None else self.task.throw(refusal)

    def naming(self, ask: Ask) -> str:
        """A name for its request that is the same in a replay."""
        if ask.origin is not None:
            return f"{self.name}{ask.origin[0]} at {ask.origin[1]}"
        return self.name + digest([list(point.key) for point in ask.points])[:16]


class Scheduler:
    def __init__(
        self,
        store: Store,
        open_pool: Callable[[], Pool],
        on_tick: Callable[[Activity], None] = lambda _: None,
        clock: Callable[[], float] = time.monotonic,
        halting: Callable[[Need | None], Halt | None] = lambda _: None,
        spare_cpus: int = 0,
        new_deputy: Callable[[Mapping[str, Task[Any]]], Deputy] = Deputy,
    ) -> None:
        """The pool is opened at the first point that the store lacks, so a pure replay starts no worker.

        `halting` says whether a request with this need, which the store cannot answer, is now to be refused. Up to
        `spare_cpus` deputies may think for the tasks of a fork that are apart.
        """
        self._halting, self._spare_cpus, self._new_deputy = halting, spare_cpus, new_deputy
        self._deputies: Deputies | None = None
        self._looked = -math.inf
        self._asking: dict[_Running, Ask] = {}  # those that wait, and may be refused
        self._root: _Running | None = None
        self._store, self._open_pool, self._on_tick, self._clock = store, open_pool, on_tick, clock
        self._pool: Pool | None = None
        self._queue: OrderedDict[Key, Point] = OrderedDict()
        self._series: deque[tuple[list[Point], Where]] = deque()  # these go before the queue
        self._series_sent: dict[Key, Where] = {}  # by their first points
        self._guard = FailureGuard()
        self._wanted: dict[Key, tuple[Origin, list[tuple[_Running, int]]]] = {}
        self._ready: deque[_Running] = deque()
        self._unstarted: list[Iterator[_Running]] = []
        self._ticked = -math.inf
        self._timed, self._timed_by_setup = count(), Counter[str]()
        self._unsteadiness = 0.0
        self._due: dict[Key, float] = {}  # when each batch in flight should be back, by its first point
        self._due_sum = 0.0
        self.activity = Activity()

    def run(self, task: Task[T]) -> T:
        self._queue.clear()
        self._wanted.clear()
        self._series.clear()
        self._series_sent.clear()
        self._guard = FailureGuard()
        self._due, self._due_sum = {}, 0.0
        self._ready, self._unstarted = deque(), []
        self._asking, self._root = {}, _Running("", task)
        returned: T = self._finish(self._root)
        if test := self._guard.last_test():
            self._obey(self._finish(_Running("", test)))
        return returned

    def _finish(self, root: _Running) -> Any:
        self._ready.append(root)
        while True:
            check_stop()
            self._tick()
            if running := self._next_ready():
                try:
                    request = running.step()
                except Halted as refusal:
                    if running.parent is None:
                        raise
                    running.parent.refusal = refusal
                    self._join(running, None)
                except StopIteration as stop:
                    if running is root:
                        return stop.value
                    if running.parent is None:
                        self._obey(stop.value)
                    else:
                        self._join(running, stop.value)
                else:
                    self._serve(running, request)
                self._feed()
            elif self._confer():
                continue
            elif test := self._guard.test(
                is_idle=not (self._waiting or self._due or self._series_sent or self._thinking)
            ):
                self._ready.append(_Running("", test))
            else:
                self._exchange(CONFER_SECONDS if self._thinking else TICK_SECONDS)

    def _feed(self) -> None:
        """Keep the workers and the deputies busy while tasks think here."""
        if (pool := self._pool) is None or pool.size <= 1:
            return
        if self._clock() - self._looked < LOOK_SECONDS * pool.size:
            self._dispatch(pool)
            return
        self._confer()
        if self._waiting or pool.busy:
            self._exchange(0.0)
        self._looked = self._clock()

    def _confer(self) -> bool:
        """Returns whether a deputy has replied."""
        replies = [] if self._deputies is None else self._deputies.exchange()
        for running, reply in replies:
            running.answer = reply
            self._ready.append(running)
        return bool(replies)

    @property
    def _thinking(self) -> int:
        return 0 if self._deputies is None else self._deputies.thinking

    def _dismiss(self) -> None:
        if self._deputies is not None:
            deputies, self._deputies = self._deputies, None
            deputies.close()

    @property
    def _waiting(self) -> int:
        return len(self._queue) + len(self._series)

    def close(self) -> None:
        self._dismiss()
        if self._pool is not None:
            pool, self._pool = self._pool, None
            pool.close()

    def _next_ready(self) -> _Running | None:
        if self._ready:
            return self._ready.popleft()
        workers = max(self._pool.size if self._pool else 1, 1)
        while self._unstarted and len(self._queue) + self._thinking < QUEUED_PER_WORKER * workers * min(
            self._affordable(), 16
        ):
            if running := next(self._unstarted[-1], None):
                return running
            self._unstarted.pop()
        return None

    def _serve(self, running: _Running, request: Ask | StoredPoints | StoredOrigins | Fork | Thought) -> None:
        if isinstance(request, Ask):
            self._ask(running, request)
        elif isinstance(request, Fork):
            self._fork(running, request)
        elif isinstance(request, Thought):
            if request.step is None:
                running.forks, running.answer = 0, None  # so that its own forks have the names that a replay gives them
                self._ready.append(running)
            elif self._deputies is None or not self._deputies.post(running, request.deputy, request.step):
                running.answer = LOST
                self._ready.append(running)
        else:
            store, task = self._store, running.name
            running.answer = (
                store.origins(task) if isinstance(request, StoredOrigins) else store.asked_by(task + request.origin)
            )
            self._ready.appendleft(running)

    def _ask(self, running: _Running, ask: Ask) -> None:
        self.activity.phase = ask.phase
        series = []
        may_be_refused = ask.need != "first" and (running.parent is not None or running is self._root)
        if may_be_refused and self._store.halts and (halt := self._store.halts.get(running.naming(ask))):
            self._refuse(running, halt)
            return
        running.answer, running.missing = [None] * len(ask.points), 0
        search, position = ask.origin or ("", 0)
        for i, point in enumerate([*ask.points, *ask.ahead]):
            key, counts = point.key, not (point.repeat or len(ask.points) - ask.checks <= i < len(ask.points))
            if (stored := self._store.find(key)) is None and key not in self._wanted:
                origin = (running.name + search, position) if search and counts else None
                self._wanted[key] = origin, []
                if ask.where == "any":
                    self._queue[key] = point
                else:
                    series.append(point)
            position += counts
            if i >= len(ask.points):
                continue
            if stored is None:
                self._wanted[key][1].append((running, i))
                running.missing += 1
            else:
                running.answer[i] = point, stored
        if series:
            self._series.append((series, ask.where))
        if not running.missing:
            self._ready.append(running)
        elif may_be_refused:
            self._asking[running] = ask
            if halt := self._halting(ask.need):
                self._halt(running, halt)

    def _halt(self, running: _Running, halt: Halt) -> None:
        """Stop waiting for a task's points. Those that workers already have are stored when they come."""
        ask = self._asking.pop(running)
        for key in (point.key for point in (*ask.points, *ask.ahead)):
            if key in self._wanted:
                waiting = self._wanted[key][1]
                waiting[:] = [each for each in waiting if each[0] is not running]
                if not waiting and key in self._queue:
                    del self._queue[key], self._wanted[key]
        halt = replace(halt, kept=tuple(i for i, answer in enumerate(running.answer) if answer is not None))
        self._store.note_halt(running.naming(ask), halt)
        self._refuse(running, halt)

    def _refuse(self, running: _Running, halt: Halt) -> None:
        self.activity.halted_by, running.refusal = halt.cause, Halted(halt)
        self._ready.append(running)

    def _fork(self, running: _Running, fork: Fork) -> None:
        running.answer, running.missing = dict.fromkeys(fork.tasks), len(fork.tasks)
        running.forks += 1
        prefix = f"{running.name}{running.forks}"
        deputies = None
        if fork.are_apart and running is self._root and self._spare_cpus:
            self._dismiss()
            self._deputies = deputies = Deputies(fork.tasks, self._spare_cpus, self._new_deputy)

        def task(key: str) -> Task[Any]:
            if deputies is None or self._pool is None:
                return fork.tasks[key]
            return deputies.task(key, self._pool.size, self.activity.seconds_each)

        self._unstarted.append(_Running(f"{prefix}:{key}/", task(key), running, key) for key in fork.tasks)
        if running.parent is None:
            self.activity.tasks, self.activity.tasks_done = len(fork.tasks), 0
        if not fork.tasks:
            self._ready.append(running)

    def _join(self, child: _Running, value: Any) -> None:
        assert child.parent is not None
        self._deliver(child.parent, child.key, value)
        if child.parent.parent is None:
            self.activity.tasks_done += 1
        if child.parent is self._root and not child.parent.missing:
            self._dismiss()

    def _deliver(self, running: _Running, slot: int | str, value: Any) -> None:
        running.answer[slot] = value
        running.missing -= 1
        if not running.missing:
            self._asking.pop(running, None)
            self._ready.append(running)

    def _exchange(self, timeout: float) -> None:
        if self._pool is None:
            phase, self.activity.phase = self.activity.phase, "starting workers"
            self._on_tick(self.activity)
            self._pool, self.activity.phase = self._open_pool(), phase
        self._dispatch(self._pool)
        results = self._pool.collect(timeout, self._waiting)
        for result in results:
            self._receive(result)
        if results and self._pool.size > 1:
            self._dispatch(self._pool)

    def _affordable(self) -> int:
        """How many points one batch may hold, by measured times. Until there are some, one."""
        each = self.activity.seconds_each
        if each is None or self._pool is None:
            return 1
        return int(min(max(BATCH_IN_CALLS * self._pool.call_seconds / each, 1), LARGEST_BATCH))

    def _dispatch(self, pool: Pool) -> None:
        while self._series and pool.idle:
            series, where = self._series.popleft()
            self._series_sent[series[0].key] = where
            pool.submit_series(series, where == "new")
        while self._queue and pool.idle:
            size = min(self._affordable(), self._share(pool), len(self._queue))
            batch = [self._queue.popitem(last=False)[1] for _ in range(size)]
            self._due[batch[0].key] = due = self._clock() + size * (self.activity.seconds_each or 0.0)
            self._due_sum += due
            pool.submit(batch)

    def _share(self, pool: Pool) -> int:
        """One worker's part of what waits, such that all finish together, but worth the cost of a call."""
        each, workers = self.activity.seconds_each or pool.call_seconds, pool.size
        if self._unsteadiness < STEADY or workers == 1:
            under_way = max(self._due_sum - len(self._due) * self._clock(), 0.0) / each
            share = round((len(self._queue) + under_way) / workers + 0.25)
        else:  # hold most back, to even out the luck of the first
            share = len(self._queue) // (3 * workers)
        return max(share, int(pool.call_seconds / each), 1)

    def _receive(self, result: BatchResult) -> None:
        self._keep(self._guard.admit(result.finished, result.worker), result.reply)
        left = []
        if len(result.finished) < len(result.sent):
            finished = {point.key for point, _ in result.finished}
            left = [point for point in result.sent if point.key not in finished]
        if (where := self._series_sent.pop(result.sent[0].key, None)) is None:
            self._due_sum -= self._due.pop(result.sent[0].key)
            self._requeue(left)
        elif left:
            self._series.appendleft((left, where))

    def _keep(self, finished: list[Finished], reply: Reply) -> None:
        self._store.add([(p, e, self._wanted[p.key][0]) for p, e in finished if p.is_recorded], reply)
        for point, evaluation in finished:
            for running, i in self._wanted.pop(point.key)[1]:
                self._deliver(running, i, (point, evaluation))
            if point.is_recorded:
                self._note(evaluation, point.setup.key)

    def _requeue(self, points: list[Point]) -> None:
        for point in reversed(points):
            self._queue[point.key] = point
            self._queue.move_to_end(point.key, last=False)

    def _obey(self, verdict: Verdict) -> None:
        if verdict.error is not None:
            self._store.withdraw(verdict.withdraw)
            raise verdict.error
        self._keep(verdict.store, Reply())
        self._requeue(verdict.again)
        for worker in verdict.replace:
            assert self._pool is not None
            self._pool.replace(worker)

    def _note(self, evaluation: Evaluation, setup: str) -> None:
        activity = self.activity
        activity.evaluated += 1
        activity.model_seconds += evaluation.seconds
        if evaluation.status != "ok":
            activity.failures[evaluation.status] += 1
        else:  # failures often return at once, and say nothing of what a solution costs
            # Averaging logarithms lets one compilation fade fast.
            before, now = activity.seconds_each, max(evaluation.seconds, 1e-7)
            weight = max(0.1, 1 / (1 + next(self._timed)))
            change = math.log(now / (before or now))
            activity.seconds_each = (before or now) * math.exp(weight * change)
            self._unsteadiness += weight * (abs(change) - self._unsteadiness)
            self._timed_by_setup[setup] += 1
            own, weight = activity.seconds_by_setup.get(setup, now), max(0.1, 1 / self._timed_by_setup[setup])
            activity.seconds_by_setup[setup] = own * (now / own) ** weight

    def _tick(self) -> None:
        if self._clock() - self._ticked >= TICK_SECONDS:
            self._ticked = self._clock()
            if self._pool is not None:
                self.activity.workers, self.activity.busy = self._pool.size, self._pool.busy
            self._on_tick(self.activity)
            halts = {need: self._halting(need) for need in {ask.need for ask in self._asking.values()}}
            for running, ask in list(self._asking.items()) if any(halts.values()) else ():
                if halt := halts[ask.need]:
                    self._halt(running, halt)
