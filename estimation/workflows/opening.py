"""From a spec or a stored run to a problem that is fit to start."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from estimation.errors import InputError
from estimation.model.source import LIVE
from estimation.problem.build import build_problem
from estimation.problem.problem import Problem
from estimation.problem.sweep_plan import Cell, plan_breakdowns, plan_cells
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json
from estimation.record.provenance import code_location
from estimation.search import methods
from estimation.spec.bundled import find_spec
from estimation.spec.document import Document, read_document

PathLike = str | os.PathLike[str]


def open_problem(
    spec: PathLike | Mapping[str, Any], keywords: Mapping[str, Any] = {}, dotted: Mapping[str, Any] = {}
) -> Problem:
    """A spec file, a bundled experiment's name or a mapping of spec keys, with overrides laid over it."""
    if isinstance(spec, Mapping):
        document = Document(dict(spec), Path.cwd())
    elif isinstance(spec, str | os.PathLike):
        document = read_document(find_spec(spec))
    else:
        raise InputError(f"A spec is a path or a dict, not a {type(spec).__name__}. To pass a model, use `estimate`.")
    document.update(keywords)
    for key, value in dotted.items():
        document.set(key, value)
    try:
        return build_problem(document)
    except OSError as error:
        raise InputError(
            f"{document.place()}: {error.filename} cannot be read: {error.strerror}. Check the path."
        ) from None


def stored_problem(
    directory: RunDirectory, dotted: Mapping[str, Any] = {}, keywords: Mapping[str, Any] = {}
) -> tuple[Problem, dict[str, Any]]:
    """The problem that a run directory holds, and its provenance. This imports the run's model."""
    provenance = read_json(directory.provenance)
    if provenance is None:
        raise InputError(f"{directory} is a stage of a run. Resume the run's own folder.")
    if provenance["kind"] == "table" or LIVE in directory.spec.read_text(encoding="utf-8"):
        raise InputError(
            f"The run in {directory} was started from Python, with objects that no file holds. "
            f"Make the same call again with out={str(directory)!r}."
        )
    document = read_document(Path(str(directory)) / directory.spec.name)
    document.code = code_location(directory, provenance)
    document.update(keywords)
    for key, value in dotted.items():
        document.set(key, value)
    return build_problem(document), provenance


def last_checks(problem: Problem, is_sweep: bool) -> list[Cell] | None:
    """The last checks before anything starts. Returns a sweep's cells."""
    for stage in problem.stages:
        # Constraints may name inherited parameters, whose values are not known yet.
        if stage.parameters.free and not (stage.inherited and stage.parameters.constraints) and stage.space.n:
            space = stage.space
            with stage.document.at("search"):
                methods.check(space, stage.search)
    if not is_sweep:
        if problem.targets.names and not problem.parameters.free and not problem.counterfactuals:
            raise InputError(
                f"{problem.document.place('parameters')}: every parameter is fixed, so there is nothing to estimate. "
                "Give bounds to at least one, as in beta: [0.9, 0.999], or use `smm evaluate`."
            )
        return None
    cells = plan_cells(problem)
    if not (plan_breakdowns(problem) or cells):
        raise InputError(
            "There is nothing to sweep. Use --targets 10% or --leave-one-out, or add `sweep:` to the spec."
        )
    return cells
