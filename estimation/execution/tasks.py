"""What the scheduler runs: generators that ask for evaluations, or split into several such generators."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from estimation.model.evaluation import Point

T = TypeVar("T")

REUSED = "reused"  # the origin of evaluations that were copied from another run

# Any workers; or one worker, which takes the points in turn; or likewise one that has evaluated nothing yet.
Where = Literal["any", "one", "new"]


@dataclass(frozen=True)
class Ask:
    """Answered with one (Point, Evaluation) pair for each point, in order."""

    points: Sequence[Point]
    phase: str
    origin: tuple[str, int] | None = None  # which of this task's searches asks, and how many points it asked before
    ahead: Sequence[Point] = ()  # the search's next points, to begin on now and answer when they are asked for
    where: Where = "any"


@dataclass(frozen=True)
class StoredPoints:
    """Answered with the stored (Key, Evaluation) pairs that one of this task's searches asked for, by position."""

    origin: str


@dataclass(frozen=True)
class StoredOrigins:
    """Answered with the names of this task's searches that have stored points, as `StoredPoints` takes them."""


@dataclass(frozen=True)
class Fork:
    """Answered with a dict of what each named task returned. The tasks do not wait for each other."""

    tasks: Mapping[str, "Task[Any]"]


Task = Generator[Ask | StoredPoints | StoredOrigins | Fork, Any, T]
