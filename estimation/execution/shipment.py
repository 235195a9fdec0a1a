"""Sends a model to workers. A worker runs exactly the code that the run began with, shared file system or not."""

import io
import os
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cloudpickle

from estimation.errors import InputError, RunError
from estimation.model.fingerprint import file_digest, is_library, reached
from estimation.model.source import ModelSource

LARGEST_SHIPPED = 50 * 2**20  # bytes for one file; a larger one must be on the workers' file system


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
    source: ModelSource  # without its live function
    digests: dict[str, str]
    contents: dict[str, bytes]
    function: bytes = b""
    import_path: tuple[str, ...] = ()
    packed: float = field(default_factory=time.time)

    @classmethod
    def pack(cls, source: ModelSource) -> "Shipment":
        small = {name: path for name, path in source.files.items() if path.stat().st_size <= LARGEST_SHIPPED}
        contents = {name: path.read_bytes() for name, path in small.items()}
        if not source.is_live:
            return cls(source, source.digests, contents)
        path = tuple(os.path.abspath(folder) for folder in sys.path if not is_library(folder or "."))
        return cls(
            replace(source, function=None), source.digests, contents, pickled(source.function, source.label), path
        )

    def unpack(self, scratch: Path) -> ModelSource:
        source = self.source
        if not (source.workdir.is_dir() and all(self._is_intact(name) for name in source.files)):
            source = self._copied_to(scratch)
        if not source.is_live:
            return source
        sys.path[:0] = [folder for folder in self.import_path if folder not in sys.path]
        with ExitStack() as stack:
            if b"numba" in self.function:  # a function with a signature is compiled as it arrives
                from estimation.model.jit.cache import caching_all

                stack.enter_context(caching_all())
            return replace(source, function=cloudpickle.loads(self.function))

    def _is_intact(self, name: str) -> bool:
        path = self.source.files[name]
        if name in self.source.named and path.is_file() and path.stat().st_mtime > self.packed:
            return True  # the model's log, most likely; the run's end reports it if it is changed data
        return path.is_file() and file_digest(path) == self.digests[f"file {name}"]

    def _copied_to(self, scratch: Path) -> ModelSource:
        source = self.source

        def moved(path: Path) -> Path:
            return scratch / path.relative_to(path.anchor)

        for name, path in source.files.items():
            if moved(path).exists():  # another of the run's models has it too
                continue
            moved(path).parent.mkdir(parents=True, exist_ok=True)
            if name in self.contents:
                moved(path).write_bytes(self.contents[name])
                moved(path).chmod(0o700)
            elif self._is_intact(name):
                moved(path).symlink_to(path)
            else:
                raise RunError(f"{path} is missing or changed on {os.uname().nodename}, and is too large to send.")
        moved(source.workdir).mkdir(parents=True, exist_ok=True)
        for entry in source.workdir.glob("*"):  # data that we do not know of stays in reach, if it is there at all
            if not os.path.lexists(moved(entry)):
                moved(entry).symlink_to(entry)
        if isinstance(source, FrozenSource):
            source = replace(source, copy=moved(source.copy))
        return source.model.moved(moved)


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
