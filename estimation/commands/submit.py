"""Checks a problem, freezes it into its run directory, and hands that to a cluster."""

import json
import math
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from estimation.errors import InputError, RunError
from estimation.launch.config import Config, read_config
from estimation.launch.gpus import with_gpus, workers_with_gpus
from estimation.launch.kinds import launcher_of, new_launcher
from estimation.launch.launcher import Launcher, job_file, say
from estimation.launch.ray_jobs import token_file
from estimation.launch.side_files import copy_side_files
from estimation.model.source import ModelSource
from estimation.problem.problem import Problem
from estimation.problem.sweep_plan import with_flags
from estimation.record.directory import RUNS, RunDirectory
from estimation.record.disk import explaining_full_disk
from estimation.record.files import read_json, write_json
from estimation.record.frozen import code_root
from estimation.record.journal import Journal
from estimation.record.provenance import changed_data, changes, out_of_reach
from estimation.record.tracking import database_file, tracking_of, tracking_uri, without_secrets
from estimation.spec.document import read_document
from estimation.spec.search_settings import DEFAULT_WIDTH
from estimation.workflows.opening import last_checks, open_problem, stored_problem
from estimation.workflows.prepare import prepared, runs_from_copy, sources_of
from estimation.workflows.saving import say_addition_is_unfinished
from estimation.workflows.start_from import Beginning

MOST_NAMED = 5  # files in one warning


@dataclass(frozen=True)
class Request:
    """The arguments of `smm submit`."""

    spec: str
    cluster: str
    out: str | None = None
    sweep: bool = False
    move: str | None = None
    leave_one_out: bool = False
    dotted: Mapping[str, Any] = field(default_factory=dict)
    tracking: str | None = None
    reuse: str | None = None
    start_from: str | None = None


@dataclass(frozen=True)
class _Plan:
    config: Config
    problem: Problem
    kind: str
    out: RunDirectory | None  # None for a new folder under runs/
    baseline: RunDirectory | None  # a run that this one begins as a copy of
    tracking: str | None
    beginning: Beginning


def _plan(request: Request) -> _Plan:
    config = read_config(request.cluster)
    out = None if request.out is None else RunDirectory.at(request.out)
    is_sweep = request.sweep or request.leave_one_out or request.move is not None
    earlier, baseline, tracking = RunDirectory.at(request.spec), None, request.tracking
    if earlier.provenance.is_file():
        _refuse_if_hopeless(earlier)
        problem, provenance = stored_problem(earlier, request.dotted)
        if is_sweep and provenance["kind"] != "sweep" and out != earlier:
            baseline = earlier
        elif out not in (None, earlier):
            raise InputError(f"{earlier} is a run, which continues in its own folder. Drop --out, or give a spec.")
        else:
            out = earlier
        is_sweep, tracking = is_sweep or provenance["kind"] == "sweep", tracking or tracking_of(earlier)
    else:
        problem = open_problem(request.spec, dotted=request.dotted)
    problem = with_flags(problem, request.move, request.leave_one_out)
    last_checks(problem, is_sweep)
    config = with_gpus(config, _cpus_each(problem), _gpus_each(problem))
    beginning = Beginning.of(problem, request.reuse, request.start_from)
    return _Plan(config, problem, "sweep" if is_sweep else "run", out, baseline, tracking_uri(tracking), beginning)


def _refuse_if_hopeless(run: RunDirectory) -> None:
    if (read_json(run.result) or {}).get("nothing_to_resume"):
        raise InputError(f"The run in {run} never had a usable point. Mend the model and submit its spec.")


def preview(request: Request) -> str:
    """What would be sent. The spec is checked, and nothing is written or contacted."""
    plan = _plan(request)
    launcher = new_launcher(plan.config, plan.out or RunDirectory.at(RUNS / "NAME-DATE"), plan.problem.name)
    if hasattr(plan.config, "cpus_per_node"):
        launcher.workers(_cpus_each(plan.problem))
    return launcher.preview()


