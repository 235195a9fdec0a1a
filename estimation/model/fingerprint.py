"""Digests of options, files and live functions that are the same in every process.

Pickles are not: they hold object ids, and numba's hold a fresh UUID.
"""

import copyreg
import dis
import hashlib
import importlib.util
import secrets
import sys
import sysconfig
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, MutableSequence
from contextlib import suppress
from enum import Enum
from functools import cache, cached_property, partial
from inspect import CO_VARARGS, CO_VARKEYWORDS
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from estimation.model.jit.fingerprint import attribute_of, is_jitclass, jitted_parts, overloads_of, type_names
from estimation.private_names import UnsupportedVersion

MAX_DEPTH = 100
OUR_PACKAGE = Path(__file__).resolve().parents[1]
# A model may call our public functions. Stored digests name them by the modules that first released them.
RELEASED_MODULES = {
    "estimation.api": "estimation.workflows.api",
    "estimation.result": "estimation.workflows.result",
    "estimation.microdata.moments": "estimation.problem.microdata",
    "estimation.tables.columns": "estimation.problem.tables.columns",
}
UFUNC_HOMES = (
    "numpy",
    "numpy._core.umath",
    "scipy.special",
)  # any other ufunc was made from code that it does not show

_tokens: dict[int, tuple[str, Any]] = {}  # by id, for each opaque value that is alive


def digest(value: Any) -> str:
    """A digest of a value's content, including the code and captured values of any function in it."""
    walk = _Walk()
    return _hash(walk.describe(value), *(f"{name}={part}" for name, part in sorted(walk.parts.items())))


def named_digests(model: Any) -> dict[str, str]:
    """One digest for each piece of a live function or class: 'function NAME', 'file NAME' or 'value NAME'."""
    walk = _Walk(keeps_order=True)
    walk.parts["value of the model itself"] = _hash(walk.describe(model))
    # Stored runs hold the digests above, so what they leave out has digests of its own, and a walk of its own.
    rest = _Walk(keeps_order=True)
    for kind, held in walk.passed_over:
        rest.record(f"value held by a {kind}", rest.describe(held))
    if walk.passed_over:
        walk.parts[f"value inside a {walk.passed_over[0][0]}"] = digest(rest.parts)
    return walk.parts


def reached(value: Any) -> tuple[list[ModuleType], list[Any]]:
    """The user's modules that a value depends on, and the numba functions, each after those that it calls."""
    walk = _Walk(enters_namespaces=False)  # a module cannot be sent by value without its package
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
    key = id(value)
    if key not in _tokens:
        try:
            holder = weakref.ref(value, lambda _: _tokens.pop(key, None))
        except TypeError:
            holder = value  # so that nothing else gets its id
        _tokens[key] = secrets.token_hex(16), holder
    return _tokens[key][0]


def _is_users_namespace(module: ModuleType) -> bool:
    """Whether it is a package of the user's without an __init__.py, or a module that they made in memory."""
    top = module.__name__.partition(".")[0]
    package = sys.modules.get(top, module)
    if getattr(module, "__file__", None) or top in sys.stdlib_module_names or top == "__main__":
        return False
    file = getattr(package, "__file__", None)
    return not any(map(is_library, [file] if file else getattr(package, "__path__", ())))


def _imported_inside(code: CodeType, package: str) -> Iterator[Path]:
    """The user's files that a function imports when it is called. They are found, but not imported."""
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _imported_inside(constant, package)
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, step in zip(steps, steps[2:], strict=False):
        if step.opname != "IMPORT_NAME":
            continue
        try:
            top, *inner = importlib.util.resolve_name("." * level.argval + step.argval, package).split(".")
            spec = importlib.util.find_spec(top)
        except (ImportError, ValueError):
            continue
        files = [Path(spec.origin)] if spec and spec.origin and spec.has_location else []
        for folder in (spec and spec.submodule_search_locations) or ():
            if not is_library(folder):
                files += [file for end in range(len(inner) + 1) for file in Path(folder, *inner[:end]).glob("*.py")]
        yield from sorted(file for file in set(files) if file.is_file() and not is_library(file))


