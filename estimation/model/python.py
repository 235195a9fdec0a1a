"""Models in Python: a function or a class, from a file, from an installed module or from its user's own process."""

import copy
import os
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from estimation.model.evaluation import Limits, Setup
from estimation.model.fingerprint import is_library, named_digests
from estimation.model.loader import (
    LoadedModel,
    Signature,
    check_numba,
    drop_stale_compilations,
    imported,
    with_files_read,
)
from estimation.model.protocol import Model, Runner, TimeLimit
from estimation.model.rows import Rows
from estimation.model.source import LIVE, ModelSource, find_model

SPARE_INSTANCES = 8  # of a class, for other options and seeds than the run's own; each may hold much data
JAX_PREALLOCATES = "XLA_PYTHON_CLIENT_PREALLOCATE"


class PythonModel(Model):
    runs_in_worker = has_memory = True

    def examined(self) -> ModelSource:
        with _sparing_gpu_memory():
            source, loaded = with_files_read(self.source)
        return replace(source, keywords=Signature(loaded.function(source)).options)

    def required_options(self) -> list[str]:
        return Signature(self.load().function(self.source)).required

    def takes_seed(self) -> bool:
        return Signature(self.load().function(self.source)).takes_seed

    def takes_state(self) -> bool:
        return Signature(self.load().function(self.source)).takes_state

    @property
    def may_return_rows(self) -> bool:
        """If its own code names them, or an installed library that it has loaded knows of this package."""
        if self.may_mention("Rows"):
            return True
        loaded = (
            getattr(module, "__dict__", {})
            for name, module in list(sys.modules.items())
            if not name.startswith("estimation")
        )
        users = (
            each for each in loaded if each.get("estimation") is sys.modules["estimation"] or each.get("Rows") is Rows
        )
        return any(is_library(Path(each["__file__"])) for each in users if each.get("__file__"))

    def start(self, limits: Limits, time_limit: TimeLimit, scratch: Path | None) -> Runner:
        loaded = self.load(scratch)
        return PythonRunner(loaded, loaded.function(self.source), limits, time_limit)


class PythonFile(PythonModel):
    """A file or a package, named by its path."""

    @property
    def label(self) -> str:
        source = self.source
        return f"{source.path.name if source.path else source.module}:{source.attribute}"

    def load(self, scratch: Path | None = None) -> LoadedModel:
        return imported(self.source, scratch, is_by_path=True)

    @property
    def own_folders(self) -> list[Path]:
        assert self.source.root is not None
        return [*super().own_folders, self.source.root]  # a package keeps its name

    def written(self, locate: Callable[[Path], str]) -> str:
        assert self.source.path is not None
        return f"{locate(self.source.path)}:{self.source.attribute}"


class InstalledModule(PythonModel):
    """A module that is found on Python's path: a library's, or the user's own."""

    @property
    def label(self) -> str:
        return f"{self.source.module}:{self.source.attribute}"

    def load(self, scratch: Path | None = None) -> LoadedModel:
        return imported(self.source, scratch, is_by_path=False)

    @property
    def own_files(self) -> list[Path]:
        return [path for path in super().own_files if not is_library(path)]

    def written(self, locate: Callable[[Path], str]) -> str:
        return self.label

    def by_path(self) -> ModelSource:
        source = self.source
        if source.root is None or is_library(source.root):
            return source
        stem = source.root.joinpath(*source.module.split("."))
        found = find_model(f"{stem}{'' if stem.is_dir() else '.py'}:{source.attribute}", source.root, source.workdir)
        return replace(found.including(source.files), keywords=source.keywords)

    def moved(self, move: Callable[[Path], Path]) -> ModelSource:
        source = super().moved(move)
        return replace(source, kind="file") if "." in source.module else source


class LiveObject(PythonModel):
    """A function or class that was passed from Python. Its user imported it, with numba's own cache."""

    is_live = True

    @property
    def label(self) -> str:
        function = self.source.function
        return str(getattr(function, "__name__", type(function).__name__))

    @property
    def default_name(self) -> str:
        return self.label.strip("<>")

    def may_mention(self, word: str) -> bool:
        return True

    def entry_digests(self) -> dict[str, str]:
        return named_digests(self.source.function)

    def examined(self) -> ModelSource:
        check_numba()
        drop_stale_compilations(self.source.function)
        return super().examined()

    def load(self, scratch: Path | None = None) -> LoadedModel:
        return LoadedModel(cache=None)

    def written(self, locate: Callable[[Path], str]) -> str:
        return f"{LIVE} {self.label}"


class PythonRunner(Runner):
    """A function gets the options and the seed at each call. A class gets them once, and its instance is kept."""

    def __init__(self, loaded: LoadedModel, function: Any, limits: Limits, time_limit: TimeLimit) -> None:
        self.loaded = loaded
        self._function, self._signature = function, Signature(function)
        self._limits, self._time_limit = limits, time_limit
        self._instances: OrderedDict[str, Callable[..., Any]] = OrderedDict()

    def call(self, setup: Setup, params: dict[str, Any]) -> Any:
        return self._call(setup, params, {"state": {}} if self._signature.needs_state else {})

    def call_with_state(self, setup: Setup, params: dict[str, Any], state: dict[str, Any]) -> Any:
        return self._call(setup, params, {"state": state} if self._signature.takes_state else {})

    def _call(self, setup: Setup, params: dict[str, Any], given: dict[str, Any]) -> Any:
        """Without warm starts, an option may have the name `state`."""
        if self._signature.is_class:
            function, keywords = self._instance(setup.cold), {}
        else:
            function, keywords = self._function, self._keywords(setup)
        with self._time_limit(self._limits.timeout):
            return function(params, **(given | keywords))

    def reset(self) -> None:
        """A class is built again, but a module or a closure stays as it is."""
        self._instances.clear()

    def _keywords(self, setup: Setup) -> dict[str, Any]:
        """Options are copied, so a model may write to its arrays and the next call still gets clean ones."""
        keywords = {name: _writable_copy(value) for name, value in setup.options.items()}
        return keywords | {"seed": setup.seed} if self._signature.takes_seed else keywords

    def _instance(self, setup: Setup) -> Callable[..., Any]:
        if setup.key not in self._instances:
            if len(self._instances) >= self._limits.replications + SPARE_INSTANCES:
                self._instances.popitem(last=False)
            self._instances[setup.key] = self._function(**self._keywords(setup))
        self._instances.move_to_end(setup.key)
        return self._instances[setup.key]


@contextmanager
def _sparing_gpu_memory() -> Iterator[None]:
    """JAX would take three quarters of a GPU's memory for a driver that only imports the model."""
    if JAX_PREALLOCATES in os.environ:
        yield
        return
    os.environ[JAX_PREALLOCATES] = "false"
    try:
        yield
    finally:
        os.environ.pop(JAX_PREALLOCATES, None)


def _writable_copy(value: Any) -> Any:
    try:
        return value if isinstance(value, int | float | str) or callable(value) else copy.deepcopy(value)
    except TypeError:  # such as an open file, which only a run in this process can be given
        return value
