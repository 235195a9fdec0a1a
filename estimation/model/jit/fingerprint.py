"""What a user wrote to make one of numba's objects. numba is not imported here."""

import re
import sys
from typing import Any

from estimation.private_names import UnsupportedVersion, required

AGAINST_STALE_CODE = "to notice edits to compiled code"


def attribute_of(value: Any, name: str) -> Any:
    """One that this object of numba's has always had. To pass over it would hide an edit."""
    try:
        return getattr(value, name)
    except AttributeError:
        owner = getattr(value, "__name__", "") if isinstance(value, type(sys)) else type(value).__name__
        raise UnsupportedVersion("numba", f"{owner}.{name}", AGAINST_STALE_CODE) from None


def jitted_parts(value: Any) -> tuple[Any, list[Any]] | None:
    """What compiles a decorated function, and that function with the decorator's arguments."""
    compiler = getattr(value, "gufunc_builder", None) or getattr(value, "_dispatcher", value)
    if hasattr(compiler, "py_func"):
        is_generalised = type(compiler).__name__ == "GUFuncBuilder"
        # Unless the signatures were given, they are only those that it happens to have been called with.
        if compiler is value:
            is_frozen = hasattr(value, "recompile") and not attribute_of(value, "_can_compile")
            signatures = attribute_of(value, "nopython_signatures") if is_frozen else []
        else:
            signatures = value.types if attribute_of(value, "_frozen") else []
        layout = attribute_of(compiler, "signature") if is_generalised else getattr(compiler, "signature", None)
        types = attribute_of(compiler, "locals") if hasattr(value, "recompile") else getattr(compiler, "locals", None)
        options = [attribute_of(compiler, "targetoptions"), layout]
        return compiler, [compiler.py_func, options, type_names([signatures, types])]
    if hasattr(value, "_pyfunc"):  # a cfunc
        return None, [value._pyfunc, type_names(attribute_of(value, "_sig"))]
    if hasattr(value, "kernel_ir"):  # a stencil
        return None, [value.kernel_ir.func_id.func, value.options]
    if hasattr(value, "_defn"):  # an intrinsic
        return None, [value._defn]
    return None


def type_names(types: Any) -> str:
    """numba's types as text, without the addresses that some have in their names."""
    return re.sub(r"(#|0x)[0-9a-f]+", "", str(types))


def overloads_of(function: Any) -> list[Any]:
    """The functions that `@overload` has given to jitted code in this one's place."""
    known = overloads() if "numba" in sys.modules else ()
    return [t._overload_func for t in known if attribute_of(t, "key") is function]


def overloads() -> list[Any]:
    """numba's record of each `@overload`. It has many of its own, so to find none is to look in the wrong place."""
    known = required("numba.core.typing.templates:builtin_registry.functions", AGAINST_STALE_CODE)
    if found := [template for template in known if hasattr(template, "_overload_func")]:
        return found
    raise UnsupportedVersion("numba", "_overload_func", AGAINST_STALE_CODE)


def is_jitclass(value: type) -> bool:
    return hasattr(value, "class_type") or type(value).__module__.startswith("numba.experimental.jitclass")
