"""Long-lived Ray actors, replaced when they die, and as many as the cluster holds while it grows and shrinks."""

import logging
import pickle
import signal
import time
from collections import Counter, deque
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from estimation.errors import InputError, RunError
from estimation.execution.gpus import too_few
from estimation.execution.loaded_models import Reply
from estimation.execution.pool import DEAD, BatchResult, Models
from estimation.execution.ray_session import ray_session, session_folder
from estimation.execution.shipment import Shipment, pickled
from estimation.execution.threads import usable_cpus
from estimation.execution.worker import CrashReport, Worker, examine
from estimation.model.evaluation import Key, Point

SURVEY_SECONDS = 2.0  # between looks at the cluster's size
REQUEST_SECONDS = 30.0
TIDYING_SECONDS = 2.0  # for a worker to remove its folder
PATIENCE_SECONDS = 900.0  # with work to do and no worker at all; an autoscaler may be starting machines
NEW_WORKER_SECONDS = 300.0  # after this a used worker will do: another job may have taken the new one's place
FAILED_STARTS = 3  # in a row, beyond one for each worker, before giving up
UNEXPLAINED_DEATHS = 2  # at one point before it counts as crashed; the first may have been someone else's doing


@dataclass(eq=False)
class _WorkerState:
    actor: Any
    is_retry: bool  # it takes the place of one that died as it started
    number: int
    folder: str = ""  # empty until it has started
    node: str = ""
    batch: list[Point] = field(default_factory=list)
    setups: set[str] = field(default_factory=set)  # empty until it is sent a point
    is_unfit: bool = False  # it is replaced when it returns
    dead: bool = False
    preempted: bool = False  # its machine is being taken away


class _Actor(Worker):
    def begin(self, *arguments: Any) -> tuple[str, str, str]:
        import ray

        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})  # a model may rely on it to end its own children
        context = ray.get_runtime_context()
        temp = session_folder()
        return context.get_node_id(), *self.start(*arguments, temp)  # type: ignore[call-arg]

    def serve(self, request: bytes) -> bytes:
        """Ray passes bytes as they are, which is quicker than its own pickling."""
        return pickle.dumps(self.evaluate(*pickle.loads(request)), pickle.HIGHEST_PROTOCOL)


