"""Tells the failures of a model from those of the machine, such as a full disk or a leak, which pass.

A kind of failure is believed once it has come again between two successes on one worker. Until then it is held: neither
stored nor shown to a task. A long streak puts it in doubt again. So the model's own failures cost three evaluations for
each kind, and no task sees that they were made.
"""

import logging
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from estimation.errors import RunError
from estimation.execution.pool import DEAD
from estimation.execution.tasks import Ask, Task, Where
from estimation.model.evaluation import Evaluation, Key, Point, Status

FIRST_STREAK = 8  # failures in a row on one worker that are tested; doubled whenever they prove to be the model's
MOST_KINDS = 8  # once this many of one status are believed, its messages are taken to differ at every point
MOST_HELD = 64  # while nothing has succeeded, so that nothing can be tested
TRIES: tuple[Where, ...] = ("one", "new", "new")

STOPPED = "The run has stopped, and holds nothing against the points that failed in this way."

Finished = tuple[Point, Evaluation]


class MachineFault(RunError):
    """The model fails where it has succeeded."""


class _Failure(NamedTuple):
    point: Point
    evaluation: Evaluation
    kind: str
    worker: int


@dataclass
class Verdict:
    """What the scheduler is to do after a test."""

    store: list[Finished] = field(default_factory=list)
    again: list[Point] = field(default_factory=list)
    replace: set[int] = field(default_factory=set)  # workers
    withdraw: list[Key] = field(default_factory=list)  # stored failures that were the machine's after all
    error: MachineFault | None = None


def kind_of(evaluation: Evaluation) -> str:
    """What failures with one cause have in common: the message, apart from its numbers."""
    if evaluation.status in ("timeout", "crashed"):  # the stack is wherever the model happened to be
        return evaluation.message.partition(" It was at:")[0][:80]
    return evaluation.status + re.sub(r"0x\w+|\bnan\b|\binf\b|e[-+]\d|smm-[\w-]+|[-+.\d\s]", "", evaluation.message)


def fault_at_known_point(evaluation: Evaluation, sequel: str) -> MachineFault:
    return MachineFault(
        f"The model now fails at a point where it has succeeded ({evaluation.status}):\n\n"
        f"{evaluation.message.rstrip() or 'A targeted moment is not finite.'}\n\n"
        "So the cause is not the parameters. Look for a full disk (TMPDIR too), a lack of memory, a file that has "
        f"gone, or something that the model keeps from call to call. {sequel}"
    )


