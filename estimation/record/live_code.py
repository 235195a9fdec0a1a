"""Keeps the files of functions that were passed from Python, and notes how a spec could name them."""

import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypedDict

from estimation.errors import InputError
from estimation.model.fingerprint import is_library, reached
from estimation.model.source import ModelSource, find_model
from estimation.record.directory import RunDirectory
from estimation.record.files import replacing


class Live(TypedDict):
    """Paths are from `code/`."""

    functions: dict[str, str]  # by role: 'model.py:moments', or a library's 'module:name'. A closure has neither
    script: str | None  # the program that made the call
    line: int  # where in it
    files: dict[str, str]  # where each copy came from


def keep_live_code(directory: RunDirectory, root: Path, sources: Mapping[str, ModelSource]) -> Live:
    """They are copies for the record. The run itself uses the objects, and goes by their digests."""
    kept, (script, line) = Live(functions={}, script=None, line=0, files={}), _script()
    for role, source in sources.items():
        if not source.is_live:
            continue
        home, name = _home(source.function)
        if home.get("__file__") and is_library(home["__file__"]):
            kept["functions"] |= {role: f"{home['__name__']}:{name}"} if name else {}
            continue
        copier = _Copier(directory, root, source.workdir, kept["files"])
        with suppress(OSError, InputError):
            if script is not None:
                kept["script"], kept["line"] = copier.program(script), line
            if (file := _users_file(home)) and (place := copier.program(file)) and name:
                kept["functions"][role] = f"{place}:{name}"
            for module in reached(source.function)[0]:
                copier.module(vars(module))
    return kept


class _Copier:
    def __init__(self, directory: RunDirectory, root: Path, workdir: Path, origins: dict[str, str]) -> None:
        self._directory, self._root, self._origins = directory, root, origins
        self._beside = workdir.relative_to(root)  # where imports will look, in the copy

    def program(self, file: Path) -> str:
        """With what it imports from beside it. One from outside the project goes into the model's folder."""
        source = _as_model(file, file.stat().st_mtime_ns)
        assert source.root is not None
        self._beside = source.root.relative_to(self._root) if source.root.is_relative_to(self._root) else self._beside
        for name, path in source.files.items():
            self._copy(path, self._beside / name)
        return (self._beside / file.relative_to(source.root)).as_posix()

    def module(self, namespace: Mapping[str, Any]) -> None:
        """One that was found elsewhere on Python's path."""
        if (file := _users_file(namespace)) and str(file) not in self._origins.values():
            source = _as_model(file, file.stat().st_mtime_ns)
            for name, path in source.files.items():
                self._copy(path, self._beside / name)

    def _copy(self, file: Path, place: Path) -> None:
        if place.as_posix() not in self._origins:
            with replacing(self._directory.code / place, durable=False) as draft:
                draft.write_bytes(file.read_bytes())
            self._origins[place.as_posix()] = str(file)


@lru_cache(maxsize=64)
def _as_model(file: Path, edited: int) -> ModelSource:
    return find_model(file, file.parent, file.parent)


def _users_file(namespace: Mapping[str, Any]) -> Path | None:
    file = str(namespace.get("__file__"))
    return (
        Path(os.path.abspath(file)) if file.endswith(".py") and os.path.isfile(file) and not is_library(file) else None
    )


def _home(function: Any) -> tuple[Mapping[str, Any], str]:
    """The namespace that has the function under a name, and that name; or else the one that defined it."""
    own = list(_namespaces(function))
    for namespace in [*own, vars(sys.modules["__main__"])]:
        names = [name for name, value in list(namespace.items()) if value is function and name.isidentifier()]
        if names and namespace.get("__file__"):
            return namespace, names[0]
    return (own[0] if own else {}), ""


def _namespaces(function: Any) -> Iterator[Mapping[str, Any]]:
    inner = inspect.unwrap(getattr(function, "func", function))
    if isinstance(found := getattr(inner, "__globals__", None), dict):
        yield found
    if module := sys.modules.get(getattr(inner, "__module__", None) or ""):
        yield vars(module)


def _script() -> tuple[Path | None, int]:
    """The user's program that is running, and the line that it has come to."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "<module>" and frame.f_globals.get("__name__") == "__main__":
            file = _users_file(frame.f_globals)
            return (file, frame.f_lineno) if file and not (file.parent / "activate").exists() else (None, 0)
        frame = frame.f_back
    return None, 0
