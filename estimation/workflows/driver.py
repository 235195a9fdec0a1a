"""Drives a task to its end: the pool, the progress line, the MLflow mirror, and a clean stop on a signal."""

import os
import shlex
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

from estimation.errors import InputError
from estimation.estimator.stages import Stage, new_stages
from estimation.execution.pool import InProcessPool, Models, Pool
from estimation.execution.ray_session import host_and_port
from estimation.execution.scheduler import Activity, Scheduler
from estimation.execution.stopping import stoppable, undisturbed
from estimation.execution.tasks import Cause, Halt, Need, Task
from estimation.execution.threads import thread_limit, usable_cpus
from estimation.launch.allocation import allocation_for
from estimation.launch.side_files import with_copied_files
from estimation.problem.problem import Problem
from estimation.record.directory import RunDirectory
from estimation.record.local_store import defer
from estimation.record.lock import check_still_held
from estimation.record.provenance import amend
from estimation.record.tracking import Tracker, is_unsafe_here, tracking_uri
from estimation.workflows.deadline import Deadline
from estimation.workflows.monitor import Monitor
from estimation.workflows.prepare import Start, keep_data

T = TypeVar("T")

MIRROR_PATIENCE, PATIENCE_PER_CELL = 90.0, 0.5  # seconds that a finished run waits for MLflow
PATIENCE_WHEN_STOPPED = 15.0


@dataclass(frozen=True)
class Flags:
    """How a run is carried out. None of it can change the answer."""

    workers: int | None = None
    address: str | None = None
    tracking: str | None = None  # None is off
    began: float = field(
        default_factory=time.monotonic, compare=False
    )  # the command did; search.max_time counts from it

    @classmethod
    def checked(cls, workers: int | None, address: str | None, tracking: Any) -> "Flags":
        if workers is not None and (isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 0):
            raise InputError(f"workers cannot be {workers!r}. Give a count, or 0 to evaluate in this process.")
        if workers == 0 and address:
            raise InputError("--workers 0 evaluates in this process, so it cannot be used with --address. Drop one.")
        address = None if workers == 0 else address or os.environ.get("RAY_ADDRESS")
        if address and address not in ("auto", "local"):
            host_and_port(address)
        return cls(workers and int(workers), None if address == "local" else address or None, tracking_uri(tracking))


def open_pool(models: Models, flags: Flags) -> Pool:
    if flags.workers == 0:
        return InProcessPool(models)
    from estimation.execution.ray_pool import RayPool

    cpus = flags.workers and flags.workers * max(limits.cpus for _, limits in models.values())
    if any(limits.gpus for _, limits in models.values()):
        cpus = None  # a node with enough CPUs for all the workers may lack their GPUs
    return RayPool(models, flags.workers, flags.address, None if flags.address else allocation_for(cpus))