class FailureGuard:
    def __init__(self) -> None:
        self._held: list[_Failure] = []
        self._believed: dict[Status, set[str]] = defaultdict(set)
        self._successes: dict[str, Finished] = {}  # the quickest of each setup, of each model, and of all
        self._streaks: Counter[int] = Counter()  # by worker
        self._longest = FIRST_STREAK
        self._passed: dict[int, list[_Failure]] = defaultdict(list)  # stored since their worker last succeeded
        self._last: _Failure | None = None  # the latest evaluation of all, if it is among those
        self._is_testing = self._has_said = False

    def admit(self, finished: list[Finished], worker: int) -> list[Finished]:
        """Those of a worker's evaluations that may be stored now."""
        admitted = []
        for point, evaluation in finished:
            if not evaluation.fails(point.setup):
                self._note_success(point, evaluation, worker)
            elif point.is_recorded and self._holds(_Failure(point, evaluation, kind_of(evaluation), worker)):
                continue
            admitted.append((point, evaluation))
        return admitted

    def _note_success(self, point: Point, evaluation: Evaluation, worker: int) -> None:
        self._last = None
        for number in (worker, DEAD):
            self._streaks[number] = 0
            if point.is_recorded:  # else the verdict of a test may still need them
                self._passed.pop(number, None)
        for group in _groups(point):
            if group not in self._successes or _cost(point, evaluation) < _cost(*self._successes[group]):
                self._successes[group] = point, evaluation

    def _holds(self, failure: _Failure) -> bool:
        self._streaks[failure.worker] += 1
        if not self._is_believed(failure) or self._streaks[failure.worker] >= self._longest:
            self._held.append(failure)
            return True
        self._passed[failure.worker].append(failure)
        self._last = failure
        return False

    def _is_believed(self, failure: _Failure) -> bool:
        kinds = self._believed[failure.evaluation.status]
        return failure.kind in kinds or len(kinds) >= MOST_KINDS

    def test(self, is_idle: bool) -> Task[Verdict] | None:
        """The task that judges what is held, if it is time for one. `is_idle`: no other evaluation is coming."""
        if self._is_testing or not self._held or not (self._successes or is_idle or len(self._held) >= MOST_HELD):
            return None
        self._is_testing = True
        return self._judge(self._held[0])

    def last_test(self) -> Task[Verdict] | None:
        """For work that is done but ended in failures, too few to have been tested."""
        last, self._last = self._last, None
        if last is None or self._is_testing or not self._successes:
            return None
        self._is_testing = True
        return self._judge(last)

    def _judge(self, failure: _Failure) -> Task[Verdict]:
        try:
            if not self._successes:
                held, self._held = self._held, []
                return Verdict(store=[each[:2] for each in held])
            known = next(self._successes[group][0] for group in _groups(failure.point) if group in self._successes)
            # The failure is tried from cold, as another state than it met at first could turn it into a success.
            failed = failure.point._replace(setup=failure.point.setup.cold)
            points = [point._replace(repeat=-i) for i, point in enumerate((known, failed, known), 1)]
            for where in TRIES:
                answers = yield Ask(points, "checking a failure", where=where)
                before, again, _ = (evaluation for _, evaluation in answers)
                works_before, works_again, works_after = (not e.fails(point.setup) for point, e in answers)
                if works_again:
                    return self._has_passed(failure, again)
                if works_before and works_after:
                    return self._the_models(failure, again)
                if where == "new" and works_before:  # it is the model's, and leaves its worker unfit
                    return self._one_by_one(failure, again)
                if where == "new" and not works_after:
                    break
            error = fault_at_known_point(before, STOPPED)
            return Verdict(withdraw=self._stored({failure.kind, kind_of(before)}), error=error)
        finally:
            self._is_testing = False

    def _release(self, kind: str) -> list[_Failure]:
        released = [each for each in self._held if each.kind == kind]
        self._held = [each for each in self._held if each.kind != kind]
        return released

    def _the_models(self, failure: _Failure, again: Evaluation) -> Verdict:
        was_believed = self._is_believed(failure)
        self._believed[again.status].add(kind_of(again))
        if was_believed:
            self._longest *= 2
        elif kind_of(again) != failure.kind:  # the first cause has passed
            return self._one_by_one(failure, again)
        return Verdict(store=[each[:2] for each in self._release(failure.kind)])

    def _has_passed(self, failure: _Failure, success: Evaluation) -> Verdict:
        lines = failure.evaluation.message.strip().splitlines() or ["a moment is not finite"]
        cause = (lines[-1] if lines[0].startswith("Traceback") else lines[0].removesuffix(" It was at:"))[:200]
        # Tasks have acted on those, which only a replay undoes. But a point near the time limit may end either way.
        if failure.evaluation.status != "timeout" and any(f.kind == failure.kind for f in self._passed[failure.worker]):
            message = f"A point failed ({cause}) and then succeeded, so the cause is not the parameters. {STOPPED}"
            return Verdict(withdraw=self._stored({failure.kind}), error=MachineFault(message))
        self._believed[failure.evaluation.status].discard(failure.kind)
        if not self._has_said:
            self._has_said = True
            logging.getLogger("estimation").warning(
                f"A point failed ({cause}) and then succeeded. Points that fail in this way are evaluated again."
            )
        return self._one_by_one(failure, success)

    def _one_by_one(self, failure: _Failure, again: Evaluation) -> Verdict:
        """The point takes its second evaluation, and the others that failed in the same way get one."""
        alike = self._release(failure.kind)
        return Verdict(
            store=[(each.point, again) for each in alike if each is failure],
            again=[each.point for each in alike if each is not failure],
            replace={each.worker for each in alike if self._streaks[each.worker] > 1},
        )

    def _stored(self, kinds: set[str]) -> list[Key]:
        return [each.point.key for passed in self._passed.values() for each in passed if each.kind in kinds]


def _cost(point: Point, evaluation: Evaluation) -> tuple[bool, float]:
    """Of a success as a test. One that had a warm start may not come again without it."""
    return point.setup.is_warm, evaluation.seconds


def _groups(point: Point) -> tuple[str, str, str]:
    """A success says most of a failure if it ran the same code."""
    return point.setup.cold.key, point.setup.model, ""
