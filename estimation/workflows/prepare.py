"""Makes a run directory ready for a problem: a new one, or one that holds the start of the same run."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from estimation.errors import InputError
from estimation.model.file_watch import OUTPUT
from estimation.model.source import ModelSource
from estimation.problem.problem import Problem
from estimation.record import provenance as record
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json, write_json
from estimation.record.frozen import code_root, copy_code, freeze
from estimation.record.journal import Journal, JournalWriter
from estimation.record.live_code import keep_live_code
from estimation.workflows.reuse import copy_evaluations
from estimation.workflows.start_from import Beginning

# From a run's stored digests, its models and its journal to the pieces that differ, as `provenance.changes` does.
FindChanges = Callable[[Mapping[str, Mapping[str, str]], Mapping[str, ModelSource], Journal], list[str]]


class Start(NamedTuple):
    provenance: dict[str, Any]
    journal: JournalWriter
    suspects: list[str]  # values that a live function captured and that have changed: the caller must test them
    root: Path  # the folder that `code/` mirrors
    is_new: bool
    accepts_changes: bool
    baseline: RunDirectory | None = None  # the run whose journal has just been copied


def sources_of(problem: Problem) -> dict[str, ModelSource]:
    return {role: source for role, (source, _) in problem.models.items()}


def runs_from_copy(directory: RunDirectory, sources: list[ModelSource]) -> bool:
    """Whether the models were loaded from the run's `code/`. They may still read data elsewhere, by absolute paths."""
    return all(source.workdir.is_relative_to(directory.code) for source in sources)


def _earlier_start(directory: RunDirectory) -> dict[str, Any] | None:
    """The provenance of the run that the directory holds. One that never had a usable point is set aside."""
    provenance, result = read_json(directory.provenance), read_json(directory.result) or {}
    if provenance is not None and not result.get("nothing_to_resume"):
        return provenance
    if directory.journal.exists():
        directory.journal.replace(directory.path / "journal.failed.jsonl")
    for path in (directory.provenance, directory.result, directory.trace):
        path.unlink(missing_ok=True)
    return None


def _check_same_run(
    directory: RunDirectory, provenance: Mapping[str, Any], kind: str, identity: Mapping[str, str]
) -> None:
    if provenance["kind"] != kind and (provenance["kind"], kind) != ("run", "sweep"):
        raise InputError(
            f"{directory} holds a {provenance['kind']}. Continue it with `smm resume`, or choose another --out."
        )
    if differing := [name for name, part in identity.items() if provenance["identity"].get(name) != part]:
        raise InputError(
            f"{directory} holds a run that differs in its {', '.join(differing)}. Choose another --out. "
            f"With `--reuse {directory}`, the new run starts from the work stored there."
        )


def _check_same_code(
    directory: RunDirectory,
    provenance: dict[str, Any],
    sources: Mapping[str, ModelSource],
    journal: JournalWriter,
    changed: list[str],
    accept_changes: bool,
) -> list[str]:
    """Refuses changed code or data. Returns the changed values that a live function captured, for the caller to test.

    Those are often a counter or a cache, which cannot be told from data by looking.
    """
    if accept_changes and changed:
        note = f"The model changed during this run ({', '.join(changed)}). Old and new moments were mixed, as asked."
        provenance |= {"warnings": [*provenance["warnings"], note], "mixed": True}
        for (role, path), sha256 in list(journal.data_files.items()):
            if sha256 != OUTPUT and role in sources:
                journal.note_data(role, path, record.digest_if_there(sources[role].workdir / path))
        return []
    if any(not name.startswith("value") for name in changed):
        raise changed_model(directory, changed)
    return changed


def changed_model(directory: RunDirectory, changed: list[str]) -> InputError:
    return InputError(
        f"The model has changed since the run in {directory} began: {', '.join(changed)}. Old and new moments must not "
        f"be mixed. Start a new run with another --out and `--start-from {directory}`, or restore the files from "
        f"{directory}/code. If the change cannot alter any moment, use `smm resume --accept-changes`."
    )


