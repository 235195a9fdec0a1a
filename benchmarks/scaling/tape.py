"""Records what real tasks ask for and how long they think, so that they can be played to any number of workers.

That is exact: what a task asks for never depends on the workers.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from estimation.execution.tasks import Ask, Fork, Task


@dataclass
class Tape:
    """CPU seconds of thinking, each followed by a request, by the tapes of a fork, or by the end."""

    steps: list[tuple[float, "Ask | dict[str, Tape] | None"]] = field(default_factory=list)

    def recording(self, task: Task[Any]) -> Task[Any]:
        answer = None
        while True:
            began = time.thread_time()
            try:
                request = task.send(answer)
            except StopIteration as stop:
                self.steps.append((time.thread_time() - began, None))
                return stop.value
            thought = time.thread_time() - began
            if isinstance(request, Fork):
                tapes = {name: Tape() for name in request.tasks}
                self.steps.append((thought, tapes))
                request = Fork({name: tapes[name].recording(child) for name, child in request.tasks.items()})
            else:
                self.steps.append((thought, request if isinstance(request, Ask) else None))
            answer = yield request

    def played(self, think: Callable[[float], None]) -> Task[None]:
        for seconds, request in self.steps:
            think(seconds)
            if isinstance(request, dict):
                yield Fork({name: tape.played(think) for name, tape in request.items()})
            elif request is not None:
                yield request
