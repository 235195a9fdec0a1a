"""Keeps the machine code of jitted functions that have no `cache=True`, so that a second run compiles nothing.

An entry is one file, named by all that went into it and put in place by a rename. So it is never stale or half written.
Functions with `cache=True` stay in numba's own cache, whose key is extended here.
"""

import copy
import hashlib
import os
import pickle
import secrets
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, ref

import llvmlite
import numba
import numpy as np
from numba.core import bytecode, caching, compiler, cpu_options, registry, serialize, sigutils

from estimation.problem.cache_folder import cache_root, prune
from estimation.problem.fingerprint import digest
from estimation.problem.jit_key import Unsure, function_key, is_extended, note_compiling, type_key

HARMLESS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")  # settings that do not reach the machine code
PRUNE_EVERY = 100  # entries saved

_blocks: list[None] = []  # one for each open `caching_all` block
_owners: "WeakKeyDictionary[Any, ref[Any]]" = WeakKeyDictionary()  # the dispatcher of each of numba's own caches
_saved = count()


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
    _renumber()
    os.register_at_fork(after_in_child=_renumber)
    registry.CPUDispatcher.compile = _with_cache(registry.CPUDispatcher.compile)
    caching.Cache._index_key = _with_globals(caching.Cache._index_key)
    # numba empties the dict in `parallel={...}` as it reads it. Options would then depend on what had been compiled.
    read = cpu_options.ParallelOptions.__init__
    cpu_options.ParallelOptions.__init__ = lambda self, value: read(self, copy.copy(value))


def _renumber() -> None:
    # numba tells functions of one name apart by a counter that starts at 1 in every process. Loaded code would then
    # clash with a new version of itself, and the older would be called.
    bytecode.FunctionIdentity._unique_ids = count(secrets.randbits(48))


def _is_numbas(function: Any) -> bool:
    return str(function.__module__).startswith("numba.")


def _with_globals(index_key: Callable[[Any, Any, Any], Any]) -> Callable[[Any, Any, Any], Any]:
    """numba's key leaves out globals, which can differ while no file does: they may come from the environment."""

    def fuller_key(own: Any, signature: Any, codegen: Any) -> Any:
        key = index_key(own, signature, codegen)
        if not _blocks or _is_numbas(own._py_func):
            return key
        dispatcher = _owners[own]() if own in _owners else None
        with suppress(Exception):
            if dispatcher is not None:
                return (*key, function_key(dispatcher))
        # The fingerprint takes in more than is compiled, but leaves out nothing that it reads.
        with suppress(Exception):
            return (*key, digest(dispatcher or own._py_func))
        return (*key, secrets.token_hex(16))

    return fuller_key


def _with_cache(compile_: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def compile_cached(dispatcher: Any, signature: Any) -> Any:
        own = dispatcher._cache
        # numba's own library is compiled this way too. It is linked into its callers, and so is stored with them.
        if _is_numbas(dispatcher.py_func):
            return compile_(dispatcher, signature)
        # Outside a block, numba's own cache may hand back code that no description fits.
        note_compiling(dispatcher, signature, bool(_blocks))
        if isinstance(own, caching.Cache):
            _owners[own] = ref(dispatcher)
        if not _blocks or type(own) is not caching.NullCache:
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
            kinds = [*map(type_key, arguments), None if returned is None else type_key(returned)]
            key = digest([function_key(self._dispatcher), kinds, _compiler(context)])
            self._paths[signature] = path = cache_root().absolute() / "functions" / key[:32]
            stored = path.read_bytes()
            if stored != _sealed(data := stored[32:]):  # damaged machine code would load, and run
                return None
            loaded = compiler.CompileResult._rebuild(context, *pickle.loads(data))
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
            if next(_saved) % PRUNE_EVERY == 0:
                prune(path.parent)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(_sealed(data))
            os.replace(file.name, path)


def _sealed(data: bytes) -> bytes:
    return hashlib.sha256(data).digest() + data


def _compiler(context: Any) -> list[Any]:
    """The versions, the CPU and the settings."""
    if is_extended():
        raise Unsure
    settings = {name: value for name, value in os.environ.items() if name.startswith("NUMBA_") and name not in HARMLESS}
    versions = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
    return [versions, context.codegen().magic_tuple(), settings, numba.config.BOUNDSCHECK]
