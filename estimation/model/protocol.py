"""All that differs between kinds of model. Other code asks `source.model`, and never which kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from estimation.model.evaluation import Limits, Setup
from estimation.model.loader import LoadedModel, cache_for
from estimation.model.source import ModelSource

LARGEST_READ = 2**22  # bytes of a file that is searched for a word

TimeLimit = Callable[[float | None], AbstractContextManager[None]]  # ends the worker if the block takes more seconds


class Runner(ABC):
    """A model that has been started on a worker, with whatever it keeps from call to call."""

    loaded: LoadedModel  # calls are made inside its `active()`

    @abstractmethod
    def call(self, setup: Setup, params: dict[str, Any]) -> Any:
        """What the model returns, as it returns it."""

    def call_with_state(self, setup: Setup, params: dict[str, Any], state: dict[str, Any]) -> Any:
        """The same, for a model that `takes_state`. It changes that dict in place. Any other leaves it empty."""
        return self.call(setup, params)

    @abstractmethod
    def reset(self) -> None:
        """Let go of what earlier calls left behind. The next call, if there is one, starts afresh."""


class Model(ABC):
    """One kind of model, for one source. It holds nothing else, and making one loads nothing."""

    # Then its imports and the files that it opens can be seen, and a time limit can only end the whole worker.
    runs_in_worker: ClassVar[bool]
    # Then only a new worker is sure to give a call that no earlier one has touched.
    has_memory: ClassVar[bool]
    # An object in its user's Python. It has no file to be loaded from, so it is pickled for the workers.
    is_live: ClassVar[bool] = False

    def __init__(self, source: ModelSource) -> None:
        self.source = source

    @property
    @abstractmethod
    def label(self) -> str:
        """What messages call it."""

    @property
    def default_name(self) -> str:
        """For a run whose spec has no name and no file."""
        return self.source.module or "model"

    def entry_digests(self) -> dict[str, str]:
        """What the moments depend on besides the source's files."""
        return {"entry point": self.label}

    def examined(self) -> ModelSource:
        """The source with what loading it shows: the other files that it reads, and the options that it takes."""
        return self.source

    def required_options(self) -> list[str]:
        return []

    def takes_seed(self) -> bool:
        """False only if it is sure not to be told the seed."""
        return True

    def takes_state(self) -> bool:
        """Whether it can be given a warm start."""
        return False

    def may_mention(self, word: str) -> bool:
        """False if its files are all small, and none has this word."""
        files = self.source.files.values()
        return not files or any(
            path.stat().st_size > LARGEST_READ or word.encode() in path.read_bytes() for path in files
        )

    @property
    def may_return_rows(self) -> bool:
        """False only if it is sure not to. A spec that needs them is then refused before the first call."""
        return False

    def load(self, scratch: Path | None = None) -> LoadedModel:
        return LoadedModel(cache_for(self.source, scratch))

    @abstractmethod
    def start(self, limits: Limits, time_limit: TimeLimit, scratch: Path | None) -> Runner:
        """Make it ready for calls. `time_limit` is for one that runs in the worker; others keep their own time."""

    @property
    def own_files(self) -> list[Path]:
        """The files that a run keeps a copy of."""
        return list(self.source.files.values())

    @property
    def own_folders(self) -> list[Path]:
        """The folders that such a copy must have a place for."""
        return [self.source.workdir, *(file.parent for file in self.own_files)]

    @abstractmethod
    def written(self, locate: Callable[[Path], str]) -> Any:
        """As a spec names it, which `find_model` reads. `locate` gives a file's path from that spec."""

    def by_path(self) -> ModelSource:
        """The source in a form that needs no search path, so that a copy of its own files is what runs."""
        return self.source

    def moved(self, move: Callable[[Path], Path]) -> ModelSource:
        """The source of a copy, which has each file and folder at `move(path)`."""
        source = self.source
        return replace(
            source,
            workdir=move(source.workdir),
            path=source.path and move(source.path),
            root=source.root and move(source.root),
            files={name: move(path) for name, path in source.files.items()},
        )
