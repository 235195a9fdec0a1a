"""What the scheduler runs: generators that ask for evaluations, or split into several such generators."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from estimation.errors import RunError
from estimation.model.evaluation import Point

T = TypeVar("T")

REUSED = "reused"  # the origin of evaluations that were copied from another run

# Any workers; or one worker, which takes the points in turn; or likewise one that has evaluated nothing yet.
Where = Literal["any", "one", "new"]

# How much a search's round matters when time is short. "spare": a polished minimum is in hand. "wanted": none is yet.
# "vital": the result is of little use without it. "first": no point has succeeded, so it is never refused.
Need = Literal["spare", "wanted", "vital", "first"]
Cause = Literal["max_time", "finish"]


@dataclass(frozen=True)
class Halt:
    """The refusal of an `Ask`, for want of time. It is stored like an answer, and so is replayed without a clock."""

    cause: Cause
    keeps_best: bool  # whether the search that asked ends at its best point; if not, what asked is left undone
    limits: str = ""  # the time limits in force, under which alone it holds
    kept: tuple[int, ...] = ()  # the positions of the points that had been evaluated


class Halted(RunError):
    """Thrown into a task in place of an answer. One that a forked task lets pass is thrown into its parent."""

    def __init__(self, halt: Halt) -> None:
        super().__init__("search.max_time ran out." if halt.cause == "max_time" else "`smm finish` ended the run.")
        self.halt = halt


@dataclass(frozen=True)
class Ask:
    """Answered with one (Point, Evaluation) pair for each point, in order."""

    points: Sequence[Point]
    phase: str
    origin: tuple[str, int] | None = None  # which of this task's searches asks, and how many points it asked before
    ahead: Sequence[Point] = ()  # the search's next points, to begin on now and answer when they are asked for
    where: Where = "any"
    need: Need | None = None  # only of a search's round
    checks: int = 0  # how many of the last `points` are no part of the search's sequence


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
    are_apart: bool = False  # they change nothing outside themselves, so another process may run them


Task = Generator[Ask | StoredPoints | StoredOrigins | Fork, Any, T]
