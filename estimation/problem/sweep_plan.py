"""The cells of a sweep: what each changes, checked by name before anything runs."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.limits import MAX_SWEEP_CELLS
from estimation.problem.build import check_options, weighting_choice
from estimation.problem.problem import Problem
from estimation.problem.table_inputs import file_of, sweep_table
from estimation.problem.target_families import families, members
from estimation.problem.targets import Targets
from estimation.problem.weighting import standard_errors
from estimation.spec.keys import Axis, Case

FURTHEST_BREAKDOWN = 5.0  # standard errors
# In the order in which they are applied, so that a table is in place before one of its targets is moved.
KINDS = ("table", "weighting", "target", "without", "parameter", "option", "seed")


@dataclass(frozen=True, eq=False)
class Change:
    kind: Literal["table", "weighting", "target", "without", "parameter", "option", "seed"]
    name: str
    value: Any
    depth: int | None = 0  # of the stage that it is made to; None for all
    scale: float = 0.0  # a target becomes value + scale * target, so that a grid can scale another table's
    members: tuple[str, ...] = ()  # the targets, if the name is a family's. The value may then be one for each

    @property
    def targets(self) -> tuple[str, ...]:
        return self.members or (self.name,)

    @property
    def axis(self) -> str:
        return f"{self.kind}.{self.name}" if self.kind in ("target", "parameter", "option") else self.kind


@dataclass(frozen=True, eq=False)
class Cell:
    name: str
    changes: tuple[Change, ...]

    def applied_to(self, stage: Problem) -> Problem:
        """The stage with this cell's changes; the very same object if it has none."""
        for change in sorted(self.changes, key=lambda change: KINDS.index(change.kind)):
            if change.depth in (None, stage.depth):
                stage = _changed(stage, change)
        return stage


def _changed(problem: Problem, change: Change) -> Problem:
    targets = problem.targets
    if problem.weighting_choice is None and change.kind in (
        "table",
        "without",
    ):  # other errors would change the default
        problem = replace(problem, weighting_choice=problem.weighting.kind)
    match change.kind:
        case "table":
            return _with_table(problem, change.value)
        case "weighting":
            choice, names = change.value
            return problem.retargeted(
                weighting_choice=choice if isinstance(choice, str) else _subset(choice, names, targets)
            )
        case "parameter":
            inherited = tuple(name for name in problem.inherited if name != change.name)
            return replace(
                problem, parameters=problem.parameters.fixing({change.name: change.value}), inherited=inherited
            )
        case "option":
            return replace(problem, options={**problem.options, change.name: change.value})
        case "seed":
            return replace(problem, seed=change.value)
    places = {name: i for i, name in enumerate(targets.names)}
    if absent := [name for name in change.targets if name not in places]:
        raise InputError(f"This cell's table has no target '{absent[0]}'.")
    here = [places[name] for name in change.targets]
    if change.kind == "without":
        weights = np.ones(len(places)) if targets.weights is None else targets.weights.copy()
        weights[here] = 0.0
        return problem.retargeted(targets=replace(targets, weights=weights))
    values = targets.values.copy()
    values[here] = change.value + change.scale * values[here]
    return problem.retargeted(targets=replace(targets, values=values))


def _subset(matrix: Array, names: tuple[str, ...], targets: Targets) -> Array:
    index = {name: i for i, name in enumerate(names)}
    if absent := [name for name in targets.names if name not in index]:
        raise InputError(f"'{absent[0]}' has no row in the baseline's covariance or weighting matrix.")
    order = [index[name] for name in targets.names]
    return matrix[np.ix_(order, order)]


