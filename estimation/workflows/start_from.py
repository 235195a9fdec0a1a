"""`--start-from DIR`: an earlier run's minima and slopes, which the new run keeps so as to resume without it."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, cast

import numpy as np

from estimation.errors import InputError
from estimation.estimator.leads import MOST_LEADS, EarlierRun, Lead, Sample
from estimation.notices import listed
from estimation.problem.problem import Problem
from estimation.record.directory import RunDirectory
from estimation.record.files import FORMAT, read_json, write_json
from estimation.record.history import LEADING, distinct, read_history
from estimation.result_types import Record
from estimation.workflows.unfinished import Unwritten, best_so_far

SAME_PLACE = 0.1  # a share of a parameter's range, or of its size if that is less


@dataclass(frozen=True)
class Beginning:
    """What a new run takes from another: its evaluations where they hold, or else its minima."""

    reuse: RunDirectory | None
    earlier: dict[str, EarlierRun]  # by the role of a stage's model

    @classmethod
    def of(cls, problem: Problem, reuse: Any, start_from: Any) -> "Beginning":
        """Refuses a run that cannot be started from. Nothing is written."""
        if reuse is not None and start_from is not None:
            raise InputError(
                "Give --reuse or --start-from, and not both. --reuse takes a run's evaluations, and starts from its "
                "minima if they no longer hold."
            )
        if start_from is not None:
            return cls(None, _earlier(RunDirectory.existing(start_from), problem))
        if reuse is None:
            return cls(None, {})
        source = RunDirectory.existing(reuse)
        try:
            return cls(source, _earlier(source, problem))
        except InputError:  # its evaluations may serve all the same, and the run says so if they do not
            return cls(source, {})

    def write(self, directory: RunDirectory) -> None:
        if self.earlier:
            stages = {role: asdict(earlier) for role, earlier in self.earlier.items()}
            write_json(directory.start, {"format": FORMAT, "stages": stages})
        else:
            directory.start.unlink(missing_ok=True)


def read_start(directory: RunDirectory) -> dict[str, EarlierRun]:
    def lead(given: dict[str, Any]) -> Lead:
        parameters, moments = tuple(given["parameters"]), tuple(given["moments"])
        slopes = np.array(given["slopes"], float).reshape(len(moments), len(parameters))
        return Lead(
            given["values"], parameters, moments, slopes, *(np.array(given[k], float) for k in ("noise", "reach"))
        )

    stages = (read_json(directory.start) or {}).get("stages", {})
    return {role: EarlierRun(each["name"], tuple(map(lead, each["leads"]))) for role, each in stages.items()}


def _earlier(source: RunDirectory, problem: Problem) -> dict[str, EarlierRun]:
    """For each stage, the source's stage that estimated most of its parameters."""
    if (read_json(source.provenance) or {}).get("kind") == "table":
        raise InputError(f"--start-from {source}: that holds a table of evaluations, and no estimate. Name a run.")
    candidates = [each for each in _stages(source) if each.record["estimates"]]
    if not candidates:
        raise InputError(
            f"--start-from {source}: that run has no estimate yet. Continue it with `smm resume`, or name another run."
        )
    found = {}
    for stage in problem.stages:
        if (best := max(candidates, key=lambda each: each.closeness(stage))).closeness(stage)[0]:
            leads = best.leads(stage)
            leads += [old for old in best.inherited(source) if not any(best.is_near(old, new) for new in leads)]
            found[stage.role("model")] = EarlierRun(str(source), tuple(leads[:MOST_LEADS]))
    if not found:
        theirs = [name for each in candidates for name in each.record["estimates"]]
        ours = [name for stage in problem.stages for name in stage.parameters.free]
        raise InputError(
            f"--start-from {source}: that run shares no parameter with this one. It estimated {listed(theirs)}, and "
            f"this spec frees {listed(ours) or 'none'}. Parameters are matched by name. Name another run, or drop "
            "--start-from."
        )
    return found


def _stages(source: RunDirectory) -> Iterator["_Stage"]:
    folder, depth = source, 0
    while not depth or folder.result.is_file():
        if (record := read_json(folder.result)) and record["estimates"]:
            yield _Stage(folder, depth, cast(Record, record), None)
        elif folder.provenance.is_file():  # it is going or was killed, or it stopped on its coarse model
            yield _Stage(folder, depth, *best_so_far(folder))
        folder, depth = folder.earlier, depth + 1


@dataclass(frozen=True)
class _Stage:
    """One stage of the earlier run."""

    folder: RunDirectory
    depth: int
    record: Record
    history: Unwritten | None  # if it is not in its file yet

    @property
    def held(self) -> dict[str, float]:
        return {**self.record.get("inherited", {}), **self.record["fixed"]}

    def closeness(self, stage: Problem) -> tuple[int, int]:
        """A parameter that it estimated counts for more than any number that it held fixed."""
        free = stage.parameters.free.keys()
        shared = (len(free) + 1) * len(free & self.record["estimates"].keys()) + len(free & self.held.keys())
        return shared, -abs(self.depth - stage.depth)

    @property
    def widths(self) -> dict[str, float]:
        bounds = self.record["bounds"]
        return {name: np.inf if None in ends else ends[1] - ends[0] for name, ends in bounds.items()}

    def leads(self, stage: Problem) -> list[Lead]:
        minima = [each["estimates"] for each in self.record["minima"]] or [self.record["estimates"]]
        sample = self._sample(stage)
        return [sample.lead(self.held | estimates) for estimates in minima[:MOST_LEADS]]

    def _sample(self, stage: Problem) -> Sample:
        """Its points, with the moments that the new stage needs. Without a history there are none, and so no slopes."""
        free, widths = (
            tuple(self.record["estimates"]),
            np.array([self.widths[name] for name in self.record["estimates"]]),
        )
        try:
            history = read_history(self.folder.history) if self.history is None else self.history.frame()
        except InputError:
            return Sample(free, widths, np.zeros((0, len(free))), (), np.zeros((0, 0)))
        taken = [*LEADING, *distinct([*free, *self.held], LEADING, "parameter")]
        wanted = list(stage.objective.needed_names)
        columns = {n: c for n, c in zip(wanted, distinct(wanted, taken, "moment"), strict=True) if c in history}
        points = history[distinct(free, LEADING, "parameter")].to_numpy(float)
        return Sample(free, widths, points, tuple(columns), history[list(columns.values())].to_numpy(float))

    def inherited(self, source: RunDirectory) -> tuple[Lead, ...]:
        """The minima that it started from itself. It lists none that was far behind, but an edit may favour one."""
        earlier = read_start(source).get("after." * self.depth + "model")
        return () if earlier is None else earlier.leads[1:] + earlier.leads[: len(earlier.leads) > 1]

    def is_near(self, old: Lead, new: Lead) -> bool:
        pairs = [
            (old.values.get(name, new.values[name]), new.values[name], width) for name, width in self.widths.items()
        ]
        return all(abs(a - b) <= SAME_PLACE * min(width, 10 * max(abs(a), abs(b))) for a, b, width in pairs)
