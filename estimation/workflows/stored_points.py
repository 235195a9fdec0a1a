"""Which of a journal's points to evaluate again, so that a few of them speak for all that a run builds on."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.estimator.trials import CHUNK, pick
from estimation.model.evaluation import Evaluation, Key, Point, Setup
from estimation.problem.problem import Problem
from estimation.problem.sweep_plan import Cell

T = TypeVar("T")

SPREAD = 3  # points of a stage beside its best: in a plane, as many corners hold both ends of each range
MOST_VARIANTS = 12  # counterfactuals, sweep cells or cases that run the model in another way

Stored = Mapping[Key, Evaluation]


def of_run(problem: Problem, cells: Sequence[Cell], stored: Stored) -> list[Point]:
    """Of each stage its best point and a few far apart, and one point of each other way in which a model is called."""
    by_setup: dict[str, list[Key]] = defaultdict(list)
    for key in stored:
        by_setup[key[0]].append(key)
    tables = {setup: np.array([key[1] for key in keys]) for setup, keys in by_setup.items()}

    def points(setup: Setup, fixed: Mapping[str, float]) -> Array:
        table = _within_limit(problem, setup, by_setup[setup.key], tables, stored)
        for name, value in fixed.items():
            if np.isfinite(value):  # an inherited value is not known yet
                table = table[table[:, setup.parameters.index(name)] == value]
        return table

    chosen = []
    for stage in (*problem.stages, *(each.coarse for each in problem.stages if each.coarse)):
        setup = stage.setups[0]
        own = points(setup, stage.parameters.fixed)
        chosen += [Point(setup, tuple(own[i].tolist())) for i in _spread(own, _best(stage, own, stored))]
    for variants in (_variants(problem.stages), _variants(_of_cells(problem, cells))):
        distinct = {(setup.key, repr(fixed)): (setup, fixed) for setup, fixed in variants}
        covered = {(stage.setups[0].key, repr(stage.parameters.fixed)) for stage in problem.stages}
        found = [(each[0], points(*each)[-1:].tolist()) for name, each in distinct.items() if name not in covered]
        chosen += _evenly([Point(setup, tuple(last[0])) for setup, last in found if last], MOST_VARIANTS)
    return list({point.key: point for point in chosen}.values())


def of_table(points: Sequence[Point], stored: Stored) -> list[Point]:
    """Cases that are far apart, and one with each set of options."""
    points = [point for point in points if point.key in stored]
    alike = [point for point in points if point.setup.parameters == points[0].setup.parameters]
    spread = [alike[i] for i in _spread(np.array([point.values for point in alike]), len(alike) // 2)]
    by_options = {replace(point.setup, seed=0).key: point for point in points}
    for point in spread:
        by_options.pop(replace(point.setup, seed=0).key, None)
    return spread + _evenly(list(by_options.values()), MOST_VARIANTS)


def _within_limit(
    problem: Problem, setup: Setup, keys: list[Key], tables: Mapping[str, Array], stored: Stored
) -> Array:
    """A setup's stored values. Those that took nearly all of the time that is now allowed are left out."""
    table = tables.get(setup.key, np.zeros((0, len(setup.parameters))))
    if keys and (limit := problem.models[setup.model][1].timeout):
        is_quick = np.array([stored[key].seconds < limit / 2 for key in keys])
        return table[is_quick] if is_quick.any() else table
    return table


def _best(stage: Problem, values: Array, stored: Stored) -> int:
    if not len(values) or not stage.targets.names:
        return 0
    names, losses = stage.targets.names, []
    for part in np.array_split(values, min(1 + len(values) * len(names) // CHUNK, len(values))):
        evaluations = (stored[stage.setups[0].key, tuple(row), 0] for row in part.tolist())
        losses.append(
            stage.objective.data_loss(np.array([pick(each.names, each.moments, names) for each in evaluations]))
        )
    return int(np.nan_to_num(np.concatenate(losses), nan=np.inf).argmin())


def _spread(values: Array, first: int) -> list[int]:
    """The row `first`, and those that widen most the ranges that the chosen rows span."""
    if not len(values):
        return []
    u, chosen = values / np.maximum(np.ptp(values, axis=0), np.finfo(float).tiny * (1 + abs(values).max(0))), [first]
    for _ in range(SPREAD):
        low, high = u[chosen].min(axis=0), u[chosen].max(axis=0)
        gain = (np.maximum(low - u, 0) + np.maximum(u - high, 0)).sum(axis=1)
        if not gain.any():  # the ranges are spanned, so look between the points
            gain = np.min([abs(u - u[i]).sum(axis=1) for i in chosen], axis=0)
        if gain.any():
            chosen.append(int(gain.argmax()))
    return chosen


def _of_cells(problem: Problem, cells: Sequence[Cell]) -> Iterator[Problem]:
    for cell in cells:
        if any(change.kind in ("option", "parameter") for change in cell.changes):
            for stage in problem.stages:
                with suppress(InputError):  # the cell fails, and says so itself
                    yield cell.applied_to(stage)


def _variants(problems: Iterable[Problem]) -> Iterator[tuple[Setup, dict[str, float]]]:
    """Each way in which these problems call a model, with the values of the parameters that it holds fixed."""
    for problem in problems:
        fixed = problem.parameters.fixed
        yield problem.setups[0], fixed
        for function in problem.functions:
            yield problem.setup_of(function), fixed
        for change in problem.counterfactuals.values():
            held = {n: value * change.scales.get(n, 1.0) for n, value in fixed.items() if n not in change.solved}
            yield (
                replace(problem, options={**problem.options, **change.options}).setups[0],
                {**held, **change.parameters},
            )


def _evenly(items: list[T], most: int) -> list[T]:
    return items if len(items) <= most else [items[round(i)] for i in np.linspace(0, len(items) - 1, most)]
