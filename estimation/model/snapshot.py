"""A model's files as they were when a run began, from which they can be restored wherever they have changed since."""

import os
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from estimation.errors import RunError
from estimation.model.fingerprint import file_digest
from estimation.model.source import ModelSource

LARGEST_SHIPPED = 50 * 2**20  # bytes for one file; a larger one must be on the workers' file system


def inside(scratch: Path, path: Path) -> Path:
    """Where a copy has it."""
    return scratch / path.relative_to(path.anchor)


@dataclass(frozen=True)
class Snapshot:
    source: ModelSource
    digests: dict[str, str]
    contents: dict[str, bytes]
    taken: float = field(default_factory=time.time)

    @classmethod
    def of(cls, source: ModelSource) -> "Snapshot":
        small = {name: path for name, path in source.files.items() if path.stat().st_size <= LARGEST_SHIPPED}
        return cls(source, source.digests, {name: path.read_bytes() for name, path in small.items()})

    def restored(self, scratch: Path) -> ModelSource:
        """The source itself if its files are here and unchanged, and else that of a copy in `scratch`."""
        source = self.source
        is_intact = source.workdir.is_dir() and all(self._is_intact(name) for name in source.files)
        return source if is_intact else self._copied_to(scratch)

    def _is_intact(self, name: str) -> bool:
        path = self.source.files[name]
        if name in self.source.named and path.is_file() and path.stat().st_mtime > self.taken:
            return True  # the model's log, most likely; the run's end reports it if it is changed data
        return path.is_file() and file_digest(path) == self.digests[f"file {name}"]

    def _copied_to(self, scratch: Path) -> ModelSource:
        source = self.source

        moved = partial(inside, scratch)
        for name, path in source.files.items():
            if moved(path).exists():  # another of the run's models has it too
                continue
            moved(path).parent.mkdir(parents=True, exist_ok=True)
            if name in self.contents:
                moved(path).write_bytes(self.contents[name])
                moved(path).chmod(0o700)
            elif self._is_intact(name):
                moved(path).symlink_to(path)
            else:
                raise RunError(f"{path} is missing or changed on {os.uname().nodename}, and is too large to send.")
        moved(source.workdir).mkdir(parents=True, exist_ok=True)
        for entry in source.workdir.glob("*"):  # data that we do not know of stays in reach, if it is there at all
            if not os.path.lexists(moved(entry)):
                moved(entry).symlink_to(entry)
        return source.model.moved(moved)
