"""Calls the spec's `outputs` at the estimate and in each counterfactual, and stores what it returns.

The calls are not recorded. No moment depends on them, so the function may be added or mended after the estimate.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimation.arrays import Array
from estimation.estimator.fit import Fit
from estimation.estimator.stages import Stage
from estimation.execution.output_calls import outputs_of
from estimation.execution.tasks import Ask, Fork, Halted, Task
from estimation.model.evaluation import REFUSAL, Evaluation
from estimation.model.outputs import Unusable
from estimation.notices import listed
from estimation.problem.problem import Problem
from estimation.record.directory import RunDirectory
from estimation.record.output_files import Entry, Writer
from estimation.result_types import Record

PHASE = "making outputs"


class _Made(NamedTuple):
    entries: list[Entry]
    faults: list[str]


def make_outputs(directory: RunDirectory, stages: Sequence[Stage]) -> Task[list[str]]:
    """Returns warnings for the result, which stands whatever becomes of these."""
    warnings = []
    for stage in stages:
        folder = RunDirectory(directory.path.joinpath(*["after"] * stage.problem.depth))
        try:
            faults = yield from _of_stage(Writer(folder), stage)
        except OSError as error:
            faults = [f"The outputs could not be written: {error}."]
        warnings += [f"In the earlier stage {stage.problem.name}: " * bool(stage.problem.depth) + f for f in faults]
    if warnings:
        problem = stages[-1].problem
        is_apart = problem.outputs is None or problem.outputs.path not in problem.model.files.values()
        again = f"`{directory.command('resume')}{'' if is_apart else ' --accept-changes'}`"
        is_live = any(source.is_live for source, _ in problem.models.values())
        again = "the same call with the same `out`" if is_live else again
        warnings.append(f"The estimate stands. Once the outputs are mended, {again} makes them without a new search.")
    return warnings


def _of_stage(writer: Writer, stage: Stage) -> Task[list[str]]:
    if stage.problem.outputs is None or stage.fit is None:
        return []
    problem = stage.fit.problem
    places = dict(_places(stage.fit, stage.counterfactuals))
    calls = [_one(writer, problem, name, writer.folder_for(name), *place) for name, place in places.items()]
    made: dict[str, _Made] = yield Fork({f"outputs {i}": call for i, call in enumerate(calls)})
    writer.finish(stage.fit.estimates, [entry for each in made.values() for entry in each.entries])
    alike: dict[str, list[str | None]] = {}
    for name, each in zip(places, made.values(), strict=True):
        for fault in each.faults:
            alike.setdefault(fault, []).append(name)
    return [f"{_where(names)}, {fault}" for fault, names in alike.items()]


def _places(fit: Fit, found: Record) -> Iterator[tuple[str | None, tuple[Array, Mapping[str, Any]]]]:
    """The values and options at the estimate, and in each counterfactual that has a solution."""
    yield None, (fit.best.values, {})
    parameters = fit.problem.parameters
    for name, moments in found["counterfactuals"].items():
        if np.isfinite(np.array([effect["value"] for effect in moments.values()], float)).any():
            scenario, solved = fit.problem.counterfactuals[name], found["counterfactual_parameters"].get(name, {})
            values = scenario.applied(parameters, fit.best.values)
            values[parameters.columns(list(solved))] = [effect["value"] for effect in solved.values()]
            yield name, (values, scenario.options)


def _where(names: list[str | None]) -> str:
    others = [name for name in names if name is not None]
    places = ["at the estimate"] * (None in names)
    places += [f"in the counterfactual{'s' * (len(others) > 1)} {listed(others)}"] * bool(others)
    text = " and ".join(places)
    return text[0].upper() + text[1:]


def _one(
    writer: Writer, problem: Problem, name: str | None, folder: str, values: Array, options: Mapping[str, Any]
) -> Task[_Made]:
    source = problem.outputs
    assert source is not None
    if lacking := [option for option in options if not source.accepted({option: None})]:  # it would show the baseline
        return _Made([], [f"there are no outputs, as {source.label} takes no option {listed(lacking)}. Add it."])
    try:
        ((_, evaluation),) = yield Ask([problem.outputs_at(values, options)], PHASE, need="vital")
    except Halted as refusal:
        return _Made([], [f"there are no outputs, as {refusal} Raise the limit to get them."])
    made = _Made([], faults_of(source.label, evaluation))
    for key, output in outputs_of(evaluation).items():
        if not isinstance(output, Unusable):
            made.entries.append(writer.write(name, folder, key, output))
    return made


def faults_of(label: str, evaluation: Evaluation) -> list[str]:
    """What went wrong in one call, as the ends of sentences."""
    if evaluation.status != "ok":
        message = evaluation.message.removeprefix(REFUSAL).strip()
        last = message.splitlines()[-1] if message.startswith("Traceback") else ""
        return [f"the outputs of {label} failed ({evaluation.status}). " + (f"{last}\n" if last else "") + message]
    unusable = ((key, each) for key, each in outputs_of(evaluation).items() if isinstance(each, Unusable))
    return [f"the output '{key}' was not stored. {each.why}" for key, each in unusable]