def _with_table(problem: Problem, table: Targets) -> Problem:
    """Errors and weights that the table lacks are the baseline's. So are the correlations between its targets.

    The baseline's targets keep their places, on which a covariance function may rely. Absent ones get weight 0.
    """
    before, names = problem.targets, problem.targets.names
    merged = tuple(dict.fromkeys(names + table.names))

    def column(of: Targets, values: np.ndarray | None, default: float = np.nan) -> Array:
        known = {} if values is None else dict(zip(of.names, values, strict=True))
        return np.array([known.get(name, default) for name in merged], float)

    def overlaid(own: Array, baseline: Array) -> Array:
        return np.where(np.isnan(own), baseline, own)

    own_se, own_values = column(table, table.se), column(table, table.values)
    weights = overlaid(column(table, table.weights), column(before, before.weights, 1.0))
    places = dict(zip(names + table.names, before.places + table.places, strict=True))
    exact = overlaid(column(table, table.exact), column(before, before.exact, 0.0)) * np.isfinite(own_values) > 0
    table = Targets(
        names=merged,
        values=overlaid(own_values, column(before, before.values)),
        se=overlaid(own_se, column(before, before.se)),
        weights=np.where(np.isnan(own_values), 0.0, weights),
        labels=("",) * len(merged),
        places=tuple(places.values()),
        exact=exact if exact.any() else None,
    )
    matrices = {
        "covariance": problem.covariance,
        "weighting_choice": problem.weighting_choice,
        "first_step": problem.first_step,
    }
    changes: dict[str, Any] = {k: _subset(m, names, table) for k, m in matrices.items() if isinstance(m, np.ndarray)}
    if "covariance" in changes:
        sd = np.sqrt(np.diag(changes["covariance"]))
        ratio = np.nan_to_num(own_se / np.where(sd > 0, sd, np.nan), nan=1.0)
        changes["covariance"] = changes["covariance"] * np.outer(ratio, ratio)
    return problem.retargeted(targets=table, **changes)


def sweep_tables(problem: Problem) -> dict[str, Targets]:
    tables = problem.sweep.tables
    return {name: sweep_table(problem.document, name, given, problem.targets) for name, given in tables.items()}


def sweep_weightings(problem: Problem) -> dict[str, str | Array | None]:
    return {
        _weighting_name(given, i): weighting_choice(
            problem.document, ("sweep", "weighting"), "null" if given is None else given, problem.targets
        )
        for i, given in enumerate(problem.sweep.weighting, 1)
    }


def _weighting_name(given: Any, number: int) -> str:
    if (file := file_of(given)) is None:
        return f"matrix {number}"
    parts = [given.get("sheet"), given.get("variable")] if isinstance(given, Mapping) else []
    return " ".join([file.stem, *(str(part).replace("/", " ") for part in parts if part is not None)])


def with_flags(problem: Problem, targets: str | None, leave_one_out: bool) -> Problem:
    """The problem with `--targets 10%` and `--leave-one-out` added to its sweep."""
    sweep = problem.sweep.model_copy(update={"leave_one_out": True}) if leave_one_out else problem.sweep
    if targets is not None:
        match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(%|se)\s*", targets)
        if not match or not float(match[1]):
            raise InputError(f"--targets {targets}: say how far to move each target either way, as in 10% or 1se.")
        size, used = float(match[1]), problem.objective.targeted_names
        axis = Axis(se=[-size, size]) if match[2] == "se" else Axis(scale=[(100 - size) / 100, (100 + size) / 100])
        axes = {name: _joined(sweep.targets.get(name, axis), axis) for name in used}
        sweep = sweep.model_copy(update={"targets": sweep.targets | axes})
    return replace(problem, sweep=sweep)


def _joined(first: Axis, second: Axis) -> Axis:
    lists = {key: [*(getattr(first, key) or ()), *(getattr(second, key) or ())] for key in Axis.model_fields}
    return Axis(**{key: list(dict.fromkeys(values)) for key, values in lists.items() if values})


def shown(value: Any) -> Any:
    """An option's value for a cell's name or a table: itself if it is a plain one, and else its text on one line."""
    value = value.item() if isinstance(value, np.generic) else value
    return (
        value
        if isinstance(value, bool | int | float | str)
        else getattr(value, "__name__", " ".join(str(value).split()))
    )


