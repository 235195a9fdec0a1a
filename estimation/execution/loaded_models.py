"""A worker's loaded models, and the loop that evaluates a batch with them."""

import math
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from estimation.errors import InputError, RunError
from estimation.execution.calls import ModelCaller, failure
from estimation.execution.imports import imported_versions
from estimation.execution.output_calls import OutputsCaller
from estimation.execution.states import States
from estimation.execution.stopping import check_stop
from estimation.execution.watchdog import Watchdog
from estimation.model.evaluation import Evaluation, Limits, Point, Setup
from estimation.model.file_watch import OUTPUT, inputs_among, watching
from estimation.model.fingerprint import file_digest
from estimation.model.outputs import is_outputs
from estimation.model.source import ModelSource, named_paths

LONGEST_BATCH = 0.3  # seconds; what is left then goes back to the queue, so a slow point holds up no others
COMPILED_IF_OVER = 0.02  # seconds; after a batch this slow, look for newly compiled code to share


@dataclass
class Reply:
    """The evaluations of the first points of a batch, and what else the worker has to tell."""

    evaluations: list[Evaluation] = field(default_factory=list)
    data_files: list[tuple[str, str, str]] = field(default_factory=list)  # model, path from its folder, digest
    printed: str = ""
    imports: dict[str, str] = field(default_factory=dict)  # versions by package, if more have been imported


class LoadedModels:
    def __init__(
        self,
        models: Mapping[str, tuple[ModelSource, Limits]],
        began: float,
        watchdog: Watchdog | None = None,
        scratch: Path | None = None,
        states: States | None = None,
    ) -> None:
        """`began` is when the run started: files written since then are not the model's data."""
        watchdog, states = watchdog or Watchdog(), states or States()
        self._start_outputs = lambda role: OutputsCaller(*models[role], watchdog, scratch, states)
        # Few workers ever make outputs, and one that cannot must still give moments.
        self._callers = {
            role: ModelCaller(*model, watchdog, scratch, states)
            for role, model in models.items()
            if not is_outputs(role)
        }
        self._began = began
        self._modules = 0  # how many there were when their versions were last told
        self._has_run: set[str] = set()
        self._paths: dict[str, set[str]] = {}
        self._noticed = {role: set(map(str, source.files.values())) for role, (source, _) in models.items()}

    def reset(self) -> None:
        for caller in self._callers.values():
            caller.runner.reset()

    def evaluate(
        self, points: Sequence[Point], before_each: Callable[[int], None] | None = None, is_series: bool = False
    ) -> Reply:
        """A series is evaluated to its end, however long that takes."""
        reply, deadline = Reply(), time.monotonic() + (math.inf if is_series else LONGEST_BATCH)
        for role, group in groupby(points, lambda point: point.setup.model):
            if role not in self._callers:
                try:
                    self._callers[role] = self._start_outputs(role)
                except (InputError, RunError, ImportError) as error:
                    reply.evaluations += [failure("error", f"On {os.uname().nodename}, {error}") for _ in group]
                    continue
            caller, done = self._callers[role], len(reply.evaluations)
            loaded, is_seen = caller.runner.loaded, caller.source.model.runs_in_worker
            opened: set[str] = set()
            written: set[str] = set()
            batch = list(group)
            named = self._named(caller.source, batch[0].setup)
            is_first = role not in self._has_run
            stamps = {path: _stamp(path) for path in named if is_first and not is_seen}
            with loaded.active(caller.source.workdir):
                with watching(opened, written):
                    for point in batch:
                        if reply.evaluations and time.monotonic() > deadline:
                            break
                        if before_each is not None:
                            before_each(len(reply.evaluations))
                        reply.evaluations.append(caller.evaluate(point))
                        check_stop()
                if is_seen and (is_first or len(sys.modules) > self._modules):
                    reply.imports |= imported_versions()
                    self._modules = len(sys.modules)
            reply.imports |= loaded.versions
            written.update(path for path, stamp in stamps.items() if _stamp(path) != stamp)
            self._note_files(role, opened, written & named, reply)
            if loaded.cache and any(e.seconds > COMPILED_IF_OVER for e in reply.evaluations[done:]):
                loaded.cache.publish()
            if time.monotonic() > deadline:
                break
        return reply

    def _named(self, source: ModelSource, setup: Setup) -> set[str]:
        if setup.key not in self._paths:
            self._paths[setup.key] = {
                *named_paths(setup.options, source.workdir).values(),
                *(str(source.files[name]) for name in source.named),
            }
        return self._paths[setup.key]

    def _note_files(self, role: str, opened: set[str], written: set[str], reply: Reply) -> None:
        """Tell of data that the model read, and of named files that are the model's output."""
        caller, noticed = self._callers[role], self._noticed[role]
        source, known = caller.source, caller.runner.loaded.data_read
        found = dict.fromkeys(map(Path, written), OUTPUT)
        if role not in self._has_run:  # a model that is still loaded may hold what it read in an earlier run
            found = known | found
            self._has_run.add(role)
        if source.model.runs_in_worker and (new := opened - noticed):
            noticed |= new
            read = {
                path: file_digest(path) for path in inputs_among(new, self._began) if path not in source.files.values()
            }
            known |= read
            found = read | found
        reply.data_files += [(role, os.path.relpath(path, source.workdir), sha256) for path, sha256 in found.items()]


def _stamp(path: str) -> int | None:
    """What a program opens cannot be seen, but what changes during its first call is taken to be its output."""
    return os.stat(path).st_mtime_ns if os.path.isfile(path) else None
