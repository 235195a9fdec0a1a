"""A run or a sweep from start to finish, and resuming one."""

import os
import shlex
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from estimation.errors import InputError, RunError
from estimation.execution.shipment import Shipment
from estimation.execution.stopping import undisturbed
from estimation.execution.tasks import Ask, Task
from estimation.problem.build import build_problem
from estimation.problem.bundled import find_spec
from estimation.problem.document import Document, read_document
from estimation.problem.evaluation import Point
from estimation.problem.model_source import LIVE
from estimation.problem.problem import Problem
from estimation.problem.sweep_plan import Cell, plan_cells, with_flags
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json, write_json
from estimation.record.journal import Journal
from estimation.record.provenance import changed_meanwhile, code_location
from estimation.record.tracking import without_secrets
from estimation.search import methods
from estimation.workflows.driver import Driver, Flags, explaining_full_disk
from estimation.workflows.estimate import Stage, estimate_stages, new_stages
from estimation.workflows.evaluator import REPEAT_TOLERANCE
from estimation.workflows.prepare import branch, changed_model, prepare, sources_of
from estimation.workflows.saving import save
from estimation.workflows.sweep import sweep_cells
from estimation.workflows.unfinished import add_stored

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


def check(problem: Problem, is_sweep: bool) -> list[Cell] | None:
    """The last checks before anything starts. Returns a sweep's cells."""
    for stage in problem.stages:
        # Constraints may name inherited parameters, whose values are not known yet.
        if stage.parameters.free and not (stage.inherited and stage.parameters.constraints):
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
    if not (cells := plan_cells(problem)):
        raise InputError(
            "There is nothing to sweep. Use --targets 10% or --leave-one-out, or add `sweep:` to the spec."
        )
    return cells


def execute(
    problem: Problem,
    is_sweep: bool,
    flags: Flags,
    out: PathLike | None = None,
    reuse: PathLike | None = None,
    accept_changes: bool = False,
    baseline: RunDirectory | None = None,
) -> RunDirectory:
    """Run to the end, or continue the same run in `out`. Whatever is raised, the directory is left fit to resume."""
    cells = check(problem, is_sweep)
    source = None if reuse is None else RunDirectory.existing(reuse)
    if flags.workers != 0 and problem.model.kind == "object":
        Shipment.pack(problem.model)
    directory = RunDirectory.new(problem.name) if out is None else RunDirectory.at(out)
    with explaining_full_disk(directory), directory.locked():
        if baseline is not None and not directory.provenance.exists():
            branch(baseline, directory, problem)
        provenance, journal, suspects = prepare(
            directory, problem, "sweep" if is_sweep else "run", source, accept_changes
        )
        if flags.tracking is not None:
            write_json(directory.provenance, provenance | {"tracking": without_secrets(flags.tracking)})
        with closing(journal), Driver(directory, journal, problem.models, flags) as driver:
            for warning in provenance["warnings"]:
                driver.monitor.warn(warning)
            driver.cells = len(cells or ())
            stages = new_stages(problem, driver.monitor.account_for)
            notes = list(provenance["warnings"])

            if suspects:  # outside the block below: a refusal leaves the stored result as it is
                driver.run(_same_moments(directory, problem, journal, suspects, len(provenance["starts"])))
                notes.append(
                    f"What the model captured has changed ({', '.join(suspects)}), "
                    "but not its moments at the stored points that were tried again."
                )

            def task() -> Task[dict[str, Any]]:
                yield from estimate_stages(stages)
                return {} if cells is None else (yield from sweep_cells(stages, cells))

            try:
                extra = driver.run(task())
            except (KeyboardInterrupt, InputError, RunError) as error:
                error.directory = directory  # type: ignore[union-attr]
                if driver.has_evaluated or not directory.result.exists():
                    with suppress(OSError), undisturbed():
                        _save_unfinished(directory, stages, journal, notes, error)
                raise
            if changed := changed_meanwhile(sources_of(problem), journal):
                notes.append(
                    f"Data changed while the run was going ({', '.join(changed)}), so its moments may be mixed."
                )
            save(directory, stages, extra, notes, None)
    return directory


def execute_sweep(
    spec: PathLike | Mapping[str, Any],
    keywords: Mapping[str, Any],
    dotted: Mapping[str, Any],
    move: str | None,
    leave_one_out: bool,
    flags: Flags,
    out: PathLike | None,
    reuse: PathLike | None,
    baseline: PathLike | None = None,
) -> RunDirectory:
    """`spec` may be a run directory, which is then the `baseline`. Its journal is copied and replayed."""
    if isinstance(spec, str | os.PathLike) and RunDirectory.at(spec).provenance.is_file():
        baseline, problem = spec, stored_problem(RunDirectory.existing(spec), dotted, keywords)[0]
    else:
        problem = open_problem(spec, keywords, dotted)
    run = None if baseline is None else RunDirectory.existing(baseline)
    return execute(with_flags(problem, move, leave_one_out), True, flags, out, reuse, baseline=run)


def _save_unfinished(
    directory: RunDirectory, stages: list[Stage], journal: Journal, notes: list[str], error: BaseException
) -> None:
    if isinstance(error, KeyboardInterrupt):
        if stages[-1].fit is None:
            add_stored(stages[-1], journal, {setting.key: setting for setting in stages[-1].problem.settings})
        stop = "interrupted", f"The run was stopped. `smm resume {shlex.quote(str(directory))}` continues it."
        save(directory, stages, {}, notes, stop)
    else:
        first = stages[0].account
        is_hopeless = not first.has_succeeded and (bool(first.statuses) or isinstance(error, InputError))
        save(directory, stages, {"nothing_to_resume": True} if is_hopeless else {}, notes, ("failed", str(error)))


def _same_moments(
    directory: RunDirectory, problem: Problem, journal: Journal, suspects: list[str], start: int
) -> Task[None]:
    """Evaluate the first, a middle and the last stored success again, and refuse to go on if any differs."""
    settings = {setting.key: setting for stage in problem.stages for setting in stage.settings}
    stored = [
        (key, e) for key, e in journal.evaluations.items() if key[0] in settings and not key[2] and e.status == "ok"
    ]
    chosen = [stored[i] for i in sorted({0, len(stored) // 2, len(stored) - 1})] if stored else []
    answers = yield Ask([Point(settings[key[0]], key[1], 1 + start) for key, _ in chosen], "checking the model")
    for (_, before), (_, now) in zip(chosen, answers, strict=True):
        if now.names != before.names or not np.allclose(now.moments, before.moments, REPEAT_TOLERANCE, 0, True):
            raise changed_model(directory, suspects)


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
