"""Notices that a live run's folder was moved or deleted, and saves what a deleted one held."""

import os
import shutil
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from estimation.record.directory import RunDirectory

MOST_BYTES = 32 * 2**20  # of a run's files that are held in memory


class FolderWatch:
    """An open file outlives its name, so the journal is held open. The small files that a resume needs are read."""

    def __init__(self, directory: RunDirectory) -> None:
        self._directory = directory
        self._journal: BinaryIO | None = None
        self._files: dict[Path, tuple[bytes, int]] = {}  # contents and mode, by path within the folder

    def begin(self) -> None:
        """Call it once the folder is prepared."""
        self.close()
        run, room = self._directory, MOST_BYTES
        self._journal = run.journal.open("rb")
        passed_over = (run.journal, run.lock, run.progress, run.trace, run.model_log)
        files = [path for path in run.path.rglob("*") if path not in passed_over and not path.is_symlink()]
        first = (run.provenance, run.spec, run.result, run.finished)
        for path in sorted(files, key=lambda path: (path not in first, path.is_relative_to(run.code), path)):
            with suppress(OSError):
                if path.is_file() and (found := path.stat()).st_size <= room:
                    self._files[path.relative_to(run.path)] = path.read_bytes(), found.st_mode
                    room -= found.st_size

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()
            self._journal = None

    def is_lost(self) -> bool:
        """Whether the journal that is being written is no longer the one at the run's path."""
        if self._journal is None:
            return False
        try:
            return not self._is_journal(self._directory.journal)
        except OSError as error:  # any other error is for whoever writes to report
            return isinstance(error, FileNotFoundError | NotADirectoryError)

    def _is_journal(self, path: Path) -> bool:
        assert self._journal is not None
        there = path.stat()
        return os.path.samestat(there, os.fstat(self._journal.fileno()))

    def moved_to(self) -> RunDirectory | None:
        """Where the whole folder now is. Only Linux can say."""
        assert self._journal is not None
        with suppress(OSError):
            run = RunDirectory(Path(os.readlink(f"/proc/self/fd/{self._journal.fileno()}")).parent)
            if self._is_journal(run.journal) and run.provenance.is_file():
                return run
        return None

    def rescue(self) -> RunDirectory | None:
        """A copy of the run in a new folder. Its own path is left free, since it may have been cleared on purpose."""
        assert self._journal is not None
        nearest = next(folder for folder in self._directory.path.parents if os.path.isdir(folder))
        for parent in (nearest, Path(tempfile.gettempdir())):
            with suppress(OSError):
                copy = _new_folder(parent, f"{self._directory.path.name}-rescued")
                try:
                    self._copy_to(copy)
                except OSError:
                    shutil.rmtree(copy.path, ignore_errors=True)
                    raise
                return copy
        return None

    def _copy_to(self, copy: RunDirectory) -> None:
        assert self._journal is not None
        self._journal.seek(0)
        with copy.journal.open("wb") as file:
            shutil.copyfileobj(self._journal, file)
        for name, (content, mode) in self._files.items():
            (copy.path / name).parent.mkdir(parents=True, exist_ok=True)
            (copy.path / name).write_bytes(content)
            (copy.path / name).chmod(mode)


def _new_folder(parent: Path, stem: str) -> RunDirectory:
    for i in count(1):
        with suppress(FileExistsError):
            (path := parent / (stem if i == 1 else f"{stem}-{i}")).mkdir()
            return RunDirectory(path)
    raise AssertionError
