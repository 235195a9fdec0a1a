"""How a search talks to whoever evaluates its points.

A search is a generator. It yields a `Batch`, is sent the `Answer`, and in the end returns an `Outcome`. What it
proposes depends only on its arguments and on the answers so far, so running it again replays it.
"""

from collections.abc import Generator
from dataclasses import dataclass, field

from estimation.arrays import Array
from estimation.problem.space import Space


@dataclass(frozen=True)
class Batch:
    """k points of the unit cube, shape (k, n), that may be evaluated at the same time. As a rule, one round."""

    space: Space  # whose cube it is, and the answer's. A search that finds the bounds too wide changes its focus.
    points: Array
    phase: str  # a word or two for the progress line
    # The points of the next batch, where they do not wait for this one's answer. They may be begun at once, so that no
    # worker idles behind this batch's slowest point. Two such batches make a round, and keep to its width together.
    ahead: Array | None = None
    is_polished: bool = False  # whether the best point so far is a local minimum, for any practical purpose
    noise_radius: float = 0.0  # there, as in an `Outcome`


@dataclass(frozen=True)
class Answer:
    """Evaluated points, shape (k, n), and their weighted residuals, shape (k, m). A failed point's row is NaN.

    The loss is the sum of a row's squares. `points` are the points that were really evaluated, in the order asked.
    They can differ from those asked in their last digits, when a run resumes on another machine. A search must build
    on these and not on what it asked for, so that such differences do not grow.
    """

    points: Array
    residuals: Array


@dataclass(frozen=True)
class Minimum:
    """A distinct local minimum: an evaluated point, exactly as an `Answer` gave it."""

    point: Array
    loss: float
    starts: int  # how many local searches ended here, or were stopped on their way here
    origin: int | None = None  # after `refine`: which of its `starts` this continues; None for a basin of its own
    slopes: Array | None = field(default=None, compare=False)  # of the residuals there, if its search measured them


@dataclass(frozen=True)
class Outcome:
    space: Space  # in whose cube the minima and the noise radius are
    minima: tuple[Minimum, ...]  # best first, and the first is the best point seen; empty if every point failed
    converged: bool  # False if the search was cut short, as by the budget
    reason: str  # why it ended, as a sentence for the user
    noise_radius: float = 0.0  # cube distance below which the loss is roughness and not slope; 0 for a smooth model
    noise: float = 0.0  # length of the noise in the residuals at the best point
    is_exact: bool = False  # whether least squares found that it fits every moment, for any practical purpose
    doubts: tuple[str, ...] = ()  # why the best point of a search that converged may not be the answer, as sentences
    is_snagged: bool = False  # with warm starts: the best point is on what may be a kink, which was not followed


class Stop(Exception):
    """Thrown into a search in place of an answer. It returns its best point, as if the budget had run out."""

    def __init__(self, reason: str, answer: Answer | None) -> None:
        super().__init__(reason)
        self.answer = answer  # the part of the batch that was evaluated, if any


Search = Generator[Batch, Answer, Outcome]