def plan_cells(problem: Problem) -> list[Cell]:
    """Every cell but the baseline."""
    axes = [axis for axis in _axes(problem) if axis]
    is_grid = problem.sweep.combine == "grid"
    count = math.prod(map(len, axes)) if is_grid else sum(map(len, axes))
    if count > MAX_SWEEP_CELLS:
        raise InputError(
            f"{problem.document.place('sweep')}: this sweep has {count:,} cells, and the limit is "
            f"{MAX_SWEEP_CELLS:,}. Use fewer values{', or `combine: one_at_a_time`' if is_grid else ''}."
        ) from None
    cells = [cell for axis in axes for cell in axis]
    if is_grid and axes:
        cells = [
            Cell(", ".join(cell.name for cell in row), tuple(change for cell in row for change in cell.changes))
            for row in product(*axes)
        ]
    names = Counter(["baseline", *(cell.name for cell in cells)])
    if repeated := [name for name, times in names.items() if times > 1]:
        raise InputError(f"{problem.document.place('sweep')}: the sweep has the cell '{repeated[0]}' twice. Keep one.")
    return cells


def plan_breakdowns(problem: Problem) -> list[tuple[str, str]]:
    """Each counterfactual with one of its outcomes. A curve's name stands for all its points."""
    wanted, scenarios = list[tuple[str, str]](), problem.counterfactuals
    for name, outcomes in problem.sweep.breakdown.items():
        place = problem.document.place("sweep", "breakdown", name)
        points = [own for own, each in scenarios.items() if name in (own, each.curve and each.curve.name)]
        if not points:
            hint = (
                suggestion(name, problem.declared.counterfactuals) if scenarios else "Add it under `counterfactuals`."
            )
            raise InputError(f"{place}: there is no counterfactual '{name}'. {hint}")
        if not any(_may_have_errors(stage) for stage in problem.stages):
            raise InputError(
                f"{place}: breakdown moves the targets by their standard errors, and none that this run estimates from "
                "has one. Give them an `se` or a `covariance`. An earlier stage must be named by its spec."
            )
        wanted += product(points, outcomes)
    return list(dict.fromkeys(wanted))


def _may_have_errors(stage: Problem) -> bool:
    is_given = np.isfinite(standard_errors(stage.targets, stage.covariance)).any() or stage.covariance_function
    return bool(stage.targets.names and stage.parameters.free and (is_given or stage.model.model.may_return_rows))


def _axes(problem: Problem) -> Iterator[list[Cell]]:
    sweep, document = problem.sweep, problem.document
    for name, axis in sweep.targets.items():
        yield list(_target_cells(problem, name, axis))
    for name, axis in sweep.parameters.items():
        yield list(_parameter_cells(problem, name, axis))
    for name, options in sweep.options.items():
        depth = _option_stage(problem, ("sweep", "options"), name).depth
        yield [Cell(f"{name}={shown(value)}", (Change("option", name, value, depth),)) for value in options.values]
    tables = [Cell(f"table={name}", (Change("table", name, table),)) for name, table in sweep_tables(problem).items()]
    weightings = [
        Cell(f"weighting={name}", (Change("weighting", name, (w, problem.targets.names)),))
        for name, w in sweep_weightings(problem).items()
    ]
    for cell in tables + weightings:
        with document.at("sweep", "tables" if cell in tables else "weighting"):
            cell.applied_to(problem)
    yield tables
    yield weightings
    yield [Cell(name, _case_changes(problem, name, case)) for name, case in sweep.cases.items()]
    used = problem.objective.targeted_names
    left_out = (
        families(used) if sweep.leave_one_out == "families" else dict.fromkeys(used if sweep.leave_one_out else (), ())
    )
    yield [Cell(f"without {name}", (Change("without", name, None, members=own),)) for name, own in left_out.items()]
    yield [Cell(f"seed={seed}", (Change("seed", "seed", seed, None),)) for seed in sweep.seeds]


def _stage_with(problem: Problem, keys: tuple[str, ...], name: str) -> Problem:
    """The latest stage that has this target or parameter."""
    what = keys[-1]
    known = [(stage, stage.targets.names if what == "targets" else stage.parameters.names) for stage in problem.stages]
    for stage, names in reversed(known):
        if name in names or (keys == ("sweep", "targets") and members(name, names)):
            return stage
    choices = [each for _, names in known for each in names]
    hint = suggestion(
        name, {**families(choices), **dict.fromkeys(choices)} if keys == ("sweep", "targets") else choices
    )
    raise InputError(f"{problem.document.place(*keys, name)}: the spec has no {what[:-1]} '{name}' to sweep. {hint}")


