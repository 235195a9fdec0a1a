"""Describes all that numba would compile into a function, so that equal descriptions mean equal machine code.

numba freezes the globals that a function reads, and links in the functions that it calls. Only what is known to be
captured whole is described. Anything else raises `Unsure`, and is then compiled afresh in each process.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Mapping
from functools import lru_cache
from types import CodeType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba.core import compiler, imputils, sigutils, targetconfig
from numba.core.registry import CPUDispatcher
from numba.core.typing import templates

from estimation.model.fingerprint import code_parts, digest
from estimation.model.jit.faults import passing_over_faults

types: Any = numba.types  # its stubs lack most of the classes

# Told apart by their versions.
LIBRARIES = {"builtins", "cmath", "math", "numba", "numpy", "operator", "_operator", "random"}
LEAF_TYPES = (
    *(types.Number, types.Boolean, types.NoneType, types.UnicodeType, types.Record),
    *(types.IntegerLiteral, types.StringLiteral, types.NumPyRandomGeneratorType),
)

# A function that does not set one of these takes it from whichever caller happens to be compiled first.
INHERITED = {"fastmath": False, "error_model": "python", "forceinline": False, "_nrt": True}

_compiled_as: "WeakKeyDictionary[Any, str | None]" = WeakKeyDictionary()  # what all its compiled code answers to
_declared: "WeakKeyDictionary[Any, list[Any]]" = WeakKeyDictionary()  # the signatures that gave a return type


class Unsure(Exception):
    """The compiled code may depend on something that cannot be described, or would not load in another process."""


def function_key(dispatcher: Any, callers: tuple[Any, ...] = ()) -> str:
    key = _describe(dispatcher, callers)
    if _compiled_as.get(dispatcher, None if dispatcher.overloads else key) != key:
        raise Unsure  # it was compiled unseen, with a caller's options, or with globals that have changed since
    return key


def note_compiling(dispatcher: Any, signature: Any, is_trusted: bool) -> None:
    """Call it before each compilation. The callers of code that is not trusted are not described."""
    arguments, returned = sigutils.normalize_signature(signature)
    if tuple(arguments) in dispatcher.overloads:
        return
    if not dispatcher.overloads:
        _compiled_as.pop(dispatcher, None)
        _declared.pop(dispatcher, None)
    if returned is not None:
        _declared.setdefault(dispatcher, []).append((returned, *arguments))
    key = None
    flags = targetconfig.ConfigStack.top_or_none()
    options = {} if flags is None else {name: getattr(flags, name.lstrip("_")) for name in INHERITED}
    if is_trusted and not _inherits(dispatcher, options):
        with passing_over_faults():  # Unsure, or a global so odd that looking at it fails
            key = function_key(dispatcher)
    _compiled_as[dispatcher] = key


def is_extended() -> bool:
    """Whether code outside numba has given a meaning of its own to a library's function, or a method to an array."""
    typing, lowering = templates.builtin_registry, imputils.builtin_registry
    meanings = [(getattr(t, "_overload_func", None), getattr(t, "key", None)) for t in typing.functions]
    meanings += [(getattr(t, "_overload_func", None), t.key) for t in typing.attributes]
    meanings += [entry[:2] for entry in lowering.functions]
    return any(_package(meaning) != "numba" and _package(subject) in LIBRARIES for meaning, subject in meanings)


def _package(value: Any) -> str:
    return (getattr(value, "__module__", None) or "numba").partition(".")[0]


def _inherits(dispatcher: Any, options: Mapping[str, Any]) -> bool:
    """Whether a caller with these options would change how it is compiled."""
    given = {name: options.get(name, usual) or False for name, usual in INHERITED.items()}
    return any(given[name] != usual and name not in dispatcher.targetoptions for name, usual in INHERITED.items())


def _describe(dispatcher: Any, callers: tuple[Any, ...]) -> str:
    function = dispatcher.py_func
    code = function.__code__
    if dispatcher in callers or code.co_flags & inspect.CO_GENERATOR:  # numba cannot load and then call these
        raise Unsure
    if dispatcher._compiler.pipeline_class is not compiler.Compiler:
        raise Unsure
    try:
        cells = dict(zip(code.co_freevars, (cell.cell_contents for cell in function.__closure__ or ()), strict=True))
    except ValueError:  # not assigned yet
        raise Unsure from None
    callers = (*callers, dispatcher)
    read = {}
    for is_global, name, attributes in _reads(code):
        if "objmode" in (name, *attributes):
            raise Unsure
        if name in (scope := function.__globals__ if is_global else cells):
            read[is_global, name, attributes] = _member(scope[name], attributes, callers)
    return digest(
        [
            function.__module__,
            function.__qualname__,
            _code(code),
            read,
            _value(function.__defaults__, callers),
            {name: _value(value, callers) for name, value in (function.__kwdefaults__ or {}).items()},
            {name: _option(value) for name, value in dispatcher.targetoptions.items()},
            {name: type_key(kind) for name, kind in dispatcher.locals.items()},
        ]
    )


