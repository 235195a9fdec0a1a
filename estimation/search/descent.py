"""What every local search has in common, so that several can share each round."""

from collections.abc import Generator
from enum import Enum, auto

import numpy as np

from estimation.arrays import Array
from estimation.search.budget import join, losses
from estimation.search.protocol import Answer
from estimation.search.region import Region

Steps = Generator[Array, Answer, None]

TIGHT = 1e-12  # the share of the loss that the best search may leave ungained
LOOSE = 1e-6  # the same for a search that another has beaten


class Ending(Enum):
    MINIMUM = auto()
    SNAGGED = auto()  # no step gains, but the slope is not zero: a kink, a jump or the edge of the failing region
    BEATEN = auto()  # given up short of a minimum, as too far behind the best
    BLIND = auto()  # it had nothing to go by: its start failed, or the loss is flat there


class Descent:
    """One local search. A subclass writes `run`, which yields allowed points, one or more at a time."""

    name = "local search"

    def __init__(self, region: Region, rng: np.random.Generator, start: Array, known: Answer | None = None) -> None:
        self.region, self.rng, self.known = region, rng, known
        self.n = region.n
        self.start = start
        self.point, self.loss, self.residual = start, np.inf, np.zeros(0)  # the best so far
        self.width = 1  # its share of the coming round
        self.rival = np.inf  # the best loss of any search
        self.hurried = False  # it is far down a wide field, where the driver's time counts for more than its own
        self.is_blurred = False  # see `Budget`
        self.counts = True  # as an independent start; one begun near a known minimum does not
        self.starts = 1  # itself, and the searches that were stopped on their way to it
        self.done = False
        self.ending = Ending.MINIMUM  # once it is done
        self.at_edge = False  # of the region where the model solves
        self.exact = False  # its loss is zero for any practical purpose
        self.noise = self.noise_radius = (
            0.0  # its length in the residuals, and the distance below which it hides slopes
        )
        self._steps: Steps | None = None
        self._waiting = np.zeros((0, self.n))
        self._answers: list[Answer] = []

    def run(self) -> Steps:
        raise NotImplementedError

    @property
    def appetite(self) -> int:
        """How many points of a round it can put to good use."""
        return self.n + 2

    @property
    def leading(self) -> bool:
        return self.loss <= self.rival

    @property
    def slow(self) -> bool:
        """Whether it has lately gained so little that other searches should have a turn."""
        return False

    @property
    def is_polished(self) -> bool:
        """Whether its best point is as good as its end for a first look. Nothing that it proposes depends on this."""
        return self.done and self.ending in (Ending.MINIMUM, Ending.SNAGGED)

    @property
    def roughness(self) -> float:
        """The standard deviation of the noise in the loss."""
        return 2 * self.noise * (self.loss / len(self.residual)) ** 0.5

    @property
    def slopes(self) -> Array | None:
        """Of the residuals at its best point, if it knows them."""
        return None

    def attracts(self, other: "Descent") -> bool:
        """Whether a search with a higher loss is bound to end where this one does."""
        return bool(np.abs(other.point - self.point).max() < 0.01)

    def propose(self, width: int) -> Array:
        """Its points for this round: at most `width`, and none once it is done."""
        self.width = width
        while not len(self._waiting) and not self.done:
            try:
                if self._steps is None:
                    self._steps = self.run()
                    self._waiting = next(self._steps)
                else:
                    answers, self._answers = self._answers, []
                    self._waiting = self._steps.send(join(answers))
            except StopIteration:
                self.done = True
        points, self._waiting = self._waiting[:width], self._waiting[width:]
        return points

    def receive(self, answer: Answer) -> None:
        self._answers.append(answer)
        self.move_to_best(answer)

    def move_to_best(self, answer: Answer) -> None:
        loss = losses(answer.residuals)
        if (best := loss.min()) < self.loss:
            i = loss.argmin()
            self.point, self.loss, self.residual = answer.points[i].copy(), float(best), answer.residuals[i].copy()

    def close(self) -> None:
        """End it, and let go of its working memory."""
        self.done = True
        self._steps, self._answers, self.known = None, [], None