def submit(request: Request) -> Launcher[Any]:
    plan = _plan(request)
    launcher = new_launcher(plan.config, plan.out or RunDirectory.at(RUNS), plan.problem.name)
    launcher.check()
    begun = plan.out if plan.out is not None and plan.out.provenance.is_file() else None
    workers = workers_with_gpus(plan.config, launcher.workers(_cpus_each(plan.problem)), _gpus_each(plan.problem))
    problem = sized(plan.problem, workers, begun)
    last_checks(problem, plan.kind == "sweep")
    is_new = plan.out is None or not plan.out.path.exists()
    launcher.directory = directory = plan.out or RunDirectory.new(problem.name)
    _settle_earlier_job(directory)
    if directory == RunDirectory.at(request.spec):
        _refuse_if_hopeless(directory)  # which may only just have been fetched
    elif plan.baseline is None and (begun is None or (read_json(begun.provenance) or {}).get("frozen")):
        problem = _by_path(problem)
    try:
        with explaining_full_disk(directory), directory.locked():
            linked, outside = _freeze(replace(plan, problem=problem), directory)
        _mention(linked, outside, launcher.shares_files)
        with closing(launcher), _without_result(directory):
            launcher.submit(plan.tracking)
    except InputError:
        has_begun = launcher.job.get("up") or launcher.job.get("sent") or directory.is_live()
        if is_new and directory.provenance.exists() and not has_begun:
            shutil.rmtree(directory.path, ignore_errors=True)
        raise
    return launcher


def _cpus_each(problem: Problem) -> int:
    return max(stage.evaluation.cpus for stage in problem.stages)


def _gpus_each(problem: Problem) -> int:
    return max(stage.evaluation.gpus for stage in problem.stages)


def sized(problem: Problem, workers: int | None, begun: RunDirectory | None) -> Problem:
    """Widen each search that has no width until it can feed the workers. A run that has begun keeps its width."""
    earlier = problem.earlier
    if isinstance(earlier, Problem):
        problem = replace(problem, earlier=sized(earlier, workers, begun and begun.earlier))
    if problem.search.width is not None or not problem.parameters.free:
        return problem
    width = max(DEFAULT_WIDTH, math.ceil((workers or 0) / problem.evaluation.replications))
    if begun is not None and begun.spec.is_file():
        width = read_document(begun.spec).data["search"]["width"]
    elif width != DEFAULT_WIDTH:
        say(f"search.width of {problem.name} is set to {width} for {workers} workers. Set the same to repeat this run.")
    return replace(problem, search=problem.search.model_copy(update={"width": width}))


def _by_path(problem: Problem) -> Problem:
    """Name by its file each model of the user's own that is found on Python's path, so that its copy is what runs."""

    earlier = _by_path(problem.earlier) if isinstance(problem.earlier, Problem) else problem.earlier
    found = {key: source.model.by_path() for key, source in problem.functions.items()}
    problem = replace(problem, covariance_function=found.get("covariance"), weighting_function=found.get("weighting"))
    outputs = problem.outputs and problem.outputs.model.by_path()
    return replace(problem, model=problem.model.model.by_path(), outputs=outputs, earlier=earlier)


def _settle_earlier_job(directory: RunDirectory) -> None:
    """Refuse a run whose job is still there, and bring home what one that has ended did."""
    if (earlier := launcher_of(directory)) is None:
        return
    cure = f"Wait for it, or stop it with `smm cancel {shlex.quote(str(directory))}`."
    with closing(earlier):
        if earlier.job.get("up"):
            raise InputError(f"The cluster of the run in {directory} is still up. {cure}")
        try:
            if not (state := earlier.state()).is_over:
                raise InputError(f"The run in {directory} has been submitted already ({state.words}). {cure}")
            earlier.fetch()
        except RunError as error:
            say(
                f"Warning: the run's earlier job, {earlier.job['id']}, cannot be asked, so the run goes on from what "
                f"is here. If that job is still there, stop it by hand. {error}"
            )


