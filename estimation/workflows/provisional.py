"""Shows the provisional answer of a run that is going, and puts it into the result of one that has not ended."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import orjson

from estimation.errors import InputError
from estimation.estimator.evaluator import TaskLog
from estimation.estimator.provisional import Provisional
from estimation.estimator.stages import Stage
from estimation.estimator.trials import losses_of
from estimation.notices import Kind
from estimation.problem.problem import Problem
from estimation.record.directory import RunDirectory
from estimation.record.files import FORMAT, read_json, to_json, write_json
from estimation.report import outputs
from estimation.report.evaluations import Evaluations
from estimation.report.provisional import brief, estimates_table
from estimation.result_types import Record
from estimation.search.budget import SAME_MINIMUM
from estimation.workflows.summary import stage_result

SEARCHING = "This answer is provisional: it is the best minimum so far, and the search may yet find a better one."
SEARCHED = "This answer is provisional: the search has ended, but inference or other work has not."
PENALISED = "Its conditions hold only roughly, as they are met exactly only once the search has ended."
SHARE_OF_TIME = 0.02  # that the driver may spend on keeping the answer up to date
FIRST_PAGE_SECONDS = 5.0  # a run that is over sooner has no use for a provisional report
MOVED, MOVED_WITHOUT_ERROR = 0.5, 0.01  # standard errors, or a share of the estimate; less is not printed again


class Showing:
    """It does its work only at the driver's ticks, so a replay or a quick run pays next to nothing."""

    def __init__(
        self, directory: RunDirectory, stages: Sequence[Stage], say: Callable[[str], None], has_cells: bool
    ) -> None:
        self._has_cells = has_cells
        self._directory, self._stages, self._say = directory, stages, say
        self.brief: dict[str, Any] | None = None  # of the last stage's, for progress.json
        self._seen: Provisional | None = None
        self._printed: dict[int, Record] = {}
        self._unpaged: Record | None = None
        self._due, self._page_due = 0.0, time.monotonic() + FIRST_PAGE_SECONDS
        self._is_addition = directory.finished.is_file()  # then the finished result stays the run's
        earlier = (_stored(directory) or {}).get("result")
        self.brief = earlier and brief(earlier)
        finished = read_json(directory.result) if self._is_addition else None
        self._known = (earlier or finished or {}).get("evaluations", 0)  # until then a replay has nothing new

    def tick(self, is_last: bool = False) -> bool:
        """Returns whether there is a new answer."""
        stage = next((stage for stage in reversed(self._stages) if stage.provisional is not None), None)
        if (
            stage is None
            or stage.provisional is None
            or len(stage.log.statuses) < self._known * (not stage.problem.depth)
        ):
            return False
        if self._stages[-1].is_done and not self._has_cells:  # the result itself is about to be written
            return False
        now, before = time.monotonic(), self._seen
        with suppress(OSError):  # a full disk is for the journal to report
            if stage.provisional is not self._seen and (is_last or now >= self._due):
                self._seen = stage.provisional
                self._show(stage, is_last)
                self._due = now + (time.monotonic() - now) / SHARE_OF_TIME
            elif self._unpaged is not None and now >= self._page_due and not is_last:
                record, self._unpaged = self._unpaged, None
                outputs.write_report(self._directory, record, points_of(stage.provisional.fit.problem, stage.log))
                self._page_due = now + (time.monotonic() - now) / SHARE_OF_TIME
        return self._seen is not before

    def _show(self, stage: Stage, is_last: bool) -> None:
        record, depth = _record(stage), stage.problem.depth
        if not is_last and _has_moved(self._printed.get(depth), record):
            of = f" of the earlier stage {record['name']}" * bool(depth)
            opening = "A better provisional answer" if depth in self._printed else "Provisional answer"
            self._printed[depth] = record
            self._say(f"{opening}{of}, {estimates_table(brief(record))}\n{self._advice(stage)}")
        if not depth and not self._is_addition:
            self.brief = brief(record)
            assert stage.provisional is not None
            problem = stage.provisional.fit.problem
            is_plain = problem.weighting.inverts is None  # the spec's own loss
            content = {"format": FORMAT, "result": record, "is_plain": is_plain and not record["conditions"]}
            write_json(self._directory.provisional, content, durable=False)
            self._unpaged = record

    def _advice(self, stage: Stage) -> str:
        if stage.fit is not None:
            return "The search has ended, and inference follows."
        rough = f" {PENALISED}" * bool(stage.problem.objective.conditions.any())
        finish = self._directory.command("finish")
        return f"The search now looks for a better minimum.{rough} To settle for this one: {finish}"


