"""The files beside a spec and a model, which the model may open without the spec naming them.

Small ones are copied into the run's `code/`. The others are linked, and a folder is copied whole or not at all, so that
a model that lists a folder never sees just a part of it.
"""

import os
import shutil
from collections.abc import Collection, Iterator
from dataclasses import fields
from pathlib import Path

from estimation.execution.pool import Models
from estimation.execution.shipment import FrozenSource
from estimation.model.source import LANGUAGES, ModelSource
from estimation.record.directory import RUNS, RunDirectory

LARGEST_FILE, MOST_BYTES, MOST_FILES = 10 * 2**20, 40 * 2**20, 2000
NEVER_NAMES = ("__pycache__", "mlflow-artifacts", "mlflow.db", "mlflow.db.lock", "mlruns", "node_modules")
NEVER_SUFFIXES = (".pem", ".key", ".token")
NEVER_HOLDING = ("provenance.json", "pyvenv.cfg", "conda-meta")  # runs and Python environments


class _Copier:
    def __init__(self, directory: RunDirectory, root: Path, secrets: Collection[Path], refresh: bool) -> None:
        self._directory, self._root, self._refresh = directory, root, refresh
        self._never = {path.resolve() for path in (*secrets, directory.path, RUNS)}
        self._bytes, self._files = MOST_BYTES, MOST_FILES
        self.done: set[Path] = set()
        self.linked: list[Path] = []

    def _entries(self, folder: Path) -> list[Path]:
        return [
            entry
            for entry in sorted(folder.iterdir() if os.access(folder, os.R_OK | os.X_OK) else ())
            if not (entry.name.startswith(".") or entry.name in NEVER_NAMES or entry.suffix in NEVER_SUFFIXES)
            and (os.path.isfile(entry) or os.path.isdir(entry))
            and entry.resolve() not in self._never
            and not any(os.path.exists(entry / name) for name in NEVER_HOLDING)
        ]

    def _walk(self, entry: Path) -> Iterator[Path]:
        yield entry
        if entry.is_dir() and not entry.is_symlink():
            for inner in self._entries(entry):
                yield from self._walk(inner)

    def _contents(self, entry: Path) -> list[Path] | None:
        """All that copying an entry takes, or None if that is past a limit."""
        found, size = [], 0
        for path in self._walk(entry):
            found.append(path)
            each = path.stat().st_size if path.is_file() else 0
            size += each
            if each > LARGEST_FILE or size > self._bytes or len(found) > self._files or not os.access(path, os.R_OK):
                return None
        self._bytes, self._files = self._bytes - size, self._files - len(found)
        return found

    def _place(self, path: Path) -> Path:
        return Path(self._directory.code / path.relative_to(self._root))

    def copy(self, folder: Path) -> None:
        """Files go first, the smallest first, so that one big folder cannot crowd them out."""
        entries = [entry for entry in self._entries(folder) if entry not in self.done]
        self.done.update(entries)
        for entry in sorted(entries, key=lambda entry: (entry.is_dir(), entry.stat().st_size * entry.is_file())):
            place = self._place(entry)
            if place.is_dir() and not place.is_symlink():
                self.copy(entry)
            elif self._refresh or not os.path.lexists(place):
                place.unlink(missing_ok=True)
                self._add(entry)

    def _add(self, entry: Path) -> None:
        contents = self._contents(entry)
        for path in contents or [entry]:
            if contents is None or (path.is_dir() and path.is_symlink()):
                self._place(path).symlink_to(path.resolve())
                self.linked.append(path)
            elif path.is_dir():
                self._place(path).mkdir()
            else:
                shutil.copy2(path, self._place(path))


def copy_side_files(
    directory: RunDirectory, root: Path, sources: Collection[ModelSource], secrets: Collection[Path], refresh: bool
) -> list[Path]:
    """Complete `code/`, which mirrors `root`. Returns what is only linked. Earlier copies stay unless `refresh`."""
    known = {file for source in sources for file in source.model.own_files}
    if refresh:
        _drop_deleted(directory, root)
    copier = _Copier(directory, root, secrets, refresh)
    copier.done |= known
    beside_code = {file.parent for source in sources for file in source.model.own_files if _is_code(source, file)}
    for folder in [*dict.fromkeys(source.workdir for source in sources), *sorted(beside_code)]:
        if not any(folder.is_relative_to(link) for link in copier.linked):
            copier.copy(folder)
    return [*copier.linked, *(file for file in sorted(known) if (directory.code / file.relative_to(root)).is_symlink())]


def _is_code(source: ModelSource, file: Path) -> bool:
    """Whether the job runs its copy. A program that is named by an absolute path is run where it is."""
    words = [word for word in source.command if source.files.get(word) == file]
    return not all(map(os.path.isabs, words)) if words else file.suffix in (".py", *LANGUAGES)


def _drop_deleted(directory: RunDirectory, root: Path) -> None:
    """Remove earlier copies of what has since been deleted, which a model that lists a folder would still see."""
    for folder, folders, files in os.walk(directory.code):
        for copy in (Path(folder, name) for name in (*folders, *files)):
            original = root / copy.relative_to(directory.code)
            if copy.is_symlink() or not copy.is_dir():
                if not os.path.exists(original):
                    copy.unlink()
            elif not os.path.isdir(original):
                shutil.rmtree(copy)


def with_copied_files(models: Models, directory: RunDirectory) -> Models:
    """Models that run from `code/`, with all of it among their files, for workers that have no shared file system."""
    files = {
        str(path): path  # a program finds only relative names in its scratch directory, and these must stay out of it
        for folder, _, names in os.walk(directory.code)
        for path in (Path(folder, name) for name in names)
        if not path.is_symlink() and "__pycache__" not in path.parts
    }

    def whole(source: ModelSource) -> ModelSource:
        parts = {field.name: getattr(source, field.name) for field in fields(ModelSource)}
        return FrozenSource(**parts, copy=directory.code).including(files)

    return {
        role: (whole(source) if source.workdir.is_relative_to(directory.code) else source, limits)
        for role, (source, limits) in models.items()
    }
