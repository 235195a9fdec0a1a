"""The spec and tables that a run was started from. The run has its own copies, so later edits do not reach it."""

import os
from pathlib import Path

from estimation.errors import InputError
from estimation.model.fingerprint import file_digest
from estimation.problem.problem import Problem
from estimation.record.directory import RunDirectory
from estimation.record.files import FORMAT, read_json, write_json


def note_inputs(problem: Problem, directory: RunDirectory) -> None:
    files = [file for stage in problem.stages for file in stage.document.files]
    if directory.spec not in files:  # a resumed run keeps the note of its first start
        digests = {os.path.relpath(file, directory.path): _digest(file) for file in files}
        write_json(directory.inputs, {"format": FORMAT, "files": digests})


def edits_since(directory: RunDirectory) -> list[str]:
    """A warning, if the user may be expecting an edit to take effect."""
    try:
        noted = (read_json(directory.inputs) or {}).get("files", {})
    except InputError:  # nothing but the warning below rests on it
        return [f"inputs.json in {directory} cannot be read. Any edits to the spec since the run began are not used."]
    paths = {Path(os.path.normpath(directory.path / name)): digest for name, digest in noted.items()}
    edited = [os.path.relpath(path) for path, digest in paths.items() if _digest(path) not in (digest, None)]
    if not edited:
        return []
    return [
        f"Edits to {', '.join(edited)} since the run in {directory} began are not used: it keeps the spec and tables "
        f"that it began with. To use them, run the spec itself again: with --reuse {directory}, or for new labels "
        f"alone with --out {directory}."
    ]


def _digest(path: Path) -> str | None:
    return file_digest(path) if path.is_file() and os.access(path, os.R_OK) else None
