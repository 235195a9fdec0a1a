"""Where compiled code is kept, and how much of it."""

import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

UNUSED_SECONDS = 30 * 24 * 3600
MOST_BYTES = 500 * 2**20  # for each of the two caches


def cache_root() -> Path:
    chosen = os.environ.get("SMM_CACHE_DIR")
    return Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "smm-cluster"


def prune(folder: Path) -> None:
    """Remove the entries that have long been unused, and the least recently used of those that do not fit."""
    entries = []
    for entry in folder.iterdir():
        with suppress(OSError):  # another process is pruning too
            files = entry.rglob("*") if entry.is_dir() else [entry]
            entries.append((entry.stat().st_mtime, sum(file.stat().st_size for file in files), entry))
    total = 0
    for used, size, entry in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES or used < time.time() - UNUSED_SECONDS:
            with suppress(OSError):
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
