"""Records what real tasks ask for and how long they think, so that they can be played to any number of workers.

That is exact: what a task asks for never depends on the workers.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from estimation.execution.tasks import Ask, Fork, Task
from estimation.model.evaluation import Point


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

    def with_points(self, moved: Callable[[Point], Point]) -> "Tape":
        """The same thinking, and other points."""

        def other(request: "Ask | dict[str, Tape] | None") -> "Ask | dict[str, Tape] | None":
            if isinstance(request, dict):
                return {name: tape.with_points(moved) for name, tape in request.items()}
            return request and replace(
                request, points=[*map(moved, request.points)], ahead=[*map(moved, request.ahead)]
            )

        return Tape([(seconds, other(request)) for seconds, request in self.steps])

    def played(self, think: Callable[[float], None], are_apart: bool = False) -> Task[None]:
        for seconds, request in self.steps:
            think(seconds)
            if isinstance(request, dict):
                yield Fork({name: tape.played(think) for name, tape in request.items()}, are_apart)
            elif request is not None:
                yield request