def _describe_run(
    directory: RunDirectory,
    provenance: dict[str, Any],
    name: str,
    kind: str,
    identity: Mapping[str, str],
    sources: Mapping[str, ModelSource],
) -> Path:
    """Copy the code and complete the provenance, which is not yet written. Returns the folder that `code/` mirrors."""
    everything = list(sources.values())
    root = code_root(everything)
    if runs_from_copy(directory, everything):
        described = record.describe_code(sources, root, directory)
        # Where the code came from still holds. If that is not known, as after a start that failed, the copy is all.
        provenance |= described | ({"code": provenance["code"]} if "code" in provenance else {"frozen": True})
        root = directory.code
    else:
        copy_code(directory, root, [file for source in everything for file in source.model.own_files])
        provenance |= record.describe_code(sources, root, directory)
    if any(source.is_live for source in everything):
        provenance["live"] = keep_live_code(directory, code_root(everything), sources)
    machine = record.this_machine()
    provenance |= machine | {"name": name, "kind": kind, "identity": dict(identity)}
    provenance["starts"].append({"time": record.now(), **machine})
    return root


@contextmanager
def claimed(
    directory: RunDirectory,
    name: str,
    kind: str,
    identity: Mapping[str, str],
    sources: Mapping[str, ModelSource],
    accept_changes: bool = False,
    find_changes: FindChanges = record.changes,
) -> Iterator[Start]:
    """With the lock held: refuses a directory that holds something else, and opens its journal for the block.

    The provenance is left for the caller to complete and write.
    """
    earlier = _earlier_start(directory)
    if earlier is not None:
        _check_same_run(directory, earlier, kind, identity)
    provenance = earlier or record.new_provenance()
    with closing(JournalWriter(directory.journal, directory.model_log)) as journal:
        changed = find_changes(provenance["models"], sources, journal) if earlier and journal.evaluations else []
        suspects = _check_same_code(directory, provenance, sources, journal, changed, accept_changes)
        known_models = provenance.get("models")
        root = _describe_run(directory, provenance, name, kind, identity, sources)
        if suspects:  # until they are tested, the record keeps the values that gave its moments
            provenance["models"] = known_models
        yield Start(provenance, journal, suspects, root, earlier is None, accept_changes)


@contextmanager
def prepared(
    directory: RunDirectory,
    problem: Problem,
    kind: str,
    beginning: Beginning | None = None,
    baseline: RunDirectory | None = None,
    accept_changes: bool = False,
    find_changes: FindChanges = record.changes,
) -> Iterator[Start]:
    """`claimed`, for a run or a sweep: with its spec frozen, and the evaluations that it takes from other runs."""
    baseline = None if directory.provenance.exists() else baseline
    if baseline is not None:
        _branch(baseline, directory, problem, find_changes)
    identity, sources = record.identity(problem), sources_of(problem)
    with claimed(directory, problem.name, kind, identity, sources, accept_changes, find_changes) as start:
        if beginning is not None and start.is_new:
            beginning.write(directory)
        if start.is_new and (reuse := beginning and beginning.reuse):
            start.provenance["warnings"] += copy_evaluations(reuse, problem, start.journal)
            start.provenance["reused"] = str(reuse.path)
            if start.journal.evaluations:
                start.provenance["imports"] = (read_json(reuse.provenance) or {}).get("imports", {})
        freeze(problem, directory, start.root)
        start.provenance["seed"] = problem.seed
        write_json(directory.provenance, start.provenance)
        yield start._replace(baseline=baseline)


def _branch(baseline: RunDirectory, directory: RunDirectory, problem: Problem, find_changes: FindChanges) -> None:
    """Begin a new run as a copy of another's evaluations, which it then replays."""
    provenance = read_json(baseline.provenance) or {}
    _check_same_run(baseline, provenance, "sweep", record.identity(problem))
    changed = find_changes(provenance["models"], sources_of(problem), Journal(baseline.journal))
    if any(not name.startswith("value") for name in changed):
        raise changed_model(baseline, changed)
    shutil.copyfile(baseline.journal, directory.journal)
    if baseline.start.is_file():
        shutil.copyfile(baseline.start, directory.start)
    keys = ("warnings", "identity", "models", "imports", "mixed", "successes_before_change")
    kept = {key: provenance[key] for key in keys if key in provenance}
    write_json(directory.provenance, record.new_provenance() | kept | {"kind": "sweep"})


def keep_data(directory: RunDirectory, sources: Mapping[str, ModelSource], journal: JournalWriter) -> None:
    """Add to the run's copy of the code the data files that the model was seen to read."""
    root = code_root(list(sources.values()))
    if runs_from_copy(directory, list(sources.values())):
        return
    for (role, path), sha256 in journal.data_files.items():
        if role not in sources:  # outputs that are no longer asked for
            continue
        file = Path(os.path.normpath(sources[role].workdir / path))
        if file.is_relative_to(root) and record.digest_if_there(file) == sha256:
            copy_code(directory, root, [file])