def _callee(dispatcher: Any, callers: tuple[Any, ...]) -> Any:
    """A caller converts to and from the types that the function was declared with."""
    if callers and _inherits(dispatcher, callers[-1].targetoptions):
        raise Unsure
    signatures = [*_declared.get(dispatcher, ()), None, *(() if dispatcher._can_compile else dispatcher.overloads)]
    return [function_key(dispatcher, callers), [kinds and [*map(type_key, kinds)] for kinds in signatures]]


@lru_cache(maxsize=1024)
def _reads(code: CodeType) -> frozenset[tuple[bool, str, tuple[str, ...]]]:
    """Each global (True) and enclosed variable that is read, with the attributes that are taken from it at once."""
    reads = set().union(*(_reads(constant) for constant in code.co_consts if isinstance(constant, CodeType)))
    latest: tuple[bool, str, tuple[str, ...]] | None = None
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if latest and operation in ("LOAD_ATTR", "LOAD_METHOD"):
            latest = (*latest[:2], (*latest[2], name))
        elif operation != "EXTENDED_ARG":
            reads.update([latest] if latest else ())
            latest = (operation == "LOAD_GLOBAL", name, ()) if operation in ("LOAD_GLOBAL", "LOAD_DEREF") else None
    return frozenset(reads)


def type_key(kind: Any) -> Any:
    """The type of an argument. Those of functions and jitclasses are named by their address, and so are refused."""
    if isinstance(kind, LEAF_TYPES):
        return str(kind)
    if isinstance(kind, types.Omitted):
        return ["omitted", _value(kind.value, ())]
    if isinstance(kind, types.BaseTuple):
        named = _class(kind.instance_class) if isinstance(kind, types.BaseNamedTuple) else None
        return ["tuple", named, *map(type_key, kind.types)]
    if isinstance(kind, types.DictType):
        return [str(kind), type_key(kind.key_type), type_key(kind.value_type)]
    if isinstance(kind, types.Array | types.List | types.ListType):
        return [str(kind), type_key(kind.dtype)]
    raise Unsure


def _code(code: CodeType) -> list[Any]:
    return [code_parts(code), [_code(c) if isinstance(c, CodeType) else _option(c) for c in code.co_consts]]


def _option(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return set(map(repr, value))
    if callable(value) or type(value).__repr__ is object.__repr__:
        raise Unsure
    return repr(value)


def _member(value: Any, attributes: tuple[str, ...], callers: tuple[Any, ...]) -> Any:
    """What `value.a.b` takes from a module. Any other value counts whole."""
    if not attributes or not isinstance(value, ModuleType):
        return _value(value, callers)
    name, rest = attributes[0], attributes[1:]
    if value.__name__.partition(".")[0] in LIBRARIES:
        member = getattr(value, name, None)
        if not isinstance(member, ModuleType | CPUDispatcher | int | float | complex | tuple | np.ndarray | np.generic):
            return [value.__name__, getattr(member, "__name__", None)]
    elif (member := vars(value).get(name, Unsure)) is Unsure:  # the module makes it up when asked
        raise Unsure
    return _member(member, rest, callers)


def _value(value: Any, callers: tuple[Any, ...]) -> Any:
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        layout = f"{type(value).__name__}{value.dtype}{value.shape}{value.strides}"
        return layout + hashlib.sha256(value.tobytes()).hexdigest()
    if type(value) in (type(None), bool, int, float, complex, str, bytes):
        return repr(value)
    if isinstance(value, tuple):
        return [_class(type(value)), *(_value(item, callers) for item in value)]
    if isinstance(value, CPUDispatcher):
        return _callee(value, callers)
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] not in LIBRARIES:
            raise Unsure  # it is passed on, so anything may be taken from it
        return value.__name__
    if isinstance(value, types.Type):
        return type_key(value)
    if isinstance(value, np.dtype):
        return repr(value)
    if isinstance(value, type) and issubclass(value, tuple | BaseException):
        return _class(value)
    if (name := _importable_name(value)).partition(".")[0] in LIBRARIES:
        return name
    raise Unsure


def _class(kind: type) -> list[Any]:
    defaults = {name: repr(value) for name, value in getattr(kind, "_field_defaults", {}).items()}
    return [_importable_name(kind), getattr(kind, "_fields", ()), defaults]


def _importable_name(value: Any) -> str:
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__name__", "")
    if module == "__main__" or getattr(sys.modules.get(module), name, None) is not value:
        raise Unsure
    return f"{module}.{name}"
