"""A pool whose workers and network are simulated. The CPU time of whatever uses it is real, and counts."""

import heapq
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count

from estimation.execution.loaded_models import LONGEST_BATCH, Reply
from estimation.execution.pool import BatchResult
from estimation.execution.ray_pool import RayPool
from estimation.model.evaluation import Evaluation, Key, Point

POLL = 0.5  # the cost of a look that finds nothing, in results received


@dataclass(frozen=True)
class Dispatch:
    """What one call to a worker costs, in seconds."""

    driver: float  # CPU in the driver, half on sending and half on receiving
    delay: float  # the rest of a round trip


class VirtualPool:
    call_seconds = RayPool.call_seconds  # what the scheduler assumes

    def __init__(
        self, workers: int, known: Mapping[Key, Evaluation], duration: Callable[[Point], float], dispatch: Dispatch
    ) -> None:
        self.size, self._known, self._duration, self._dispatch = workers, known, duration, dispatch
        self._due: list[tuple[float, int, BatchResult]] = []
        self._order = count()
        self._offset = -time.thread_time()
        self.waited = self.inside = 0.0  # by the driver for the workers; by the workers in the model

    def now(self) -> float:
        return time.thread_time() + self._offset

    def spend(self, seconds: float) -> None:
        self._offset += seconds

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
        """It waits past the timeout, as nothing but the progress line would happen meanwhile."""
        if timeout and self._due and (gap := self._due[0][0] - self.now()) > 0:
            self.waited += gap
            self.spend(gap)
        harvests, now = [], self.now()
        while self._due and self._due[0][0] <= now:
            harvests.append(heapq.heappop(self._due)[2])
        self.spend(max(len(harvests), POLL) * self._dispatch.driver / 2)
        return harvests

    def close(self) -> None:
        pass
