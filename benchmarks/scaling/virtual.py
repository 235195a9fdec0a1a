"""A pool whose workers and network are simulated. The CPU time of whatever uses it is real, and counts."""

import heapq
import math
import mmap
import os
import select
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from estimation.execution.deputies import Deputy, Step
from estimation.execution.loaded_models import LONGEST_BATCH, Reply
from estimation.execution.pool import BatchResult
from estimation.execution.ray_pool import RayPool
from estimation.execution.scheduler import TICK_SECONDS
from estimation.execution.tasks import Task
from estimation.model.evaluation import Evaluation, Key, Point


@dataclass(frozen=True)
class Dispatch:
    """What one call to a worker costs, in seconds."""

    driver: float  # CPU in the driver, half on sending and half on receiving
    delay: float  # the rest of a round trip
    look: float  # CPU in the driver for asking whether one call is back
    look_each: float  # and for each further call that it asks about


class VirtualPool:
    call_seconds = RayPool.call_seconds  # what the scheduler assumes

    def __init__(
        self, workers: int, known: Mapping[Key, Evaluation], duration: Callable[[Point], float], dispatch: Dispatch
    ) -> None:
        self.size, self._known, self._duration, self._dispatch = workers, known, duration, dispatch
        self._due: list[tuple[float, int, BatchResult]] = []
        self._order = count()
        self._offset = -time.thread_time()
        self._driver, self.thought = os.getpid(), np.frombuffer(mmap.mmap(-1, 8))  # seconds, shared with deputies
        self.waited = self.inside = 0.0  # by the driver for the workers; by the workers in the model

    def now(self) -> float:
        return time.thread_time() + self._offset

    def spend(self, seconds: float) -> None:
        self._offset += seconds

    def think(self, seconds: float) -> None:
        if os.getpid() == self._driver:
            self.spend(seconds)
        else:
            self.thought += seconds

    @property
    def busy(self) -> int:
        return len(self._due)

    @property
    def idle(self) -> int:
        return self.size - self.busy

    def submit(self, points: list[Point], longest: float = LONGEST_BATCH) -> None:
        began, finished, seconds = self.now(), [], 0.0
        for point in points:
            if seconds <= longest:
                seconds += (each := self._duration(point))
                finished.append((point, self._known[point._replace(repeat=0).key]._replace(seconds=each)))
        self.inside += seconds
        sent = began + self._dispatch.driver / 2
        heapq.heappush(
            self._due,
            (sent + self._dispatch.delay + seconds, next(self._order), BatchResult(points, finished, Reply())),
        )
        self.spend(sent - self.now())  # the simulation's own work is free

    def submit_series(self, points: list[Point], to_new_worker: bool) -> None:
        """The start of a new worker is not simulated."""
        self.submit(points, math.inf)

    def replace(self, worker: int) -> None:
        pass

    def collect(self, timeout: float, waiting: int) -> list[BatchResult]:
        """It waits past a tick, as nothing but the progress line would happen meanwhile."""
        look = self._dispatch.look + self._dispatch.look_each * self.busy
        gap = self._due[0][0] - self.now() if self._due else timeout
        if (gap := gap if timeout >= TICK_SECONDS else min(gap, timeout)) > 0:
            self.waited += gap
            self.spend(gap)
        harvests, now = [], self.now()
        while self._due and self._due[0][0] <= now:
            harvests.append(heapq.heappop(self._due)[2])
        self.spend(len(harvests) * self._dispatch.driver / 2 + look * (1 + bool(harvests)))  # as RayPool looks twice
        return harvests

    def close(self) -> None:
        pass


class VirtualDeputy(Deputy):
    """A real process, so that the driver pays for its messages. It is given a simulated core of its own."""

    def __init__(self, pool: VirtualPool, tasks: Mapping[str, Task[Any]]) -> None:
        super().__init__(tasks)
        self._pool, self._back = pool, 0.0
        self._replies: Any = None

    def send(self, steps: list[Step]) -> None:
        self._pool.thought[:], began = 0.0, self._pool.now()
        super().send(steps)
        select.select([self._line], [], [])
        self._replies, now = super().receive(), self._pool.now()
        self._back = now + (now - began) + float(self._pool.thought[0])  # its messages cost it what they cost here

    def receive(self) -> Any:
        return self._replies if self._pool.now() >= self._back else None
