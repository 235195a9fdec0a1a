"""Local searches that share rounds, and the distinct minima that they end at."""

from bisect import bisect_right
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimation.arrays import Array
from estimation.search.budget import Budget, rows
from estimation.search.descent import Descent, Ending
from estimation.search.protocol import Answer, Batch, Minimum, Outcome

NO_SOLUTION = "The model failed at every point that was tried."
EXACT = 1e-4  # the share of a moment's size by which an exact fit may miss it
MOST_NOISE = 0.03  # as a share of the moments' size
CAREFUL = 4  # searches in a round that get the driver's full effort


@dataclass(frozen=True)
class Round:
    """What is evaluated together: each search's points, then any sample points."""

    asked: list[tuple[Descent, Array]]
    phase: str
    samples: Array | None = None

    @cached_property
    def points(self) -> Array | None:
        blocks = [points for _, points in self.asked] + ([] if self.samples is None else [self.samples])
        return np.concatenate(blocks) if blocks else None


class LocalSearches:
    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.running: list[Descent] = []
        self.minima: list[Descent] = []  # best first
        self._points: Array | None = None  # theirs, one row each
        self.merged: dict[Descent, Descent] = {}  # a stopped search -> the one that it was heading for
        self.finished = 0  # starts whose search has ended, having had something to go by
        self.rounds = 0
        self.is_snagged = False
        self._out: set[Descent] = set()  # waiting for an answer

    @property
    def leader(self) -> Descent | None:
        return min(self.minima[:1] + self.running, key=lambda d: d.loss, default=None)

    @property
    def listed(self) -> list[Descent]:
        """The minima worth reporting, best first. A snag on a ridge is none, unless two searches ended on it."""
        ends = self.minima

        def doubtful(end: Descent) -> bool:  # where the best minimum is smooth, noise elsewhere is a jump
            return end.ending is Ending.SNAGGED or (end.noise_radius > 0 and not ends[0].noise_radius)

        return ends[:1] + [d for d in ends[1:] if d.starts >= (2 if doubtful(d) else 1)]

    @property
    def best_loss(self) -> float:
        return np.inf if self.leader is None else self.leader.loss

    @property
    def spare(self) -> int:
        """The width that the running searches do not need. A slow one gives up its claim."""
        return self.budget.width - sum(d.appetite for d in self.running if not d.slow)

    def proposals(self, width: int) -> list[tuple[Descent, Array]]:
        """Share out a round: the lowest loss is served first, but a slow search only every other round."""
        free = [d for d in self.running if d not in self._out]
        queue = sorted(free, key=lambda d: (d.slow and self.rounds % 2 == 0, d.loss))
        rival = self.best_loss
        bonus = max(width - sum(d.appetite for d in queue), 0)
        asked = []
        for place, descent in enumerate(queue):
            if width == 0:
                break
            extra = min(-(-bonus // (len(queue) - place)), 2 * descent.appetite + 8)
            descent.rival, descent.hurried = rival, place >= CAREFUL and descent.loss > rival
            descent.is_blurred = self.budget.is_blurred
            points = descent.propose(min(descent.appetite + extra, width))
            width, bonus = width - len(points), bonus - extra
            if len(points):
                asked.append((descent, points))
                self._out.add(descent)
        return asked

    def play(self, current: Round, following: Round | None = None) -> Generator[Batch, Answer, Answer | None]:
        """Evaluate a round, and retire the searches that are over. Returns the answer for its samples."""
        sampled, leader = None, self.leader
        if leader is not None and leader.is_polished:
            self.budget.polished = leader.loss, leader.noise_radius
        if current.points is None:
            self.budget.note([])
        else:
            answer = yield from self.budget.ask(current.points, current.phase, following.points if following else None)
            first = 0
            for descent, points in current.asked:
                descent.receive(rows(answer, slice(first, first + len(points))))
                first += len(points)
            sampled = None if current.samples is None else rows(answer, slice(first, None))
        moved = {descent for descent, _ in current.asked}
        self._out -= moved
        for descent in [d for d in self.running if d.done or d in moved]:
            self._review(descent)
        return sampled

    def finish(self, phase: str) -> Generator[Batch, Answer, None]:
        """Play the running searches to their ends."""
        while self.running:
            self.rounds += 1
            yield from self.play(Round(self.proposals(self.budget.width), phase))

    def polish(self, ends: list[Descent], kind: type[Descent]) -> Generator[Batch, Answer, None]:
        """Follow each of these ends with another kind of local search."""
        for end in ends:
            descent = kind(end.region, end.rng, end.point)
            descent.move_to_best(Answer(end.point[None], end.residual[None]))
            descent.counts, descent.starts, descent.noise, descent.noise_radius = False, 0, end.noise, end.noise_radius
            self.absorb(end, descent)
            self.running.append(descent)
        yield from self.finish(kind.name)
        for end in [] if self.minima else ends:
            self._keep(end)

    def _review(self, descent: Descent) -> None:
        target = next((d for d in self._nearest_better(descent) if d.attracts(descent)), None)
        if target is None and not descent.done:
            return
        self.running.remove(descent)
        descent.close()
        if descent.exact:  # by its slopes, which are vast in a box that is far too wide. The moments must agree.
            sizes = self.budget.sizes
            allowed = np.where(sizes, EXACT * sizes + descent.noise * self.believes_noise(descent), np.inf)
            descent.exact = bool((np.abs(descent.residual) <= allowed).all())
        self.finished += descent.counts and descent.ending is not Ending.BLIND
        if target is not None:
            self._merge(descent, target)
        elif descent.ending in (Ending.MINIMUM, Ending.SNAGGED):
            for worse in [d for d in self.minima if d.loss >= descent.loss and descent.attracts(d)]:
                self.absorb(worse, descent)
            self._keep(descent)

    def believes_noise(self, descent: Descent) -> bool:
        """A model that explodes or bends sharply can pass the test for noise, with noise as large as its moments."""
        sizes = self.budget.sizes
        return not np.all(sizes) or bool(descent.noise <= MOST_NOISE * np.linalg.norm(sizes))

    def _nearest_better(self, descent: Descent, count: int = 4) -> list[Descent]:
        if descent.loss == np.inf:
            return []
        ends = self.minima[: self._rank(descent)]
        running = [d for d in self.running if d is not descent and d.loss <= descent.loss]
        others = ends + running
        if len(others) <= 1:
            return others
        if self._points is None:
            self._points = np.array([d.point for d in self.minima]).reshape(-1, descent.n)
        offsets = np.concatenate([self._points[: len(ends)], *(d.point[None] for d in running)]) - descent.point
        return [others[i] for i in np.argsort(np.einsum("ij,ij->i", offsets, offsets), kind="stable")[:count]]

    def _rank(self, descent: Descent) -> int:
        return bisect_right(self.minima, descent.loss, key=lambda d: d.loss)

    def _keep(self, end: Descent) -> None:
        self.minima.insert(self._rank(end), end)
        self._points = None

    def absorb(self, end: Descent, target: Descent) -> None:
        """Take an end off the list of minima, and count its starts as another search's."""
        self.minima.remove(end)
        self._points = None
        self._merge(end, target)

    def _merge(self, descent: Descent, target: Descent) -> None:
        target.starts += descent.starts
        self.merged[descent] = target

    def destination(self, descent: Descent) -> Descent:
        while descent in self.merged:
            descent = self.merged[descent]
        return descent

    def outcome(self, converged: bool, reason: str, origins: Mapping[Descent, int] | None = None) -> Outcome:
        point, loss, leader = self.budget.best_point, self.budget.best_loss, self.leader
        if point is None:
            return Outcome(self.budget.space, (), False, NO_SOLUTION)
        origins = origins or {}
        ends = self.listed
        # A budget can cut a round short, and leave the best point with no search that has seen it.
        if leader is None or (leader.loss > loss and np.abs(leader.point - point).max() > 0.05):
            best, noise, is_exact = Minimum(point, loss, 0), (0.0, 0.0), False
        else:
            point = leader.point if leader.loss == loss else point  # several points may tie
            best = Minimum(point, loss, max(leader.starts, 1), origins.get(leader), leader.slopes)
            noise, is_exact = (leader.noise_radius, leader.noise), leader.exact
            ends = [d for d in ends if d is not leader and not leader.attracts(d)]
        others = (Minimum(d.point, d.loss, d.starts, origins.get(d), d.slopes) for d in ends)
        return Outcome(
            self.budget.space, (best, *others), converged, reason, *noise, is_exact, is_snagged=self.is_snagged
        )