def _freeze(plan: _Plan, directory: RunDirectory) -> tuple[list[Path], list[Path]]:
    """Returns the files that are linked and not copied, and those that the copy reads where they are."""
    with prepared(
        directory, plan.problem, plan.kind, plan.beginning, plan.baseline, find_changes=_changes_seen_from_here
    ) as start:
        before, journal = start.provenance, start.journal
    sources, linked = list(sources_of(plan.problem).values()), []
    if not runs_from_copy(directory, sources):
        secrets = [token_file(getattr(plan.config, "token_file", None)), token_file(None)]
        linked = copy_side_files(directory, code_root(sources), sources, secrets, refresh=not journal.evaluations)
    if database := database_file(plan.tracking or ""):  # a store whose folder is missing counts as gone
        database.parent.mkdir(parents=True, exist_ok=True)
    provenance = before | {"frozen": True, "tracking": without_secrets(plan.tracking or "off")}
    write_json(directory.provenance, provenance)
    try:
        frozen = _frozen_sources(directory, journal)
    except BaseException:  # the run goes on from the user's own files, as it did before
        write_json(directory.provenance, before)
        raise
    # A file outside the copy has another name from there, under which the job must be able to notice an edit.
    models = {role: frozen[role].digests | digests for role, digests in before["models"].items()}
    write_json(directory.provenance, provenance | {"models": models})
    files = {file for source in frozen.values() for file in source.model.own_files}
    return linked, sorted(file for file in files if not file.is_relative_to(directory.code))


def _changes_seen_from_here(
    stored: Mapping[str, Mapping[str, str]], sources: Mapping[str, ModelSource], journal: Journal
) -> list[str]:
    """Data that only the cluster has is left to the job to check."""
    left_to_job = out_of_reach(journal)
    return [name for name in changes(stored, sources, journal) if name not in left_to_job]


def _frozen_sources(directory: RunDirectory, journal: Journal) -> dict[str, ModelSource]:
    """The models as the job will find them. What would stop it is refused now, and not after its wait in a queue."""
    try:
        sources = sources_of(stored_problem(directory)[0])
    except InputError as error:
        raise InputError(
            f"The model works where it is, but its frozen copy does not. List what it lacks under `data:`.\n{error}"
        ) from None
    left_to_job = out_of_reach(journal)
    lacking = [name.removeprefix("file ") for name in changed_data(sources, journal) if name not in left_to_job]
    if journal.evaluations and lacking:
        raise InputError(
            f"The stored evaluations rest on {_some(lacking)}, which the frozen copy lacks. List such files under "
            f"`data:`, or add --set {shlex.quote(f'data={json.dumps(_declared(sources) + lacking)}')}."
        )
    return sources


def _declared(sources: Mapping[str, ModelSource]) -> list[str]:
    return list(dict.fromkeys(entry for source in sources.values() for entry in source.folders))


def _some(files: Sequence[str | Path]) -> str:
    return ", ".join(map(str, files[:MOST_NAMED])) + (" and more" if len(files) > MOST_NAMED else "")


def _mention(linked: list[Path], outside: list[Path], shares_files: bool) -> None:
    what = "The job reads them where they are, so leave them unchanged"
    what = what if shares_files else "The job finds them only if the cluster has them too"
    if linked:
        say(f"Warning: too large to freeze, or a link to a folder: {_some(linked)}. {what}.")
    if outside:
        say(
            f"Warning: not frozen, since they are found by an absolute path or on Python's path: {_some(outside)}. "
            f"{what}. Files that are found from the spec's folder or the model's are frozen."
        )


@contextmanager
def _without_result(directory: RunDirectory) -> Iterator[None]:
    """An earlier result would pass for this job's. The job replays it, and it is put back if no job was made.

    A finished result stays, and says that what the job adds to it is unfinished.
    """
    aside = job_file(directory, "result")
    if not say_addition_is_unfinished(directory) and directory.result.exists():
        directory.result.replace(aside)
    try:
        yield
    except BaseException:
        if aside.exists() and not directory.result.exists():
            aside.replace(directory.result)
        raise
    finally:
        aside.unlink(missing_ok=True)
