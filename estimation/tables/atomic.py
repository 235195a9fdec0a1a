"""A write that a kill cannot leave half done."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def draft_of(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` once it is written."""
    draft = path.with_name(f".new-{path.name}")
    try:
        yield draft
        if durable:
            with draft.open("rb") as file:
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
