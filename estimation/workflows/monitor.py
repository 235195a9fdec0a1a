"""Shows a run's progress on the terminal, and writes it down for `smm status` and the MLflow mirror."""

import math
import os
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import orjson

from estimation.errors import InputError
from estimation.estimator.evaluator import TaskLog
from estimation.estimator.stages import Stage
from estimation.execution.scheduler import Activity
from estimation.problem.problem import Problem
from estimation.record.directory import RunDirectory
from estimation.record.disk import NOT_ALLOWED, check_folder, stop_watching, watch_folder
from estimation.record.files import FORMAT, write_json
from estimation.report.progress import Progress, ProgressLine
from estimation.workflows.deadline import Deadline
from estimation.workflows.forecast import likely_points
from estimation.workflows.provisional import Showing
from estimation.workflows.room import want_of_room
from estimation.workflows.saving import say_addition_is_unfinished

WRITE_SECONDS = 1.0
ROOM_SECONDS = 30.0  # between looks at the free disk and memory


class Monitor:
    def __init__(self, directory: RunDirectory) -> None:
        self._directory = directory
        self._line = ProgressLine()
        self._began, self._written = time.monotonic(), 0.0
        self._logs: list[tuple[TaskLog, int, int]] = []  # each with the evaluations that it is likely to, and may, use
        self._best: float | None = None
        self._trace = directory.trace.open("ab", buffering=0)
        self._has_traced = False  # a replay writes it all again, but a refused one must leave it
        self._first_seen: tuple[float, int, int] | None = None  # time, evaluations and tasks, once workers are up
        self._fork_began = (0.0, 0)
        self._progress = Progress("starting")
        self._has_failed = False
        self.earlier = directory.read_progress()  # as the last command left it
        self._stages: Sequence[Stage] = ()
        self._deadline: Deadline | None = None
        self._showing: Showing | None = None
        self._room_due = 0.0
        self._may_owe_warning = directory.finished.is_file()
        if directory.damaged_result.is_file():
            self.say(f"result.json in {directory} was damaged, and is being rebuilt from the journal.")
        self._warn_of_addition()
        watch_folder(directory)

    def _warn_of_addition(self) -> None:
        """As soon as there is one, since a kill leaves no time for it."""
        if self._may_owe_warning:
            self._may_owe_warning = not say_addition_is_unfinished(self._directory)

    def log_for(self, problem: Problem) -> TaskLog:
        def on_best(evaluations: int, loss: float, parameters: dict[str, float]) -> None:
            self._best = loss
            if not problem.depth:
                entry = {"evaluations": evaluations, "loss": loss, "parameters": parameters, "time": time.time()}
                with suppress(OSError):  # a full disk is for the journal to report
                    if not self._has_traced:
                        self._has_traced = True
                        self._trace.truncate(0)
                    self._trace.write(orjson.dumps(entry, option=orjson.OPT_APPEND_NEWLINE))

        log = TaskLog(on_warning=self.warn, on_best=on_best)
        if problem.parameters.free:
            repeats = len(problem.setups)
            self._logs.append((log, repeats * likely_points(problem)[1], repeats * problem.budget))
        return log

    def watch(self, stages: Sequence[Stage], deadline: Deadline, has_cells: bool) -> None:
        self._stages, self._deadline = stages, deadline
        self._showing = Showing(self._directory, stages, self.say, has_cells)

    def keep_provisional(self) -> None:
        """As the run is stopped."""
        if self._showing is not None:
            self._showing.tick(is_last=True)

    def warn(self, text: str) -> None:
        self._line.say(f"Warning: {text}")

    def say(self, text: str) -> None:
        self._line.say(text)

    def tick(self, activity: Activity, stored: int, failures: dict[str, int]) -> None:
        now = time.monotonic()
        left, is_bound = self._time_left(activity, now)
        if self._deadline is not None and (most := self._deadline.left) is not None and most < (left or math.inf):
            left, is_bound = most, True
        self._progress = Progress(
            stage=activity.phase,
            evaluations=stored,
            best_loss=self._best,
            failures=failures,
            workers=activity.workers,
            busy=activity.busy,
            tasks=activity.tasks if activity.tasks_done < activity.tasks else 0,
            tasks_done=activity.tasks_done,
            seconds=now - self._began,
            seconds_left=left,
            is_upper_bound=is_bound,
        )
        self._line.show(self._progress)
        if not self._has_failed:  # the driver ticks once more as it ends
            try:
                self._look_after_folder(now)
            except OSError:
                self._has_failed = True
                raise

    def _look_after_folder(self, now: float) -> None:
        check_folder(self._directory)
        if self._showing is not None and self._showing.tick():
            self._written = 0.0
        if now >= self._room_due:
            with suppress(OSError):
                self._look_at_room(now)
        if now - self._written > WRITE_SECONDS:
            self._written = now
            try:
                self._write("running")
                self._warn_of_addition()
            except OSError as error:  # a full disk is for the journal to report, but an open file needs no permission
                if error.errno in NOT_ALLOWED:
                    raise

    def _look_at_room(self, now: float) -> None:
        """From the first success on. It warns once."""
        stage = next((stage for stage in self._stages if stage.fit is None and stage.problem.parameters.free), None)
        if stage and (trial := next((t for t in stage.log.trials.values() if t.status == "ok"), None)):
            self._room_due, done = now + ROOM_SECONDS, self._progress.evaluations
            has_rows = trial.covariance is not None
            if warning := want_of_room(stage.problem, self._directory.path, len(trial.names), has_rows, done):
                self._room_due = math.inf
                self.warn(warning)

    def _time_left(self, activity: Activity, now: float) -> tuple[float | None, bool]:
        """By the pace of the tasks in a fork. Otherwise by what a hard model takes, and past that by the budget."""
        if self._first_seen is None and activity.evaluated:
            self._first_seen = now, activity.evaluated, activity.tasks_done
        if activity.tasks_done < activity.tasks:
            if not self._progress.tasks:
                self._fork_began = now, activity.tasks_done
            began, done = self._fork_began
            pace = (activity.tasks_done - done) / max(now - began, 1e-9)
            return ((activity.tasks - activity.tasks_done) / pace if pace > 0 else None), False
        if self._first_seen is None or activity.evaluated == self._first_seen[1]:
            return None, True
        pace = (activity.evaluated - self._first_seen[1]) / (now - self._first_seen[0])
        searching = [(len(log.statuses), *limits) for log, *limits in self._logs if log.on_best]
        left = sum(max((likely if used < likely else budget) - used, 0) for used, likely, budget in searching)
        return (left / pace if left else None), True

    def _write(self, state: str) -> None:
        who = {
            "format": FORMAT,
            "state": state,
            "updated": time.time(),
            "host": socket.gethostname(),
            "pid": os.getpid(),
        }
        more: dict[str, Any] = {key: self.earlier[key] for key in ("max_time", "provisional") if key in self.earlier}
        if self._deadline is not None and self._showing is not None:
            answer = None if state == "finished" else self._showing.brief
            more = self._deadline.kept | ({"provisional": answer} if answer else {})
        write_json(self._directory.progress, who | asdict(self._progress) | more, durable=False)

    def close(self, state: str) -> None:
        """Call it while the error that ended the run, if any, is being handled."""
        self._line.clear()
        self._trace.close()
        with suppress(OSError):
            check_folder(self._directory)
            error = sys.exception() if state == "failed" else None
            if isinstance(error, InputError):
                stop_watching(self._directory)
            self._write(state)
            if not say_addition_is_unfinished(self._directory, "" if error is None else str(error) or repr(error)):
                self._directory.finished.unlink(missing_ok=True)