def code_parts(code: CodeType) -> list[Any]:
    """What decides how code behaves, besides its constants. Its file and line numbers do not."""
    arguments = [code.co_argcount, code.co_kwonlyargcount, code.co_flags & (CO_VARARGS | CO_VARKEYWORDS)]
    return [code.co_code, code.co_names, code.co_varnames, code.co_freevars, code.co_exceptiontable, arguments]


def global_names(code: CodeType) -> set[str]:
    inner = (global_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


class _Walk:
    def __init__(self, keeps_order: bool = False, enters_namespaces: bool = True) -> None:
        self._keeps_order, self._enters_namespaces = keeps_order, enters_namespaces
        self.parts: dict[str, str] = {}
        self.modules: set[str] = set()
        self.jitted: list[Any] = []
        self.passed_over: list[tuple[str, Any]] = []  # a kind of object, and state of one that its description lacks
        self._open: list[int] = []
        self._seen_code: dict[int, tuple[str, Any]] = {}  # its label; and itself, so that nothing else gets its id
        self._names: Counter[str] = Counter()

    def describe(self, value: Any) -> str:
        try:
            return self._anything(value)
        except UnsupportedVersion:
            raise
        except Exception:  # it only looks like a kind that is known, or it fails when it is looked at
            return _opaque(value)

    def _pass_over(self, value: Any, *more: Any) -> None:
        self.passed_over.append((type(value).__name__, [type(value), getattr(value, "__dict__", None), *more]))

    def _anything(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            if type(value).__module__ != "builtins" and not isinstance(value, Enum):
                self._pass_over(value, value.__getnewargs__())  # type: ignore[union-attr]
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
            if type(value) is not np.ndarray and not isinstance(value, np.memmap):  # it may have a mask, or units
                self._pass_over(value)
            if value.dtype.hasobject:
                return describe(value.tolist())
            return f"array{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, PurePath):
            return repr(str(value))
        if isinstance(value, tuple | MutableSequence):
            return _hash("list", *map(describe, value), *self._subclass(value))
        if isinstance(value, set | frozenset):
            return _hash("set", *sorted(map(describe, value)), *self._subclass(value))
        if isinstance(value, Mapping):
            items = [f"{describe(key)}:{describe(item)}" for key, item in value.items()]
            factory = [describe(value.default_factory)] if isinstance(value, defaultdict) else []
            return _hash("map", *(items if self._keeps_order else sorted(items)), *factory, *self._subclass(value))
        if type(value).__module__.startswith("pandas") and hasattr(value, "axes"):
            return describe([[axis.tolist() for axis in value.axes], value.to_numpy()])
        if isinstance(value, CodeType):
            return describe([code_parts(value), value.co_consts])
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, type) and is_jitclass(value):  # it wraps the class as it was written
            with suppress(AttributeError):  # a class of the user's may have a `class_type` too
                return describe([value.__bases__, type_names(value.class_type.struct)])  # type: ignore[attr-defined]
            if type(value).__module__.startswith("numba"):
                attribute_of(attribute_of(value, "class_type"), "struct")
        if isinstance(value, property):
            return describe([value.fget, value.fset])
        if isinstance(value, cached_property):
            return describe(value.func)
        if isinstance(value, partial):
            return describe([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return describe([value.__func__, value.__self__])
        if isinstance(value, FunctionType | type):
            return self._definition(value)
        is_memo = hasattr(type(value), "cache_info") and hasattr(value, "__wrapped__")
        if is_memo and is_users_module(type(value).__module__):
            self._pass_over(value)
        if isinstance(value, staticmethod | classmethod) or is_memo:
            return describe(value.__wrapped__)
        kind: Any = getattr(value, "_numba_type_", None) if "jitclass" in type(value).__module__ else None
        if hasattr(kind, "struct"):  # an instance of a jitclass
            return describe([kind.jit_methods, {field: getattr(value, field) for field in kind.struct}])
        if type(value).__module__.startswith("numba") and (jitted := jitted_parts(value)):
            compiler, written = jitted
            description = describe(written)
            self.jitted += [] if compiler is None else [compiler]
            return description
        if isinstance(value, np.ufunc):
            is_known = any(getattr(sys.modules.get(home), value.__name__, None) is value for home in UFUNC_HOMES)
            return f"ufunc {value.__name__}" if is_known else _opaque(value)
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
            parts = (
                reduced if isinstance(reduced, str) else [*reduced[1:3], *(list(items or ()) for items in reduced[3:5])]
            )
        except Exception:  # a lock, an open file
            return _opaque(value)
        home = getattr(value, "__module__", None) if isinstance(reduced, str) else None
        if home in sys.modules and is_users_module(home):  # a function of the user's that was compiled, as by Cython
            self._file(sys.modules[home])
            self._pass_over(value)
        if not isinstance(reduced, str) and isinstance(reduced[0], MethodType | partial):  # it carries state too
            self.passed_over.append((type(value).__name__, reduced[0]))
        return describe([type(value), parts])

    def _subclass(self, value: Any) -> list[str]:
        """A container of the user's own kind has fields, methods and attributes besides its items."""
        kind = type(value)
        if kind.__module__ == "builtins" or not is_users_module(kind.__module__):
            return []
        return [self.describe([kind, getattr(value, "__dict__", None)])]

    def _file(self, module: ModuleType) -> bool:
        file = Path(getattr(module, "__file__", None) or "")
        if is_there := file.is_file():
            self.record(f"file {file.name}", file_digest(file))
        return is_there

    def _module(self, module: ModuleType) -> str:
        """A module of the user's counts with all that it holds, since any of it may be reached by name."""
        name = module.__name__
        if id(module) in self._seen_code:
            return name
        self._seen_code[id(module)] = name, module
        if has_file := is_users_module(name) and self._file(module):
            self.modules.add(name)
        if has_file or (self._enters_namespaces and _is_users_namespace(module)):
            for key, item in sorted(vars(module).items()):
                if not key.startswith(("__", "@")):
                    self.record(f"value {name}.{key}", self.describe(item))
        return name

    def _definition(self, value: FunctionType | type) -> str:
        name = value.__qualname__
        if not is_users_module(value.__module__):
            made_with = (
                [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()] if "<" in name else []
            )
            module = RELEASED_MODULES.get(value.__module__, value.__module__)
            return f"{module}.{name}{self.describe(made_with) if made_with else ''}"
        self.modules.add(value.__module__)
        if id(value) in self._seen_code:
            return self._seen_code[id(value)][0]
        self._names[name] += 1
        label = f"{name} {self._names[name]}"  # every lambda has the same name
        self._seen_code[id(value)] = label, value
        if isinstance(value, type):
            self.record(f"value {name}.__bases__", self.describe(value.__bases__))
            members = {
                key: item
                for key, item in vars(value).items()
                if isinstance(item, FunctionType | staticmethod | classmethod) or not key.startswith(("__", "_abc"))
            }
        else:
            self.record(f"function {name}", self.describe([value.__code__, value.__defaults__, value.__kwdefaults__]))
            self.describe(overloads_of(value))
            for file in _imported_inside(value.__code__, value.__globals__.get("__package__") or ""):
                self.record(f"file {file.name}", file_digest(file))
            members = {key: value.__globals__[key] for key in global_names(value.__code__) & set(value.__globals__)}
            members |= {f"{name}.{key}": item for key, item in vars(value).items() if not key.startswith("__")}
            for key, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
                try:
                    members[key] = cell.cell_contents
                except ValueError:  # not assigned yet
                    continue
        for key in sorted(members):
            self.record(f"value {key}", self.describe(members[key]))
        return label

    def record(self, name: str, description: str) -> None:
        self.parts[name] = _hash(self.parts.get(name, ""), description)
