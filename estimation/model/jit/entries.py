"""Keeps the machine code of jitted functions that have no `cache=True`, so that a second run compiles nothing.

An entry is one file, named by all that went into it and put in place by a rename. So it is never stale or half written.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize, sigutils

from estimation.model.cache_folder import cache_root, prune
from estimation.model.fingerprint import digest
from estimation.model.jit.faults import passing_over_faults
from estimation.model.jit.key import Unsure, function_key, is_extended, type_key

HARMLESS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")  # settings that do not reach the machine code
PRUNE_EVERY = 100  # entries saved

_saved = count()


class Entries(caching.NullCache):
    """What a dispatcher asks of its cache: it loads, and after a miss compiles and saves."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._paths: dict[Any, Path] = {}

    def load_overload(self, signature: Any, context: Any) -> Any:
        with passing_over_faults():  # unsure, absent or damaged: the cache only saves time
            context.refresh()
            arguments, returned = sigutils.normalize_signature(signature)
            kinds = [*map(type_key, arguments), None if returned is None else type_key(returned)]
            key = digest([function_key(self._dispatcher), kinds, _compiler(context)])
            self._paths[signature] = path = cache_root().absolute() / "functions" / key[:32]
            stored = path.read_bytes()
            if stored != _sealed(data := stored[32:]):  # damaged machine code would load, and run
                return None
            loaded = compiler.CompileResult._rebuild(context, *pickle.loads(data))
            with suppress(OSError):
                path.touch()
            return loaded if tuple(loaded.signature.args) == tuple(arguments) else None
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with passing_over_faults():
            path = self._paths.get(signature)
            if path is None or compiled.objectmode or compiled.lifted or compiled.library.has_dynamic_globals:
                return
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
