"""Tells an installed library from the user's own code, where it is not in site-packages: on PYTHONPATH, say."""

import csv
from contextlib import suppress
from functools import lru_cache
from pathlib import Path


def is_installed(file: Path) -> bool:
    """Whether an installer put it there, and so listed it. The sources of an editable install are not listed."""
    for folder in file.parents:
        with suppress(OSError):
            if file.relative_to(folder).as_posix() in _listed(folder, folder.stat().st_mtime_ns):
                return True
    return False


@lru_cache(maxsize=256)
def _listed(folder: Path, _changed: int) -> frozenset[str]:
    names: set[str] = set()
    for record in folder.glob("*.dist-info/RECORD"):
        with record.open(encoding="utf-8", errors="replace", newline="") as file:
            names.update(row[0] for row in csv.reader(file) if row)
    return frozenset(names)
