"""Notices which of the user's files a model reads, so that changed data is caught without being declared.

It sees what is opened through Python. Files that compiled code opens have to be listed under `data:`.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from estimation.model.fingerprint import is_library

_NOT_DATA = (".nbi", ".nbc", ".so", ".lock")
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/", "/lib/")

OUTPUT = "output"  # stands for the digest of a file that the model writes

_opened: list[tuple[set[str], set[str]]] = []  # read and written, for each open `watching` block


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if _opened and event == "open":
        path, _, flags = arguments
        if isinstance(path, str | os.PathLike):
            _opened[-1][bool(flags & (os.O_WRONLY | os.O_RDWR))].add(os.path.abspath(path))


@cache
def _install() -> None:
    sys.addaudithook(_hook)


@contextmanager
def watching(opened: set[str], written: set[str] | None = None) -> Iterator[None]:
    """Add to `opened` the paths that are opened for reading in this block, and to `written` the others."""
    _install()
    _opened.append((opened, set() if written is None else written))
    try:
        yield
    finally:
        _opened.pop()


def inputs_among(opened: set[str], older_than: float) -> list[Path]:
    """The user's own files among these. One written since the run began is the model's output, not its input."""
    private = tuple(f"{Path.home() / name}/" for name in (".cache", ".config", ".local"))
    inputs = set()
    for path in opened:
        if path.endswith(".pyc") and "__pycache__" in path:
            # Not by importlib, which refuses the names that other tools, such as pytest, give their bytecode.
            path = str(Path(path).parents[1] / f"{Path(path).name.partition('.')[0]}.py")
        if path.endswith(_NOT_DATA) or path.startswith(_SYSTEM + private) or ".egg-info/" in path:
            continue
        if os.path.isfile(path) and os.path.getmtime(path) <= older_than and not is_library(path):
            inputs.add(Path(path))
    return sorted(inputs)
