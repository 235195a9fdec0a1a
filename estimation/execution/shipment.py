"""Sends a model to workers. A worker runs exactly the code that the run began with, shared file system or not."""

import io
import os
import sys
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle

from estimation.errors import InputError
from estimation.model.fingerprint import is_library, reached
from estimation.model.snapshot import Snapshot, inside
from estimation.model.source import ModelSource


@dataclass(frozen=True, eq=False)
class FrozenSource(ModelSource):
    """A model that runs from a run's own copy, which may later be on another machine."""

    copy: Path = Path()

    def lasting(self, path: str) -> str:
        """A path from the model's folder, made absolute if its file does not travel with the copy."""
        file = Path(os.path.normpath(self.workdir / path))
        return path if file.is_relative_to(self.copy) else str(file)


@dataclass(frozen=True)
class Shipment:
    snapshot: Snapshot  # of the source without its live function
    function: bytes = b""
    import_path: tuple[str, ...] = ()

    @classmethod
    def pack(cls, source: ModelSource) -> "Shipment":
        snapshot = Snapshot.of(source)
        if not source.is_live:
            return cls(snapshot)
        path = tuple(os.path.abspath(folder) for folder in sys.path if not is_library(folder or "."))
        return cls(
            replace(snapshot, source=replace(source, function=None)), pickled(source.function, source.label), path
        )

    def unpack(self, scratch: Path) -> ModelSource:
        source = self.snapshot.restored(scratch)
        if isinstance(source, FrozenSource) and source is not self.snapshot.source:
            source = replace(source, copy=inside(scratch, source.copy))
        if not source.is_live:
            return source
        sys.path[:0] = [folder for folder in self.import_path if folder not in sys.path]
        with ExitStack() as stack:
            if b"numba" in self.function:  # a function with a signature is compiled as it arrives
                from estimation.model.jit.cache import caching_all

                stack.enter_context(caching_all())
            return replace(source, function=cloudpickle.loads(self.function))


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and hasattr(value, "class_type"):  # numba cannot pickle a jitclass, so remake it
            return _jitclass, (value.__bases__[0], list(value.class_type.struct.items()))
        return super().reducer_override(value)


def _jitclass(written: type, fields: list[Any]) -> Any:
    from numba.experimental import jitclass

    return jitclass(written, fields)


def pickled(value: object, label: str) -> bytes:
    """The user's own modules go by value, so workers see them as they are in memory and not as they are on disk."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        m for m in reached(value)[0] if m.__name__ not in registered and str(getattr(m, "__file__", "")).endswith(".py")
    ]
    stream = io.BytesIO()
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        _Pickler(stream).dump(value)
    except Exception as error:
        raise InputError(
            f"{label} cannot be sent to the workers: {error}. Make open files, connections and instances of a jitclass "
            "inside the model; or name the model by its file, as in 'model.py:moments'; or use workers=0."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return stream.getvalue()