def _record(stage: Stage) -> Record:
    assert stage.provisional is not None
    fit, uncertainty = stage.provisional.fit, stage.provisional.uncertainty
    reason = SEARCHING if stage.fit is None else SEARCHED
    record = stage_result(replace(stage, fit=fit, uncertainty=uncertainty), "interrupted", reason)
    notes = [*([Kind.UNMET(PENALISED)] if fit.problem.penalty is not None else []), *uncertainty.warnings]
    record["warnings"][1:1] = [notice.text for notice in notes]
    record |= {"provisional": True, "minima": record["minima"] if stage.fit else []}
    return cast(Record, orjson.loads(to_json(record)))


def _has_moved(before: Record | None, now: Record) -> bool:
    if before is None or bool(now["standard_errors"]) > bool(before["standard_errors"]):
        return True
    errors = now["standard_errors"] or {}
    return any(
        abs(value - before["estimates"][name]) > (MOVED * (errors.get(name) or 0) or MOVED_WITHOUT_ERROR * abs(value))
        for name, value in now["estimates"].items()
    ) and not (
        before["weighting"] == now["weighting"] and SAME_MINIMUM * before["loss"] < now["loss"] <= before["loss"]
    )


def points_of(problem: Problem, log: TaskLog) -> Evaluations:
    """What the report's charts would read from history.csv."""
    trials, parameters = list(log.trials.values()), problem.parameters
    x = np.array([trial.values for trial in trials]).reshape(len(trials), len(parameters.names))[:, parameters.is_free]
    return Evaluations(np.array([trial.status for trial in trials], str), losses_of(problem.objective.loss, trials), x)


def _stored(directory: RunDirectory) -> dict[str, Any] | None:
    try:
        return read_json(directory.provisional)
    except InputError:  # it is not synced, so a power cut can empty it
        return None


def with_provisional(record: Record, directory: RunDirectory) -> Record:
    """The result of a run that has not ended, with its provisional answer if it has one.

    The estimates stay those of the best point, unless that is judged by another loss than the search is now using.
    """
    if (stored := _stored(directory)) is None or record["standard_errors"] or record["loss"] is None:
        return record
    answer: Record = stored["result"]
    reason = f"{answer['reason']} {record['reason']}"
    rest = [text for text in (*answer["warnings"][1:], *record["warnings"][1:]) if text]
    told: Record = {"provisional": True, "reason": reason, "warnings": list(dict.fromkeys([reason, *rest]))}
    if not stored["is_plain"]:
        return answer | told | {"evaluations": record["evaluations"], "failures": record["failures"]}
    if record["loss"] < SAME_MINIMUM * answer["loss"] and _has_moved(answer, answer | record | _errors(answer, record)):
        beaten = (
            f"This point beats the provisional answer, whose loss was {answer['loss']:.5g}. It is not yet polished, so "
            "it has no standard errors."
        )
        return record | {"warnings": [*record["warnings"], beaten]}
    return record | _errors(answer, record) | told


def _errors(answer: Record, record: Record) -> Record:
    """The answer's, with each interval moved along to the record's estimate."""

    def moved(name: str, ends: list[float] | None) -> list[float] | None:
        lower, upper = np.nan_to_num(np.array(record["bounds"][name], float), nan=[-np.inf, np.inf])  # type: ignore[call-overload]
        shift = record["estimates"][name] - answer["estimates"][name]
        return ends and np.clip(np.add(ends, shift), lower, upper).tolist()

    intervals = answer["confidence_intervals"]
    return {
        "standard_errors": answer["standard_errors"],
        "confidence_level": answer["confidence_level"],
        "confidence_intervals": intervals and {name: moved(name, ends) for name, ends in intervals.items()},
        "identification": answer["identification"],
    }