def _option_stage(problem: Problem, keys: tuple[str, ...], name: str) -> Problem:
    sources = [source for source, _ in reversed(problem.models.values())]
    check_options(problem.document, keys, {name: None}, sources)
    return next((stage for stage in reversed(problem.stages) if stage.model.accepted({name: None})), problem)


def _target_cells(problem: Problem, name: str, axis: Axis) -> Iterator[Cell]:
    """Of one target, or of a family that moves together."""
    stage, place = _stage_with(problem, ("sweep", "targets"), name), problem.document.place("sweep", "targets", name)
    family = () if name in stage.targets.names else members(name, stage.targets.names)
    if family and axis.values:
        raise InputError(
            f"{place}: `values` would give all of '{name}' one value. Move the family by `scale` or `se`, or give each "
            "its own under `cases` or `tables`."
        )
    for factor in axis.scale or ():
        yield Cell(f"{name}*{factor:.12g}", (Change("target", name, 0.0, stage.depth, factor, family),))
    for value in axis.values or ():
        yield Cell(f"{name}={value:.12g}", (Change("target", name, value, stage.depth),))
    if not axis.se:
        return
    errors = dict(zip(stage.targets.names, standard_errors(stage.targets, stage.covariance), strict=True))
    if family:  # one that is only shown, and has no error, stays where it is
        used = set(stage.objective.targeted_names)
        family = tuple(each for each in family if each in used or np.isfinite(errors[each])) or family
    if lacking := [each for each in family or (name,) if not np.isfinite(errors[each])]:
        raise InputError(
            f"{place}: '{lacking[0]}' has no standard error to be moved by. Give it an `se` in the targets, or move it "
            "by `scale` or `values`."
        )
    se = np.array([errors[each] for each in family or (name,)])
    for steps in axis.se:
        yield Cell(f"{name}{steps:+.12g}se", (Change("target", name, steps * se, stage.depth, 1.0, family),))


def _parameter_cells(problem: Problem, name: str, axis: Axis) -> Iterator[Cell]:
    stage = _stage_with(problem, ("sweep", "parameters"), name)
    baseline = stage.parameters.fixed.get(name, np.nan)
    if axis.se or (axis.scale and np.isnan(baseline)):
        place = problem.document.place("sweep", "parameters", name)
        raise InputError(
            f"{place}: give '{name}' a list of `values`. Only a parameter fixed in the spec can be scaled."
        )
    for value in [*(axis.values or ()), *(baseline * factor for factor in axis.scale or ())]:
        yield Cell(f"{name}={value:.12g}", _parameter_changes(problem, ("sweep", "parameters"), name, value))


def _parameter_changes(problem: Problem, keys: tuple[str, ...], name: str, value: float) -> tuple[Change, ...]:
    """A parameter that several stages hold fixed is one number, so it changes in all of them.

    An inherited one is held in the stage that estimates it, which passes it on.
    """
    source = _stage_with(problem, keys, name)
    if name in source.equilibrium and source.counterfactuals:
        raise InputError(
            f"{problem.document.place(*keys, name)}: '{name}' cannot be held in a cell, as each counterfactual solves "
            "for it again. Sweep another parameter, or leave the counterfactuals out."
        )
    while name in source.inherited and isinstance(source.earlier, Problem):
        source = source.earlier
    stages = [s for s in problem.stages if s is source or (name in s.parameters.fixed and name not in s.inherited)]
    return tuple(Change("parameter", name, value, stage.depth) for stage in stages)


def _case_changes(problem: Problem, case_name: str, case: Case) -> tuple[Change, ...]:
    keys = ("sweep", "cases", case_name)
    return (
        *(Change("target", n, v, _stage_with(problem, (*keys, "targets"), n).depth) for n, v in case.targets.items()),
        *(c for n, v in case.parameters.items() for c in _parameter_changes(problem, (*keys, "parameters"), n, v)),
        *(Change("option", n, v, _option_stage(problem, (*keys, "options"), n).depth) for n, v in case.options.items()),
    )
