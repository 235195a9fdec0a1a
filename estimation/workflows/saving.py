"""Writes what a run found into its directory. result.json goes last, so a run that has one has everything."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import orjson

from estimation.estimator.stages import Stage
from estimation.estimator.trials import losses_of, pick
from estimation.problem.problem import FinishedStage
from estimation.record.addition import note_failure, unfinished_addition
from estimation.record.directory import RunDirectory
from estimation.record.disk import check_folder
from estimation.record.files import replacing, to_json, write_json
from estimation.record.history import Row, columns, write_history
from estimation.report.outputs import restate_warnings, write_outputs
from estimation.result_types import Record, Status
from estimation.workflows.provisional import with_provisional
from estimation.workflows.summary import stage_result


def save(
    directory: RunDirectory,
    stages: Sequence[Stage],
    extra: Record,
    notes: Sequence[str],
    stop: tuple[Status, str] | None,
) -> None:
    """`stop` is the status and reason of a run that did not finish."""
    check_folder(directory)
    if stop and directory.finished.is_file():  # that result stays, and the monitor says what became of the added work
        return
    first = stages[0].problem.earlier
    earlier = [first.result] if isinstance(first, FinishedStage) else []
    for stage in stages[:-1]:
        if stage.is_done:
            folder = RunDirectory(directory.path.joinpath(*["after"] * stage.problem.depth))
            earlier.append(_write(folder, stage, stage_result(stage)))
    result = stage_result(stages[-1], *(stop or ())) | extra
    if stop and stop[0] == "interrupted":
        result = with_provisional(result, directory)
    inherited = [f"In the earlier stage {each.get('name')}: {text}" for each in earlier for text in each["warnings"]]
    result["warnings"] = [*result["warnings"], *notes, *inherited]
    _write(directory, stages[-1], result)
    directory.finished.unlink(missing_ok=True)
    if stop is None or extra.get("nothing_to_resume"):
        directory.provisional.unlink(missing_ok=True)
        directory.finish_request.unlink(missing_ok=True)


def say_addition_is_unfinished(directory: RunDirectory, failure: str = "") -> bool:
    """Put that among the warnings of the finished result and its views. Returns whether there is such an addition."""
    note_failure(directory, failure)
    if not directory.finished.is_file() or (addition := unfinished_addition(directory)) is None:
        return False
    write_json(directory.result, addition.result)
    restate_warnings(directory, cast(Record, addition.result))
    return True


def _write(directory: RunDirectory, stage: Stage, result: Record) -> Record:
    result = orjson.loads(to_json(result))  # as it will be read back: null for NaN, lists for tuples
    directory.path.mkdir(exist_ok=True)
    with replacing(directory.result) as draft:
        draft.write_bytes(to_json(result))  # if it does not fit, an earlier result still has its history and views
        write_history(directory.history, *history(stage))
        if warnings := write_outputs(directory, result):
            result["warnings"] += warnings
            draft.write_bytes(to_json(result))
    return result


def history(stage: Stage) -> tuple[list[str], Iterator[Row]]:
    """The losses are under the weighting that was minimised last."""
    problem = stage.fit.problem if stage.fit else stage.problem
    trials = list(stage.log.trials.values())
    names = tuple(dict.fromkeys(name for names in dict.fromkeys(trial.names for trial in trials) for name in names))
    losses = losses_of(problem.objective.loss, trials)
    rows = (
        Row(t.round, t.phase, t.status, np.concatenate([[value], t.values, pick(t.names, t.moments, names)]))
        for t, value in zip(trials, losses, strict=True)
    )
    return columns(problem.parameters.names, names), rows
