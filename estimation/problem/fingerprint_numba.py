"""What a user wrote to make one of numba's objects. numba is not imported here."""

import re
import sys
from typing import Any


def jitted_parts(value: Any) -> tuple[Any, list[Any]] | None:
    """What compiles a decorated function, and that function with the decorator's arguments."""
    compiler = getattr(value, "gufunc_builder", None) or getattr(value, "_dispatcher", value)
    if hasattr(compiler, "py_func"):
        # Unless the signatures were given, they are only those that it happens to have been called with.
        if compiler is value:
            signatures = [] if getattr(value, "_can_compile", True) else value.nopython_signatures
        else:
            signatures = value.types if getattr(value, "_frozen", False) else []
        options = [getattr(compiler, name, None) for name in ("targetoptions", "signature")]
        return compiler, [compiler.py_func, options, type_names([signatures, getattr(compiler, "locals", None)])]
    if hasattr(value, "_pyfunc"):  # a cfunc
        return None, [value._pyfunc, type_names(value._sig)]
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
    templates = sys.modules.get("numba.core.typing.templates")
    known = templates.builtin_registry.functions if templates else ()
    return [t._overload_func for t in known if getattr(t, "key", None) is function and hasattr(t, "_overload_func")]
