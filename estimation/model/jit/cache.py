"""Hooks into numba's compiling. Its own cache, for `cache=True`, gets a fuller key; other functions get our cache."""

import copy
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary, ref

from estimation.model.fingerprint import digest
from estimation.model.jit import faults as jit_faults
from estimation.model.jit.faults import SLOWER, passing_over_faults
from estimation.model.jit.fingerprint import AGAINST_STALE_CODE, overloads
from estimation.private_names import are_there, find, required, warn_once

CACHE, IDENTITY = "numba.core.caching:Cache", "numba.core.bytecode:FunctionIdentity"
DISPATCHER, PARALLEL = "numba.core.registry:CPUDispatcher", "numba.core.cpu_options:ParallelOptions"
NULL_CACHE = "numba.core.caching:NullCache"
HOOKS = (f"{DISPATCHER}.compile", f"{NULL_CACHE}.load_overload", f"{NULL_CACHE}.save_overload", PARALLEL)

_blocks: list[None] = []  # one for each open `caching_all` block
_owners: "WeakKeyDictionary[Any, ref[Any]]" = WeakKeyDictionary()  # the dispatcher of each of numba's own caches


@contextmanager
def caching_all() -> Iterator[None]:
    """Functions that are compiled in this block are looked up first, and stored afterwards."""
    install()
    _blocks.append(None)
    try:
        yield
    finally:
        _blocks.pop()


@cache
def install() -> None:
    """Raises UnsupportedVersion, and changes nothing, if numba cannot be kept from running stale code."""
    index_key = required(f"{CACHE}._index_key", AGAINST_STALE_CODE)
    required(f"{IDENTITY}._unique_ids", AGAINST_STALE_CODE)
    required("numba:config.CACHE_DIR", AGAINST_STALE_CODE)
    overloads()
    _renumber()
    os.register_at_fork(after_in_child=_renumber)
    find(CACHE)._index_key = _with_globals(index_key)
    if options := find(PARALLEL):
        # numba empties the dict in `parallel={...}` as it reads it. Options would then depend on what was compiled.
        read = options.__init__
        options.__init__ = lambda self, value: read(self, copy.copy(value))
    if are_there(HOOKS, SLOWER):
        try:
            find(DISPATCHER).compile = _with_cache(find(DISPATCHER).compile)
        except (ImportError, AttributeError) as error:
            jit_faults.give_up(getattr(error, "name_from", None) or error.name or "numba.core")


def _renumber() -> None:
    # numba tells functions of one name apart by a counter that starts at 1 in every process. Loaded code would then
    # clash with a new version of itself, and the older would be called.
    find(IDENTITY)._unique_ids = count(secrets.randbits(48))


def _is_numbas(function: Any) -> bool:
    return str(function.__module__).startswith("numba.")


def _with_globals(index_key: Callable[..., Any]) -> Callable[..., Any]:
    """numba's key leaves out globals, which can differ while no file does: they may come from the environment."""

    def fuller_key(own: Any, *arguments: Any) -> Any:
        key = index_key(own, *arguments)
        function = getattr(own, "_py_func", None)
        if not _blocks or (function is not None and _is_numbas(function)):
            return key
        if function is None:
            warn_once("numba", "Cache._py_func", "functions with `cache=True` are compiled again in every run")
            return (*key, secrets.token_hex(16))
        dispatcher = _owners[own]() if own in _owners else None
        if dispatcher is not None and not jit_faults.missing:
            from estimation.model.jit.key import function_key

            with passing_over_faults():
                return (*key, function_key(dispatcher))
        # The fingerprint takes in more than is compiled, but leaves out nothing that it reads.
        with suppress(Exception):
            return (*key, digest(dispatcher or function))
        return (*key, secrets.token_hex(16))

    return fuller_key


def _with_cache(compile_: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    from estimation.model.jit.entries import Entries
    from estimation.model.jit.key import note_compiling

    own_cache, no_cache = find(CACHE), find(NULL_CACHE)

    def is_for_our_cache(dispatcher: Any, signature: Any) -> bool:
        # numba's own library is compiled this way too. It is linked into its callers, and so is stored with them.
        if jit_faults.missing or _is_numbas(dispatcher.py_func):
            return False
        try:
            own = dispatcher._cache
            # Outside a block, numba's own cache may hand back code that no description fits.
            note_compiling(dispatcher, signature, bool(_blocks))
        except AttributeError as error:  # from here on, no description can be trusted
            jit_faults.give_up(error.name or "numba.core")
            return False
        if isinstance(own, own_cache):
            _owners[own] = ref(dispatcher)
        return bool(_blocks) and type(own) is no_cache and not jit_faults.missing

    def compile_cached(dispatcher: Any, signature: Any) -> Any:
        if not is_for_our_cache(dispatcher, signature):
            return compile_(dispatcher, signature)
        own, dispatcher._cache = dispatcher._cache, Entries(dispatcher)
        try:
            return compile_(dispatcher, signature)
        finally:
            dispatcher._cache = own

    return compile_cached
