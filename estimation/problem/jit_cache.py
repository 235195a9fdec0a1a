"""Keeps the machine code of jitted functions that have no `cache=True`, so that a second run compiles nothing.

An entry is one file, named by all that went into it and put in place by a rename. So it is never stale or half written.
"""

import os
import pickle
import secrets
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import bytecode, caching, compiler, registry, serialize, sigutils
from numba.core.typing import templates

from estimation.problem.fingerprint import digest, is_users_module
from estimation.problem.jit_key import LIBRARIES, Unsure, function_key, note_compiling, type_key
from estimation.problem.numba_cache import UNUSED_SECONDS, cache_root

HARMLESS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")  # settings that do not reach the machine code

_blocks: list[None] = []  # one for each open `caching_all` block


@contextmanager
def caching_all() -> Iterator[None]:
    """Functions that are compiled in this block are looked up first, and stored afterwards."""
    _install()
    _blocks.append(None)
    try:
        yield
    finally:
        _blocks.pop()


@cache
def _install() -> None:
    # numba tells functions of one name apart by a counter that starts at 1 in every process. Loaded code would then
    # clash with a new version of itself, and the older would be called.
    bytecode.FunctionIdentity._unique_ids = count(secrets.randbits(48))
    registry.CPUDispatcher.compile = _with_cache(registry.CPUDispatcher.compile)


def _with_cache(compile_: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def compile_cached(dispatcher: Any, signature: Any) -> Any:
        own = dispatcher._cache
        # numba's own library is compiled this way too. It is linked into its callers, and so is stored with them.
        if not _blocks or (dispatcher.py_func.__module__ or "").startswith("numba."):
            return compile_(dispatcher, signature)
        note_compiling(dispatcher)
        if type(own) is not caching.NullCache:
            return compile_(dispatcher, signature)
        dispatcher._cache = _Entries(dispatcher)
        try:
            return compile_(dispatcher, signature)
        finally:
            dispatcher._cache = own

    return compile_cached


class _Entries(caching.NullCache):
    """What a dispatcher asks of its cache: it loads, and after a miss compiles and saves."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._paths: dict[Any, Path] = {}

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        arguments, returned = sigutils.normalize_signature(signature)
        try:
            kinds = [*map(type_key, arguments), returned and type_key(returned)]
            key = digest([function_key(self._dispatcher), kinds, _compiler(context)])
            self._paths[signature] = path = cache_root().absolute() / "functions" / key[:32]
            loaded = compiler.CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
        except Exception:  # unsure, absent or damaged: the cache only saves time
            return None
        with suppress(OSError):
            path.touch()
        return loaded if tuple(loaded.signature.args) == tuple(arguments) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path = self._paths.get(signature)
        if path is None or compiled.objectmode or compiled.lifted or compiled.library.has_dynamic_globals:
            return
        with suppress(Exception):
            data = serialize.dumps(compiled._reduce())
            path.parent.mkdir(parents=True, exist_ok=True)
            _prune(path.parent)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(data)
            os.replace(file.name, path)


def _compiler(context: Any) -> list[Any]:
    """The versions, the CPU and the settings. A user's own overload could change what a library function means."""
    for template in templates.builtin_registry.functions:
        written_in = getattr(getattr(template, "_overload_func", None), "__module__", None) or "numba."
        if not written_in.startswith("numba.") and is_users_module(written_in):
            library = getattr(template.key, "__module__", None) or "numpy"
            if library.partition(".")[0] in LIBRARIES:
                raise Unsure
    settings = {name: value for name, value in os.environ.items() if name.startswith("NUMBA_") and name not in HARMLESS}
    versions = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
    return [versions, context.codegen().magic_tuple(), settings, numba.config.BOUNDSCHECK]


@cache
def _prune(folder: Path) -> None:
    for entry in folder.iterdir():
        with suppress(OSError):
            if entry.stat().st_mtime < time.time() - UNUSED_SECONDS:
                entry.unlink()