class Driver:
    """Use it in a `with` block, while holding the run's lock."""

    def __init__(self, directory: RunDirectory, start: Start, models: Models, flags: Flags) -> None:
        self._directory, self._journal, self._models, self._flags = directory, start.journal, models, flags
        self._provenance = start.provenance
        self.monitor = Monitor(directory)
        self.cells = 0
        self._data_kept = 0
        self._scheduler = Scheduler(
            start.journal, self._open_pool, self._tick, halting=self._halting, spare_cpus=usable_cpus() - 1
        )
        self._deadline: Deadline | None = None
        self._failures: Counter[str] = Counter()
        self._counted = self._withdrawn = 0
        self._tracker: Tracker | None = None

    def _open_pool(self) -> Pool:
        models = with_copied_files(self._models, self._directory) if self._flags.address else self._models
        return open_pool(models, self._flags)

    def stages_of(self, problem: Problem) -> list[Stage]:
        """The problem's stages, which it then watches: for their provisional answers, and for the time."""
        stages = new_stages(problem, self.monitor.log_for)
        self._deadline = Deadline(self._directory, stages, self.cells, self._flags.began, self.monitor.earlier)
        self._deadline.lift_old_halts(self._journal)
        self.monitor.watch(stages, self._deadline, self.cells > 0)
        return stages

    def _halting(self, need: Need | None) -> Halt | None:
        return None if self._deadline is None else self._deadline.halting(need)

    @property
    def halted_by(self) -> Cause | None:
        return self._scheduler.activity.halted_by

    def __enter__(self) -> "Driver":
        self._tick(self._scheduler.activity)
        if self._flags.tracking is not None and is_unsafe_here(self._flags.tracking):
            defer(self._directory, self._flags.tracking)
            self.monitor.say(
                "Slurm jobs do not write to an SQLite store, which two nodes could corrupt. "
                f"Afterwards, `smm ui` or `smm sync {shlex.quote(str(self._directory))}` copies this run to MLflow."
            )
        elif self._flags.tracking is not None:
            self._tracker = Tracker(self._directory, self._flags.tracking)
        if self._journal.evaluations:
            self.monitor.say(f"{len(self._journal.evaluations):,} stored evaluations are at hand in {self._directory}.")
        if self._journal.damaged:
            self.monitor.warn(f"{self._journal.damaged} damaged lines of the journal are passed over and redone.")
        if self._flags.workers == 0 and any(l.timeout and s.model.runs_in_worker for s, l in self._models.values()):
            self.monitor.warn("evaluation.timeout is not enforced with --workers 0.")
        return self

    @property
    def has_evaluated(self) -> bool:
        return self._scheduler.activity.evaluated > 0

    def run(self, task: Task[T]) -> T:
        """Raises KeyboardInterrupt when a signal asks the run to stop. The workers are gone when it returns."""
        import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, which must be loaded to be limited)

        # One thread: sums then come out the same on every machine, and the driver does not compete with its workers.
        with thread_limit(1), ExitStack() as stack:
            stack.enter_context(undisturbed())
            stack.callback(self._scheduler.close)
            stack.enter_context(stoppable())
            return self._scheduler.run(task)

    def _tick(self, activity: Activity) -> None:
        check_still_held(self._directory.lock)
        self._journal.sync()
        if len(self._journal.data_files) > self._data_kept:
            self._data_kept = len(self._journal.data_files)
            with suppress(OSError):
                keep_data(self._directory, {role: source for role, (source, _) in self._models.items()}, self._journal)
        imports = self._provenance.get("imports", {})
        if self.has_evaluated and not self._journal.imports.items() <= imports.items():
            with suppress(OSError):
                amend(self._directory, self._provenance, imports=imports | self._journal.imports)
        if self._journal.withdrawn > self._withdrawn:
            self._withdrawn, self._counted, self._failures = self._journal.withdrawn, 0, Counter()
        evaluations = self._journal.evaluations
        newest = islice(reversed(evaluations.values()), len(evaluations) - self._counted)
        self._failures.update(evaluation.status for evaluation in newest if evaluation.status != "ok")
        self._counted = len(evaluations)
        if self._deadline is not None and self._deadline.tick(activity):
            self.monitor.say("Finishing at the best point, as `smm finish` asks.")
        self.monitor.tick(activity, len(evaluations), dict(self._failures))

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        is_stopped = kind is not None and issubclass(kind, KeyboardInterrupt)
        try:
            self._tick(self._scheduler.activity)
        finally:
            self.monitor.close("finished" if kind is None else "stopped" if is_stopped else "failed")
        if self._tracker is not None:
            patience = PATIENCE_WHEN_STOPPED if is_stopped else MIRROR_PATIENCE + PATIENCE_PER_CELL * self.cells
            if why := self._tracker.finish(patience):
                self.monitor.warn(
                    f"MLflow does not have all of this run ({why}). Nothing is lost: "
                    f"`smm sync {shlex.quote(str(self._directory))}` catches up."
                )
