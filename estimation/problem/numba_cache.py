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
import time
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from estimation.problem.fingerprint import digest

UNUSED_SECONDS = 30 * 24 * 3600


def cache_root() -> Path:
    chosen = os.environ.get("SMM_CACHE_DIR")
    return Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "smm-cluster"


def _numba_version() -> str:
    numba = sys.modules.get("numba")
    return numba.__version__ if numba else metadata.version("numba")


class NumbaCache:
    def __init__(self, files: Iterable[Path], digests: dict[str, str], scratch: Path | None = None) -> None:
        # numba passes over entries of a file that has moved, or of another version, so those get a cache of their own.
        key = digest([digests, sorted(map(str, files)), sys.prefix, _numba_version()])
        self._shared = cache_root().absolute() / "numba" / key[:24]
        self.folder = Path(tempfile.mkdtemp(prefix="smm-numba-", dir=scratch))
        atexit.register(shutil.rmtree, self.folder, ignore_errors=True)
        try:
            published = [copy for copy in self._shared.iterdir() if copy.name.isdigit()]
            shutil.copytree(max(published, key=lambda copy: int(copy.name)), self.folder, dirs_exist_ok=True)
            self._shared.touch()
        except (OSError, ValueError):  # none yet, or only part of one could be read: compile afresh
            shutil.rmtree(self.folder, ignore_errors=True)
            self.folder.mkdir(exist_ok=True)
        self._size = self._count()

    def _count(self) -> int:
        return sum(1 for _ in self.folder.rglob("*.nbc"))

    def publish(self) -> None:
        """Share what was compiled here. Copies are named by their size, and readers take the largest."""
        size = self._count()
        if size <= self._size:
            return
        self._size = size
        with suppress(OSError):  # another worker was first, or the cache cannot be written: it only saves time
            self._shared.mkdir(parents=True, exist_ok=True)
            if not (self._shared / str(size)).exists():
                with tempfile.TemporaryDirectory(dir=self._shared) as staging:
                    Path(shutil.copytree(self.folder, Path(staging) / "copy")).rename(self._shared / str(size))
            for other in self._shared.parent.iterdir():
                if other.stat().st_mtime < time.time() - UNUSED_SECONDS:
                    shutil.rmtree(other, ignore_errors=True)