class RayPool:
    call_seconds = 0.0032

    def __init__(self, models: Models, workers: int | None, address: str | None, session: Any = None) -> None:
        """`workers` is the most to use: by default, as many as this machine or the cluster has CPUs and GPUs for.

        `session` is a context that starts Ray in some other way than `ray_session` does.
        """
        shipments = {role: (Shipment.pack(source), limits) for role, (source, limits) in models.items()}
        self._limits = {role: limits for role, (_, limits) in models.items()}
        self._cpus = max(limits.cpus for limits in self._limits.values())
        self._gpus = max(limits.gpus for limits in self._limits.values())
        self._has_told_of_gpus = False
        self._most, self._began = workers, time.time()
        self._stack = ExitStack()
        local_cpus = (workers or max(1, usable_cpus() // self._cpus)) * self._cpus
        self._ray = ray = self._stack.enter_context(session or ray_session(local_cpus, address, gpus=self._gpus > 0))
        self._elastic = address is not None
        self._memoryless = {role for role, (source, _) in models.items() if not source.model.has_memory}
        self._numbers = count(DEAD + 1)
        self._workers: list[_WorkerState] = []
        self._free: deque[_WorkerState] = deque()
        self._working: set[_WorkerState] = set()
        self._for_new: deque[tuple[list[Point], float]] = deque()  # series for the next worker to start; since when
        self._awaited: dict[Any, _WorkerState] = {}
        self._deaths: Counter[Key] = Counter()
        self._pickled: dict[str, bytes] = {}
        self._names: dict[str, str] = {}  # of nodes, by id
        self._failed_starts = self._room = self._requested = 0
        self._surveyed, self._requested_at, self._last_staffed = 0.0, 0.0, time.monotonic()
        self._grown_at = time.monotonic()
        try:
            self._shipments = ray.put(shipments)
            self._actor_class = ray.remote(num_cpus=self._cpus, num_gpus=self._gpus, enable_task_events=False)(_Actor)
            self._examine = ray.remote(num_cpus=0, max_retries=2)(examine)
        except BaseException:
            self._stack.close()
            raise

    @property
    def size(self) -> int:
        return len(self._free) + len(self._working)

    @property
    def busy(self) -> int:
        return len(self._working)

    @property
    def idle(self) -> int:
        return len(self._free)

    def submit(self, points: list[Point]) -> None:
        self._send(self._free.popleft(), points, is_series=False)

    def submit_series(self, points: list[Point], to_new_worker: bool) -> None:
        worker = self._free.popleft()
        if to_new_worker and worker.setups and not all(point.setup.model in self._memoryless for point in points):
            self._retire(worker)  # which makes room for the new one
            self._for_new.append((points, time.monotonic()))
        else:
            self._send(worker, points, is_series=True)

    def replace(self, worker: int) -> None:
        for state in [state for state in self._workers if state.number == worker]:
            state.is_unfit = True
            if state in self._free:
                self._free.remove(state)
                self._retire(state)

    def _retire(self, worker: _WorkerState) -> None:
        self._workers.remove(worker)
        with suppress(self._ray.exceptions.RayError):
            self._ray.wait([worker.actor.stop.remote()], timeout=TIDYING_SECONDS)
        self._ray.kill(worker.actor)

    def _send(self, worker: _WorkerState, points: list[Point], is_series: bool) -> None:
        self._working.add(worker)
        new = {point.setup.key: point.setup for point in points if point.setup.key not in worker.setups}
        for key in new.keys() - self._pickled.keys():
            self._pickled[key] = pickled(new[key], "An option")
        worker.setups.update(new)
        worker.batch = points
        batch = [(point.setup.key, point.values) for point in points]
        request = pickle.dumps(({key: self._pickled[key] for key in new}, batch, is_series))
        self._awaited[worker.actor.serve.remote(request)] = worker

    def collect(self, timeout: float, waiting: int) -> list[BatchResult]:
        if self._for_new and self._free and time.monotonic() - self._for_new[0][1] > NEW_WORKER_SECONDS:
            self._send(self._free.popleft(), self._for_new.popleft()[0], is_series=True)
        self._staff(waiting + len(self._for_new))
        if not self._awaited:
            time.sleep(timeout)
            return []
        ready, rest = self._ray.wait(list(self._awaited), timeout=timeout)
        if ready and len(rest) > 2:
            ready += self._ray.wait(rest, num_returns=len(rest), timeout=0)[0]
        results = []
        for reference in ready:
            worker = self._awaited.pop(reference)
            receive = self._examined if worker.dead else self._evaluated if worker.folder else self._started
            if result := receive(worker, reference):
                results.append(result)
        return results

    def _staff(self, waiting: int) -> None:
        """Start workers for the points that wait, as far as the cluster has room."""
        now = time.monotonic()
        if now - self._surveyed > SURVEY_SECONDS:
            self._surveyed = now
            self._survey(waiting)
        places = self._places(now)
        starting = len(self._workers) - self.size if waiting and len(self._workers) < places else waiting
        for _ in range(min(places - len(self._workers), waiting - starting)):
            worker = _WorkerState(self._actor_class.remote(), self._failed_starts > 0, next(self._numbers))
            self._workers.append(worker)
            self._awaited[worker.actor.begin.remote(self._shipments, self._began)] = worker

    def _places(self, now: float) -> int:
        """How many workers there may be. Ray's autoscaler starts nothing for a request that is past its own limit.

        It does start what it can for workers that wait for a CPU, so some are made once a request has gone unmet.
        """
        if self._room >= self._requested or now - self._grown_at < REQUEST_SECONDS:
            return self._room
        return min(2 * self._room + 1, self._requested)

    def _survey(self, waiting: int) -> None:
        alive = [node for node in self._ray.nodes() if node["Alive"]]
        self._names |= {node["NodeID"]: node["NodeName"] for node in alive}
        nodes = [int(node["Resources"].get("CPU", 0)) for node in alive]
        room = sum(cpus // self._cpus for cpus in nodes)
        if not room and not self._elastic:
            raise InputError(
                f"evaluation.cpus is {self._cpus}, but no node of this Ray cluster has that many. Lower it."
            )
        if self._gpus:
            room = self._room_with_gpus(nodes, [int(node["Resources"].get("GPU", 0)) for node in alive])
        before, self._room = self._room, min(room, self._most or room)
        if self._room > before:
            self._grown_at = time.monotonic()
        if self._elastic:
            self._request(min(waiting + self.busy, self._most or waiting + self.busy))
        if self.size:
            self._last_staffed = time.monotonic()
        elif time.monotonic() - self._last_staffed > PATIENCE_SECONDS:
            raise RunError(
                f"No worker has started for {PATIENCE_SECONDS / 60:.0f} minutes. Each needs {self._cpus} free CPUs "
                f"{f'and {self._gpus} GPUs ' * bool(self._gpus)}on one node, and the cluster's nodes have {nodes} "
                "CPUs. Check it with `ray status`, then resume."
            )

    def _room_with_gpus(self, cpus: list[int], gpus: list[int]) -> int:
        room = sum(min(c // self._cpus, g // self._gpus) for c, g in zip(cpus, gpus, strict=True))
        if not room and not self._elastic:
            raise InputError(too_few(self._gpus, max(gpus)))
        is_short = not room if self._elastic else room < (self._most or 0)
        if is_short and not self._has_told_of_gpus:
            self._has_told_of_gpus = True
            sequel = (
                "The run waits for a node that has enough" if self._elastic else f"So it has {room}, not {self._most}"
            )
            logging.getLogger("estimation").warning(
                f"Each worker needs {self._gpus} of the GPUs, and this run can use {sum(gpus)}. {sequel}."
            )
        return room

    def _request(self, workers: int) -> None:
        """Tell an autoscaler, if there is one, the most that the search has been able to use.

        A cluster holds one such request, which another run may replace, so it is repeated until it has been met.
        """
        is_due = self._room < self._requested and time.monotonic() - self._requested_at > REQUEST_SECONDS
        if workers > self._requested or is_due:
            from ray.autoscaler.sdk import request_resources

            if not self._requested:
                self._stack.callback(_quietly, request_resources, bundles=[])
            self._requested, self._requested_at = max(workers, self._requested), time.monotonic()
            bundle = {"CPU": self._cpus} | ({"GPU": self._gpus} if self._gpus else {})
            _quietly(request_resources, bundles=[bundle] * self._requested)

    def _started(self, worker: _WorkerState, reference: Any) -> None:
        try:
            worker.node, folder, problem = self._ray.get(reference)
        except self._ray.exceptions.RayError as error:
            self._workers.remove(worker)
            self._ray.kill(worker.actor)
            self._failed_starts += 1
            # A lost node takes all of its starting workers at once, so their replacements must fail too.
            if worker.is_retry and self._failed_starts > FAILED_STARTS + len(self._workers):
                raise RunError(
                    "Workers die as they start. Every node needs this package and all that the model imports. "
                    f"Ray says:\n{str(error).strip()[-1500:]}"
                ) from None
            return
        if problem:
            raise RunError(problem)
        worker.folder, self._failed_starts = folder, 0
        if self._for_new:
            self._send(worker, self._for_new.popleft()[0], is_series=True)
        else:
            self._free.append(worker)

    def _evaluated(self, worker: _WorkerState, reference: Any) -> BatchResult | None:
        self._working.remove(worker)
        try:
            reply = pickle.loads(self._ray.get(reference))
        except self._ray.exceptions.RayTaskError as error:
            raise RunError(f"A worker failed outside the model:\n{str(error).strip()[-1500:]}") from None
        except self._ray.exceptions.RayError as error:
            worker.dead, worker.preempted = True, getattr(error, "preempted", False)
            self._workers.remove(worker)
            # Ask the node what happened. If the node is gone too, this fails, and the points are not to blame.
            pinned = self._ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(worker.node, soft=False)
            self._awaited[self._examine.options(scheduling_strategy=pinned).remote(worker.folder)] = worker
            return None
        points, worker.batch = worker.batch, []
        if worker.is_unfit:
            self._retire(worker)
        else:
            self._free.append(worker)
        return BatchResult(points, list(zip(points, reply.evaluations, strict=False)), reply, worker.number)

    def _examined(self, worker: _WorkerState, reference: Any) -> BatchResult:
        self._ray.kill(worker.actor)  # only now: it may have been out of reach and not dead
        try:
            crash: CrashReport = self._ray.get(reference)
        except self._ray.exceptions.RayError:
            self._surveyed = 0.0
            if name := self._names.pop(worker.node, None):
                logging.getLogger("estimation").warning(f"The node {name} is gone. Its points are evaluated elsewhere.")
            return BatchResult(worker.batch, [])
        finished = []
        if crash.index is not None and not worker.preempted:
            point = worker.batch[crash.index]
            self._deaths[point.key] += not crash.is_explained
            if crash.is_explained or self._deaths[point.key] >= UNEXPLAINED_DEATHS:
                finished.append((point, crash.verdict(self._limits[point.setup.model], UNEXPLAINED_DEATHS)))
        return BatchResult(worker.batch, finished, Reply(printed=crash.printed))

    def close(self) -> None:
        with self._stack, suppress(self._ray.exceptions.RayError):
            if tidying := [worker.actor.stop.remote() for worker in self._free]:
                self._ray.wait(tidying, num_returns=len(tidying), timeout=TIDYING_SECONDS)
            for worker in {*self._workers, *self._awaited.values()}:
                self._ray.kill(worker.actor)


def _quietly(function: Any, **keywords: Any) -> None:
    with suppress(Exception):  # a request to the autoscaler is advice, and must not end a run
        function(**keywords)
