"""A run or a sweep from start to finish, and resuming one."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from estimation.errors import InputError, RunError
from estimation.execution.shipment import Shipment
from estimation.execution.stopping import undisturbed
from estimation.execution.tasks import Ask, Task
from estimation.problem.evaluation import Point
from estimation.problem.file_watch import OUTPUT
from estimation.problem.problem import Problem
from estimation.problem.sweep_plan import Cell, with_flags
from estimation.record.directory import RunDirectory
from estimation.record.disk import explaining_full_disk
from estimation.record.files import write_json
from estimation.record.frozen import left_out
from estimation.record.journal import Journal
from estimation.record.provenance import changed_meanwhile
from estimation.record.tracking import without_secrets
from estimation.workflows.driver import Driver, Flags
from estimation.workflows.estimate import estimate_stages, new_stages
from estimation.workflows.evaluator import REPEAT_TOLERANCE
from estimation.workflows.opening import PathLike, last_checks, open_problem, stored_problem
from estimation.workflows.prepare import Start, changed_model, prepared, sources_of
from estimation.workflows.saving import save
from estimation.workflows.stopped import save_unfinished
from estimation.workflows.sweep import sweep_cells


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
    cells = last_checks(problem, is_sweep)
    source = None if reuse is None else RunDirectory.existing(reuse)
    if flags.workers != 0 and problem.model.kind == "object":
        Shipment.pack(problem.model)
    directory = RunDirectory.new(problem.name) if out is None else RunDirectory.at(out)
    kind = "sweep" if is_sweep else "run"
    with (
        explaining_full_disk(directory),
        directory.locked(),
        prepared(directory, problem, kind, source, baseline, accept_changes) as start,
    ):
        if flags.tracking is not None:
            write_json(directory.provenance, start.provenance | {"tracking": without_secrets(flags.tracking)})
        with Driver(directory, start.journal, problem.models, flags) as driver:
            _carry_out(driver, directory, problem, cells, start)
    return directory


def _carry_out(
    driver: Driver, directory: RunDirectory, problem: Problem, cells: list[Cell] | None, start: Start
) -> None:
    journal, notes = start.journal, list(start.provenance["warnings"])
    for warning in notes:
        driver.monitor.warn(warning)
    driver.cells = len(cells or ())
    stages = new_stages(problem, driver.monitor.account_for)

    if start.suspects:  # outside the block below: a refusal leaves the stored result as it is
        driver.run(_same_moments(directory, problem, journal, start.suspects, len(start.provenance["starts"])))
        notes.append(
            f"What the model captured has changed ({', '.join(start.suspects)}), "
            "but not its moments at the stored points that were tried again."
        )

    def task() -> Task[dict[str, Any]]:
        yield from estimate_stages(stages)
        return {} if cells is None else (yield from sweep_cells(stages, cells))

    is_resumed = bool(journal.evaluations) and not start.is_new
    try:
        extra = driver.run(task())
    except (KeyboardInterrupt, InputError, RunError) as error:
        error.directory = directory  # type: ignore[union-attr]
        if driver.has_evaluated or not directory.result.exists():
            with suppress(OSError), undisturbed():
                save_unfinished(directory, stages, journal, notes, error, is_resumed and not driver.has_evaluated)
        raise
    if changed := changed_meanwhile(sources_of(problem), journal):
        notes.append(f"Data changed while the run was going ({', '.join(changed)}), so its moments may be mixed.")
    if problem.model.kind != "object":
        notes += left_out(sources_of(problem), [key for key, sha256 in journal.data_files.items() if sha256 != OUTPUT])
    save(directory, stages, extra, notes, None)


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
