"""What the scheduler runs: generators that ask for evaluations, or split into several such generators."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from estimation.problem.arrays import Array
from estimation.problem.evaluation import Point

T = TypeVar("T")


@dataclass(frozen=True)
class Ask:
    """Answered with one (Point, Evaluation) pair for each point, in order.

    With a `tolerance` (one distance for each parameter), a resumed run may answer with the stored point that this
    task asked for at this step, if it is that near.
    """

    points: Sequence[Point]
    stage: str
    tolerance: Array | None = None


@dataclass(frozen=True)
class Fork:
    """Answered with a dict of what each named task returned. The tasks do not wait for each other."""

    tasks: Mapping[str, "Task[Any]"]


Task = Generator[Ask | Fork, Any, T]
