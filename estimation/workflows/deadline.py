"""When a run must stop asking for points: in time for `search.max_time`, or because `smm finish` says so.

This is where the clock is read. Tasks learn of it only through a `Halt`, which the journal keeps.
"""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

from estimation.estimator.stages import Stage
from estimation.execution.scheduler import Activity
from estimation.execution.tasks import Halt, Need
from estimation.record.addition import has_finished, unfinished_addition
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json
from estimation.record.journal import JournalWriter
from estimation.workflows.forecast import ENGINE_SECONDS, work_after_search

CLOSING_SECONDS, CLOSING_SHARE, MOST_CLOSING = 15.0, 0.01, 0.2  # for stopping the workers and writing the results
MARGIN = 1.4  # on the time that the work after the search is expected to take
MOST_KEPT_BACK = 0.5  # of the time: the search gives up no more for optional work, or before it has a minimum


class Deadline:
    def __init__(
        self, directory: RunDirectory, stages: Sequence[Stage], cells: int, began: float, progress: Mapping[str, Any]
    ) -> None:
        """`began` is when this command did, and `progress` what the last one left in progress.json."""
        self._directory, self._stages, self._cells, self._began = directory, stages, cells, began
        own = [stage.problem.search.max_time for stage in stages]
        self._limits = " ".join(map(str, own)) if any(own) else ""
        self._is_finishing = directory.finish_request.exists()
        # A run that was stopped goes on with the time that it had left. A new limit, or added work, starts the clock.
        before = {} if self._is_finishing else progress.get("max_time", {})
        if before.get("limits") == self._limits and not has_finished(read_json(directory.result)):
            self._began -= before["used"]
        self._activity = Activity()
        self._stage_began: dict[int, float] = {0: 0.0}

    def lift_old_halts(self, journal: JournalWriter) -> None:
        """Those made under another time limit; and those of `smm finish`, if the run is resumed to search on."""
        if any(halt.cause == "max_time" and halt.limits != self._limits for halt in journal.halts.values()):
            journal.lift_halts("max_time")
        if self._is_finishing or not any(halt.cause == "finish" for halt in journal.halts.values()):
            return
        addition = unfinished_addition(self._directory)
        changed = addition.changed.split(", ") if addition is not None and addition.changed else []
        if has_finished(read_json(self._directory.result)) and all(key.startswith("search.") for key in changed):
            journal.lift_halts("finish")

    @property
    def used(self) -> float:
        return time.monotonic() - self._began

    @property
    def left(self) -> float | None:
        limit = self._stages[-1].problem.search.max_time
        return None if limit is None else max(limit - self.used, 0.0)

    @property
    def kept(self) -> dict[str, Any]:
        """What progress.json holds of it."""
        return {"max_time": {"limits": self._limits, "used": self.used}} if self._limits else {}

    def tick(self, activity: Activity) -> bool:
        """Returns whether a request to finish has just been seen."""
        self._activity = activity
        if self._is_finishing or not self._directory.finish_request.exists():
            return False
        self._is_finishing = True
        return True

    def halting(self, need: Need | None) -> Halt | None:
        if not (self._is_finishing or self._limits):
            return None
        i = next((i for i, stage in enumerate(self._stages) if not stage.is_done), len(self._stages))
        is_searching = i < len(self._stages) and self._stages[i].fit is None
        if is_searching and need is None:
            return None
        if self._is_finishing and need != "vital" and (is_searching or i == len(self._stages)):
            return Halt("finish", is_searching)
        if self._limits and self._is_due(min(i, len(self._stages) - 1), need if is_searching else None):
            return Halt("max_time", is_searching, self._limits)
        return None

    def _is_due(self, i: int, need: Need | None) -> bool:
        start, end = self._span(i)
        if math.isinf(end):
            return False
        length = end - start
        if i == len(self._stages) - 1:
            end -= min(CLOSING_SECONDS + CLOSING_SHARE * length, MOST_CLOSING * length)
        left = end - self.used
        if need in ("spare", "wanted"):
            essential, optional = self._seconds_after_search(i)
            most = MOST_KEPT_BACK * length
            stage = self._stages[i]
            if stage.problem.coarse is not None:  # a coarse model's points give no errors, so it never searches on
                if self._seconds_each(i) is None:
                    return left <= most
                if need == "spare" or stage.provisional is not None:
                    return left <= max(essential, min(essential + optional, most))
            # If inference cannot be afforded, the search may as well go on, as its own points then give the errors.
            if need == "spare" and essential / MARGIN <= left <= max(essential, min(essential + optional, most)):
                return True
            if need == "wanted" and essential / MARGIN <= left <= essential <= most:
                return True
        return left <= (self._activity.seconds_each or 0.0) * (self._activity.workers <= 1)  # it may not be cut short

    def _span(self, i: int) -> tuple[float, float]:
        """A stage has an even share of the time that is left as it begins, and no more than its own limit."""
        start, limits = self._stage_began.setdefault(i, self.used), [s.problem.search.max_time for s in self._stages]
        share = ((limits[-1] or math.inf) - start) / (len(limits) - i)
        return start, start + min(share, limits[i] or math.inf)

    def _seconds_each(self, i: int) -> float | None:
        """Of the real model, of which a coarse one's times say nothing. None until it has been timed."""
        problem = self._stages[i].problem
        if problem.coarse is None:
            return self._activity.seconds_each
        return self._activity.seconds_by_setup.get(problem.searched.setups[0].key)

    def _seconds_after_search(self, i: int) -> tuple[float, float]:
        """For the standard errors, and for all else that was asked for."""
        stage, each = self._stages[i], self._seconds_each(i) or 0.0
        is_rough = stage.provisional is not None and stage.provisional.fit.outcome.noise_radius > 0
        cells = self._cells * (i == len(self._stages) - 1)
        workers, repeats = max(self._activity.workers, 1), stage.problem.evaluation.replications
        essential, optional = (
            MARGIN * (max(points * repeats / workers + rounds / 2, rounds) * each + points * ENGINE_SECONDS)
            for points, rounds in work_after_search(stage.problem, is_rough, cells)
        )
        return essential, optional
