"""A run or a sweep from start to finish, and resuming one."""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from estimation.errors import InputError, RunError
from estimation.estimator.cells import sweep_cells
from estimation.estimator.stages import estimate_stages
from estimation.execution.faults import MachineFault
from estimation.execution.shipment import Shipment
from estimation.execution.stopping import undisturbed
from estimation.execution.tasks import Task
from estimation.model.file_watch import OUTPUT
from estimation.problem.problem import Problem
from estimation.problem.sweep_plan import Cell, with_flags
from estimation.record.addition import how_to_go_on
from estimation.record.directory import RunDirectory
from estimation.record.disk import explaining_full_disk
from estimation.record.frozen import left_out
from estimation.record.journal import Journal
from estimation.record.provenance import amend, changed_meanwhile
from estimation.record.tracking import without_secrets
from estimation.report.text import counted
from estimation.result_types import Record
from estimation.workflows.driver import Driver, Flags
from estimation.workflows.opening import PathLike, last_checks, open_problem, stored_problem
from estimation.workflows.outputs import make_outputs
from estimation.workflows.prepare import Start, prepared, sources_of
from estimation.workflows.recheck import ANSWERS, StaleMoments, comparable, has_only_reused, recheck
from estimation.workflows.saving import save
from estimation.workflows.start_from import Beginning, read_start
from estimation.workflows.stopped import save_unfinished
from estimation.workflows.stored_points import of_run


def execute(
    problem: Problem,
    is_sweep: bool,
    flags: Flags,
    out: PathLike | None = None,
    reuse: PathLike | None = None,
    accept_changes: bool = False,
    baseline: RunDirectory | None = None,
    retry_failed: bool = False,
    finishes: bool = False,
    start_from: PathLike | None = None,
) -> RunDirectory:
    """Run to the end, or continue the same run in `out`. Whatever is raised, the directory is left fit to resume."""
    cells = last_checks(problem, is_sweep)
    beginning = Beginning.of(problem, reuse, start_from)
    for live in (each for each in (problem.model, problem.outputs) if flags.workers != 0 and each and each.is_live):
        Shipment.pack(live)
    is_made = out is None or not RunDirectory.at(out).path.exists()
    directory = RunDirectory.new(problem.name) if out is None else RunDirectory.at(out)
    kind = "sweep" if is_sweep else "run"
    with (
        explaining_full_disk(directory),
        directory.locked(),
        prepared(directory, problem, kind, beginning, baseline, accept_changes) as start,
    ):
        if finishes:
            directory.finish_request.touch()
        if flags.tracking is not None:
            amend(directory, start.provenance, tracking=without_secrets(flags.tracking))
        try:
            with Driver(directory, start, problem.models, flags) as driver:
                _carry_out(driver, directory, problem, cells, start, retry_failed)
        except StaleMoments:
            if start.baseline is not None:
                _discard_copy(directory, is_made)
            raise
    return directory


def _discard_copy(directory: RunDirectory, is_made: bool) -> None:
    """A sweep's folder that holds only a stale copy of its baseline would refuse the next sweep too."""
    for path in (directory.journal, directory.provenance):
        path.unlink(missing_ok=True)
    if is_made:
        shutil.rmtree(directory.path, ignore_errors=True)


def _checked(directory: RunDirectory, problem: Problem, cells: list[Cell] | None, start: Start) -> Task[list[str]]:
    """Refuses stored evaluations that the model would no longer give. Returns warnings for the result."""
    targeted = {name for stage in problem.stages for name in stage.objective.moments}
    notes = yield from recheck(directory, start, of_run(problem, cells or (), comparable(start)), targeted)
    if start.suspects:
        notes.append(
            f"What the model captured has changed ({', '.join(start.suspects)}), "
            "but not its moments at the stored points that were tried again."
        )
    return notes


def _settle_failures(driver: Driver, journal: Journal, retry_failed: bool) -> None:
    failed = [key for key, evaluation in journal.evaluations.items() if evaluation.status not in ANSWERS]
    held = f"The journal holds {counted(len(failed), 'evaluation')} that ended in an error, a timeout or a crash."
    if retry_failed:
        journal.withdraw(failed)
        driver.monitor.say(held + " Each is made again when it is asked for." * bool(failed))
    elif failed:
        driver.monitor.say(f"{held} To give each another try, add --retry-failed to `smm resume`.")


def _carry_out(
    driver: Driver,
    directory: RunDirectory,
    problem: Problem,
    cells: list[Cell] | None,
    start: Start,
    retry_failed: bool,
) -> None:
    journal, notes = start.journal, list(start.provenance["warnings"])
    for warning in notes:
        driver.monitor.warn(warning)
    driver.cells = len(cells or ())
    stages = driver.stages_of(problem)
    earlier = read_start(directory)
    for stage in stages:
        stage.start = earlier.get(stage.problem.role("model"))
    has_begun = not journal.evaluations

    def task() -> Task[Record]:
        nonlocal has_begun
        for warning in (yield from _checked(directory, problem, cells, start)):
            notes.append(warning)
            driver.monitor.warn(warning)
        if not journal.evaluations:  # what was said of reused ones went with them
            notes[:] = start.provenance["warnings"]
        has_begun = True
        _settle_failures(driver, journal, retry_failed)
        yield from estimate_stages(stages)
        swept = Record() if cells is None else (yield from sweep_cells(stages, cells))
        notes.extend((yield from make_outputs(directory, stages)))  # last, so that no moment can depend on them
        return swept

    is_resumed = bool(journal.evaluations) and not start.is_new
    try:
        extra = driver.run(task())
    except (KeyboardInterrupt, InputError, RunError) as error:
        error.directory = directory  # type: ignore[union-attr]
        if isinstance(error, MachineFault):
            error.args = (f"{error} Mend the cause. {how_to_go_on(directory)} then continues it.",)
            stages[0].log.has_succeeded = True  # though the round of that success may not have ended
        if not has_begun and has_only_reused(start) and not isinstance(error, KeyboardInterrupt):
            with suppress(OSError), undisturbed():  # the next run in this folder is to start afresh
                save(directory, stages, {"nothing_to_resume": True}, notes, ("failed", str(error)))
        elif has_begun and (driver.has_evaluated or not directory.result.exists()):
            with suppress(OSError), undisturbed():
                driver.monitor.keep_provisional()
                save_unfinished(directory, stages, journal, notes, error, is_resumed and not driver.has_evaluated)
        raise
    extra["ended_by"] = driver.halted_by
    if changed := changed_meanwhile(sources_of(problem), journal):
        notes.append(f"Data changed while the run was going ({', '.join(changed)}), so its moments may be mixed.")
    if not problem.model.is_live:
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
    start_from: PathLike | None = None,
) -> RunDirectory:
    """`spec` may be a run directory, which is then the `baseline`. Its journal is copied and replayed."""
    if isinstance(spec, str | os.PathLike) and RunDirectory.at(spec).provenance.is_file():
        baseline, problem = spec, stored_problem(RunDirectory.existing(spec), dotted, keywords)[0]
    else:
        problem = open_problem(spec, keywords, dotted)
    run = None if baseline is None else RunDirectory.existing(baseline)
    return execute(
        with_flags(problem, move, leave_one_out), True, flags, out, reuse, baseline=run, start_from=start_from
    )
