"""A numba cache that cannot be stale and has no racing writers.

numba checks only the file of the cached function, so an edit to a function that it calls goes unseen; and processes
that compile into one folder together can leave it inconsistent. So caches are keyed on all of a model's files, and
each process works in a private copy, which it publishes whole, by a rename, once it has compiled something new.
"""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from estimation.model.cache_folder import cache_root, prune
from estimation.model.fingerprint import digest, file_digest

MOST_FUNCTIONS = 2000  # every process copies them all; a model with more compiles new ones each time it runs


def _numba_version() -> str:
    numba = sys.modules.get("numba")
    return numba.__version__ if numba else metadata.version("numba")


class NumbaCache:
    def __init__(self, files: Iterable[Path], digests: dict[str, str], scratch: Path | None = None) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="smm-numba-", dir=scratch))
        atexit.register(shutil.rmtree, self.folder, ignore_errors=True)
        self.key_on(files, digests)

    def key_on(self, files: Iterable[Path], digests: dict[str, str]) -> None:
        """Fill the private folder with what has been compiled from these files, if anything has."""
        # numba passes over entries of a file that has moved, or of another version, so those get a cache of their own.
        key = digest([digests, sorted(map(str, files)), sys.prefix, _numba_version()])
        self._shared = cache_root().absolute() / "numba" / key[:24]
        self.was_empty = True
        if not self._published():
            self._size = 0  # what the import compiled is then published too
            return
        self._empty()
        try:
            copy = max(self._published(), key=_size)
            shutil.copytree(copy, self.folder, dirs_exist_ok=True)
            if self._name() != copy.name:  # numba would fail on a damaged file, or run it
                shutil.rmtree(copy)
                raise ValueError
            self.was_empty = False
        except (OSError, ValueError):  # only part of one could be read: compile afresh
            self._empty()
        with suppress(OSError):
            os.utime(self._shared)
        self._size = self._count()

    def _empty(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(exist_ok=True)

    def _published(self) -> list[Path]:
        try:
            return list(self._shared.glob("[0-9]*-*"))
        except OSError:
            return []

    def _count(self) -> int:
        return sum(1 for _ in self.folder.rglob("*.nbc"))

    def _name(self) -> str:
        files = {file.relative_to(self.folder): file_digest(file) for file in self.folder.rglob("*.nb[ci]")}
        return f"{self._count()}-{digest(files)[:16]}"

    def publish(self) -> None:
        """Share what was compiled here. Copies are named by their size and content, and readers take the largest."""
        size = self._count()
        if size <= self._size:
            return
        self._size = size
        if size > MOST_FUNCTIONS:
            shutil.rmtree(self._shared, ignore_errors=True)
            return
        with suppress(OSError):  # another worker was first, or the cache cannot be written: it only saves time
            self._shared.mkdir(parents=True, exist_ok=True)
            others = self._published()
            if all(_size(other) < size for other in others):
                with tempfile.TemporaryDirectory(dir=self._shared) as staging:
                    Path(shutil.copytree(self.folder, Path(staging) / "copy")).rename(self._shared / self._name())
                for other in others:
                    shutil.rmtree(other, ignore_errors=True)
                prune(self._shared.parent)


def _size(copy: Path) -> int:
    return int(copy.name.partition("-")[0])
