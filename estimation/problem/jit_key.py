"""Describes all that numba would compile into a function, so that equal descriptions mean equal machine code.

numba freezes the globals that a function reads, and links in the functions that it calls. Only what is known to be
captured whole is described. Anything else raises `Unsure`, and is then compiled afresh in each process.
"""

import hashlib
import sys
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba.core import compiler, targetconfig
from numba.core.registry import CPUDispatcher

from estimation.problem.fingerprint import digest, global_names

types: Any = numba.types  # its stubs lack most of the classes

LIBRARIES = {"builtins", "cmath", "math", "numba", "numpy", "operator", "random"}  # told apart by their versions
LEAF_TYPES = (
    *(types.Number, types.Boolean, types.NoneType, types.UnicodeType, types.Record),
    *(types.IntegerLiteral, types.StringLiteral, types.NumPyRandomGeneratorType),
)

INHERITED = "compiled with a caller's options"

_compiled_as: "WeakKeyDictionary[Any, str]" = WeakKeyDictionary()  # each function's description when first compiled


class Unsure(Exception):
    """The compiled code may depend on something that cannot be described, or would not load in another process."""


def function_key(dispatcher: Any, callers: tuple[Any, ...] = ()) -> str:
    function = dispatcher.py_func
    names = global_names(function.__code__)
    if dispatcher in callers or names & {"objmode", "NUMBA_NUM_THREADS"}:  # numba cannot load recursive code
        raise Unsure
    if dispatcher._compiler.pipeline_class is not compiler.Compiler:
        raise Unsure
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # not assigned yet
        raise Unsure from None
    read = {name: function.__globals__[name] for name in names & set(function.__globals__)}
    callers = (*callers, dispatcher)
    key = digest(
        [
            function.__module__,
            function.__qualname__,
            _code(function.__code__),
            [_value(value, names, callers) for value in (*cells, *(function.__defaults__ or ()))],
            {name: _value(value, names, callers) for name, value in read.items()},
            {name: sorted(v) if isinstance(v, set) else repr(v) for name, v in dispatcher.targetoptions.items()},
            {name: type_key(kind) for name, kind in dispatcher.locals.items()},
        ]
    )
    if _compiled_as.get(dispatcher, None if dispatcher.overloads else key) != key:
        raise Unsure  # it was compiled unseen, or with globals that have changed since
    return key


def note_compiling(dispatcher: Any) -> None:
    """Call it before each compilation. A function without `fastmath` inherits that of the caller being compiled."""
    caller = targetconfig.ConfigStack.top_or_none()
    if caller is not None and caller.fastmath and "fastmath" not in dispatcher.targetoptions:
        _compiled_as[dispatcher] = INHERITED
    elif not dispatcher.overloads:
        _compiled_as.pop(dispatcher, None)
        with suppress(Exception):  # Unsure, or a global so odd that looking at it fails
            _compiled_as[dispatcher] = function_key(dispatcher)


def type_key(kind: Any) -> Any:
    """The type of an argument. Those of functions and jitclasses are named by their address, and so are refused."""
    if isinstance(kind, LEAF_TYPES):
        return str(kind)
    if isinstance(kind, types.Omitted):
        return ["omitted", _value(kind.value, set(), ())]
    if isinstance(kind, types.BaseTuple):
        named = _class(kind.instance_class) if isinstance(kind, types.BaseNamedTuple) else None
        return ["tuple", named, *map(type_key, kind.types)]
    if isinstance(kind, types.DictType):
        return [str(kind), type_key(kind.key_type), type_key(kind.value_type)]
    if isinstance(kind, types.Array | types.List | types.ListType):
        return [str(kind), type_key(kind.dtype)]
    raise Unsure


def _code(code: CodeType) -> list[Any]:
    constants = [_code(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    return [code.co_code, constants, code.co_names, code.co_varnames, code.co_freevars, code.co_exceptiontable]


def _value(value: Any, names: set[str], callers: tuple[Any, ...]) -> Any:
    """`names` are all that the function mentions, and so all that it can take from a module."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        layout = f"{type(value).__name__}{value.dtype}{value.shape}{value.strides}"
        return layout + hashlib.sha256(value.tobytes()).hexdigest()
    if type(value) in (type(None), bool, int, float, complex, str, bytes):
        return repr(value)
    if isinstance(value, tuple):
        return [_class(type(value)), *(_value(item, names, callers) for item in value)]
    if isinstance(value, CPUDispatcher):
        return function_key(value, callers)
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in LIBRARIES:
            return value.__name__
        members = {name: vars(value)[name] for name in names & set(vars(value))}
        if not members or value in callers:
            raise Unsure
        return {name: _value(member, names, (*callers, value)) for name, member in members.items()}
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
