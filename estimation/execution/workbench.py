"""A worker's loaded models, and the loop that evaluates a batch with them."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from estimation.execution.calls import ModelCaller
from estimation.execution.watchdog import Watchdog
from estimation.problem.evaluation import Evaluation, Limits, Point
from estimation.problem.file_watch import inputs_among, watching
from estimation.problem.fingerprint import file_digest
from estimation.problem.model_source import ModelSource

LONGEST_BATCH = 0.1  # seconds; what is left then goes back to the queue, so a slow point holds up no others
COMPILED_IF_OVER = 0.02  # seconds; after a batch this slow, look for newly compiled code to share


@dataclass
class Reply:
    """The evaluations of the first points of a batch, and what else the worker has to tell."""

    evaluations: list[Evaluation] = field(default_factory=list)
    data_files: list[tuple[str, str, str]] = field(default_factory=list)  # model, path from its folder, digest
    printed: str = ""


class Workbench:
    def __init__(
        self,
        models: Mapping[str, tuple[ModelSource, Limits]],
        began: float,
        watchdog: Watchdog | None = None,
        scratch: Path | None = None,
    ) -> None:
        """`began` is when the run started: files written since then are not the model's data."""
        watchdog = watchdog or Watchdog()
        self._callers = {role: ModelCaller(*model, watchdog, scratch) for role, model in models.items()}
        self._began = began
        self._noticed = {role: set(map(str, source.files.values())) for role, (source, _) in models.items()}

    def evaluate(self, points: Sequence[Point], before_each: Callable[[int], None] | None = None) -> Reply:
        reply, deadline = Reply(), time.monotonic() + LONGEST_BATCH
        for role, group in groupby(points, lambda point: point.setting.model):
            caller, done = self._callers[role], len(reply.evaluations)
            opened: set[str] = set()
            with caller.loaded.active(caller.source.workdir), watching(opened):
                for point in group:
                    if reply.evaluations and time.monotonic() > deadline:
                        break
                    if before_each is not None:
                        before_each(len(reply.evaluations))
                    reply.evaluations.append(caller.evaluate(point))
            self._note_files(role, opened, reply)
            if caller.loaded.cache and any(e.seconds > COMPILED_IF_OVER for e in reply.evaluations[done:]):
                caller.loaded.cache.publish()
            if time.monotonic() > deadline:
                break
        return reply

    def _note_files(self, role: str, opened: set[str], reply: Reply) -> None:
        source, noticed = self._callers[role].source, self._noticed[role]
        if source.kind == "command" or not (new := opened - noticed):
            return
        noticed |= new
        for path in inputs_among(new, self._began):
            if path not in source.files.values():
                reply.data_files.append((role, os.path.relpath(path, source.workdir), file_digest(path)))
