"""Digests of options, files and live functions that are the same in every process.

Pickles are not: they hold object ids, and numba's hold a fresh UUID.
"""

import copyreg
import hashlib
import os
import sys
import sysconfig
from collections.abc import Mapping, MutableSequence
from functools import cache, partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

MAX_DEPTH = 100
OUR_PACKAGE = Path(__file__).resolve().parents[1]


def digest(value: Any) -> str:
    """A digest of a value's content, including the code and captured values of any function in it."""
    walk = _Walk()
    return _hash(walk.describe(value), *(f"{name}={part}" for name, part in sorted(walk.parts.items())))


def named_digests(model: Any) -> dict[str, str]:
    """One digest for each piece of a live function or class: 'function NAME', 'file NAME' or 'value NAME'."""
    walk = _Walk()
    walk.parts["value of the model itself"] = _hash(walk.describe(model))
    return walk.parts


def reached(value: Any) -> tuple[list[ModuleType], list[Any]]:
    """The user's modules that a value depends on, and the numba functions, each after those that it calls."""
    walk = _Walk()
    walk.describe(value)
    return [sys.modules[name] for name in sorted(walk.modules) if name in sys.modules], walk.jitted


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def _library_folders() -> tuple[Path, ...]:
    return (OUR_PACKAGE, *(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib")))


def is_library(path: str | Path) -> bool:
    """Whether a file belongs to Python, to an installed package or to us, and not to the user."""
    path = Path(path).resolve()
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(
        path.is_relative_to(folder) for folder in _library_folders()
    )


def is_users_module(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":
        return True
    file = getattr(module, "__file__", None)
    return file is not None and not is_library(file)


def _hash(*pieces: str) -> str:
    return hashlib.sha256("\0".join(pieces).encode(errors="backslashreplace")).hexdigest()


def _opaque(value: Any) -> str:
    """What cannot be looked into is equal only to itself, in this process."""
    return f"{type(value).__name__} {os.getpid()} {id(value)}"


def global_names(code: CodeType) -> set[str]:
    inner = (global_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


class _Walk:
    def __init__(self) -> None:
        self.parts: dict[str, str] = {}
        self.modules: set[str] = set()
        self.jitted: list[Any] = []
        self._open: list[int] = []
        self._seen_code: set[int] = set()

    def describe(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return repr(value)
        if id(value) in self._open:
            return "..."
        if len(self._open) > MAX_DEPTH:
            return _opaque(value)
        self._open.append(id(value))
        try:
            return self._compound(value)
        finally:
            self._open.pop()

    def _compound(self, value: Any) -> str:
        describe = self.describe
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return describe(value.tolist())
            return f"array{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, PurePath):
            return repr(str(value))
        if isinstance(value, tuple | MutableSequence):
            return _hash("list", *map(describe, value))
        if isinstance(value, set | frozenset):
            return _hash("set", *sorted(map(describe, value)))
        if isinstance(value, Mapping):
            return _hash("map", *sorted(f"{describe(key)}:{describe(item)}" for key, item in value.items()))
        if type(value).__module__.startswith("pandas") and hasattr(value, "axes"):
            return describe([[axis.tolist() for axis in value.axes], value.to_numpy()])
        if isinstance(value, CodeType):
            return describe([value.co_code, value.co_consts, value.co_names])
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, type) and hasattr(value, "class_type"):  # a jitclass wraps the class as it was written
            return describe(value.__bases__)
        if isinstance(value, partial):
            return describe([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return describe([value.__func__, value.__self__])
        if isinstance(value, FunctionType | type):
            return self._definition(value)
        if isinstance(value, staticmethod | classmethod) or hasattr(type(value), "cache_info"):
            return describe(value.__wrapped__)
        kind: Any = getattr(value, "_numba_type_", None) if "jitclass" in type(value).__module__ else None
        if hasattr(kind, "struct"):  # an instance of a jitclass
            return describe([kind.jit_methods, {field: getattr(value, field) for field in kind.struct}])
        if type(value).__module__.startswith("numba"):
            dispatcher = getattr(value, "_dispatcher", getattr(value, "gufunc_builder", value))
            if hasattr(dispatcher, "py_func"):
                description = describe(dispatcher.py_func)
                self.jitted.append(dispatcher)
                return description
        if isinstance(value, np.ufunc):
            return f"ufunc {value.__name__}"
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
            parts = (
                reduced if isinstance(reduced, str) else [*reduced[1:3], *(list(items or ()) for items in reduced[3:5])]
            )
        except Exception:  # a lock, an open file
            return _opaque(value)
        return describe([type(value), parts])

    def _module(self, module: ModuleType) -> str:
        """A module of the user's counts with all that it holds, since any of it may be reached by name."""
        name, file = module.__name__, Path(getattr(module, "__file__", None) or "")
        if is_users_module(name) and file.is_file() and id(module) not in self._seen_code:
            self._seen_code.add(id(module))
            self.modules.add(name)
            self._record(f"file {file.name}", file_digest(file))
            for key, item in sorted(vars(module).items()):
                if not key.startswith(("__", "@")):
                    self._record(f"value {name}.{key}", self.describe(item))
        return name

    def _definition(self, value: FunctionType | type) -> str:
        name = value.__qualname__
        if not is_users_module(value.__module__):
            made_with = (
                [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()] if "<" in name else []
            )
            return f"{value.__module__}.{name}{self.describe(made_with) if made_with else ''}"
        self.modules.add(value.__module__)
        if id(value) in self._seen_code:
            return name
        self._seen_code.add(id(value))
        if isinstance(value, type):
            self.describe(value.__bases__)
            members = {
                key: getattr(item, "fget", item)
                for key, item in vars(value).items()
                if isinstance(item, FunctionType) or not key.startswith(("__", "_abc"))
            }
        else:
            self._record(f"function {name}", self.describe([value.__code__, value.__defaults__, value.__kwdefaults__]))
            members = {key: value.__globals__[key] for key in global_names(value.__code__) & set(value.__globals__)}
            for key, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
                try:
                    members[key] = cell.cell_contents
                except ValueError:  # not assigned yet
                    continue
        for key in sorted(members):
            self._record(f"value {key}", self.describe(members[key]))
        return name

    def _record(self, name: str, description: str) -> None:
        self.parts[name] = _hash(self.parts.get(name, ""), description)
