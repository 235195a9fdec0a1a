"""Many local searches, started from the best of a growing Sobol sample, until more are unlikely to find better.

As in clustering multistart (Rinnooy Kan and Timmer, 1987), a sample point near an earlier start or end is passed over.
As in TikTak (Arnoud, Guvenen and Kleineberg, 2019), some starts are drawn towards the best minimum so far.
"""

import math
from collections import deque
from collections.abc import Callable, Generator
from itertools import cycle, islice

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.search import focus
from estimation.search.budget import Budget, join, losses, rows
from estimation.search.descent import Descent, Ending
from estimation.search.local_searches import LocalSearches, Round
from estimation.search.protocol import Answer, Batch
from estimation.search.region import Region
from estimation.search.surroundings import CLOSE_BY

POOL = 512  # sample points kept as candidates
UNSEEN = 0.01  # the share of the box that may be expected to drain to minima not yet seen
FEWEST_HITS, AMPLE_HITS = 3, 20  # starts that reached the best minimum: fewer never settle it, and this many always do
MOST_STARTS = 100
# After an exact fit, starts only look for a second one. With this many, Boender and Rinnooy Kan's estimate of their
# number, (N - 1)/(N - 3), rounds to one.
LONE_ROOT_STARTS = 8
RARE = 0.05  # a share of the sample at which the model solves
MOST_RESCUES = 4  # extra starts beside a best point that is snagged


def patience(n: int) -> int:
    """How many points may all fail before a search gives up."""
    return min(80 + 20 * n, 250)


def starts_needed(minima: int) -> int:
    """The rule of Boender and Rinnooy Kan (1987): N starts and w minima leave w(w + 1)/(N(N - 1)) of the box unseen."""
    return math.ceil(0.5 + math.sqrt(0.25 + minima * (minima + 1) / UNSEEN))


class Multistart:
    """Runs `starts` searches of the kind `local`, or if that is None as many as the stopping rule asks for."""

    def __init__(
        self, region: Region, rng: np.random.Generator, budget: Budget, local: type[Descent], starts: int | None
    ) -> None:
        self.region, self.rng, self.budget, self.local, self.starts = region, rng, budget, local, starts
        self.n = region.n
        self.searches = LocalSearches(budget)
        self.sample_first = True  # False once another global stage has filled the pool
        self._sample = focus.sample(region, rng.spawn(1)[0], budget.best_point)
        self._pool: Answer | None = None  # best first
        self._sampled = self._solved = self._credit = self._rescues = self._launched = 0
        self._used: list[Array] = []
        self._scouts: list[Descent] = []

    def launch(
        self, start: Array | Answer, known: Answer | None = None, kind: type[Descent] | None = None, counts: bool = True
    ) -> Descent:
        """Begin a local search at a point, which may already be evaluated."""
        point = start.points[0] if isinstance(start, Answer) else start
        descent = (kind or self.local)(self.region, self.rng.spawn(1)[0], point, known)
        if isinstance(start, Answer):
            descent.move_to_best(start)
        descent.counts, descent.starts = counts, int(counts)
        self.searches.running.append(descent)
        self._launched += 1
        if counts:
            self._used.append(point)
        return descent

    def scout(self, point: Array) -> None:
        """Search from a point that a check has turned up, unless an earlier run began close by. It is no start."""
        best, earlier = self.budget.best_point, np.reshape(self._used[: self._credit], (-1, self.n))
        if best is None or norm(earlier - point, axis=1).min(initial=np.inf) > CLOSE_BY * norm(point - best):
            self._scouts.append(self.launch(self.region.project(point[None])[0], counts=False))

    def credit(self, starts: Array) -> None:
        """Count the starts of an earlier run as done."""
        self._used[:0] = list(starts)
        self._credit = len(starts)

    @property
    def is_settled_by_credit(self) -> bool:
        """Whether an earlier run made as many starts as a search for one minimum would."""
        return self._credit >= (self.starts or LONE_ROOT_STARTS)

    def offer(self, answer: Answer) -> None:
        """Add evaluated points to the candidates for a start."""
        pool = answer if self._pool is None else join([self._pool, answer])
        loss = losses(pool.residuals)
        keep = min(int((loss < np.inf).sum()), max(POOL, self.budget.width))
        self._pool = rows(pool, np.argsort(loss, kind="stable")[:keep])

    def _draw(self, count: int) -> Array:
        """The next points of its sample. Where nearly all fail, every other one is drawn towards the best point."""
        points, best = np.array(list(islice(self._sample, count))), self.budget.best_point
        if best is not None and self._sampled >= patience(self.n) and self._solved < RARE * self._sampled:
            drawn = (self._sampled + np.arange(count)) % 2 == 0
            points[drawn] = self.region.project(best + self.rng.random((drawn.sum(), 1)) * (points[drawn] - best))
        return points

    def run(self, pause: Callable[[], bool]) -> Generator[Batch, Answer, bool]:
        """Until it has no more to do, and then returns True; or until it is asked to pause. It may be run again."""
        searches, width = self.searches, self.budget.width
        # Starts that fill many rounds take turns in two half rounds, so that one keeps the workers busy while the other
        # waits for its slowest point and thinks. Each half learns of the other's findings half a round late.
        is_staggered = width >= 4 * (self.n + 2) and (self.starts or 0) * (self.n + 2) >= 2 * width
        shares = [width // 2, width - width // 2] if is_staggered else [width]
        rounds: deque[Round] = deque()
        is_paused = False
        for turn in cycle(range(len(shares))):
            is_paused = is_paused or pause()
            if not is_paused and (self._rescue() or searches.running or self._wanted()) and not self._is_hopeless():
                searches.rounds += turn == 0
                rounds.append(self._next_round(shares[turn]))
                if len(rounds) < len(shares):
                    continue
            elif not rounds:
                break
            if (answer := (yield from searches.play(rounds.popleft(), *rounds))) is not None:
                self._sampled += len(answer.points)
                self._solved += int((losses(answer.residuals) < np.inf).sum())
                self.offer(answer)
        for scout in self._scouts:
            scout.starts = max(scout.starts, int(scout in searches.minima))  # or its minimum would go unlisted
        return not is_paused

    def _is_hopeless(self) -> bool:
        return self.budget.best_point is None and max(self._sampled, self.budget.spent) >= patience(self.n)

    def _next_round(self, size: int) -> Round:
        """Launch the searches that there is room for, and fill up with sample points if candidates are short."""
        searches, width = self.searches, self.budget.width
        hungry = False
        while not hungry and self._wanted() and (searches.spare >= min(self.n / 2 + 1, width) or not searches.running):
            hungry = not self._launch_next()
        share = max(width - searches.spare, 0) * size // width if hungry else size
        if share == 0 and searches.running and searches.rounds % 2:
            share = min(size, searches.running[0].appetite)
        asked = searches.proposals(share)
        room = size - sum(len(points) for _, points in asked)
        samples = self._draw(room) if hungry and room else None
        return Round(asked, self.local.name if asked else "sampling", samples)

    def _wanted(self) -> bool:
        """Whether another start is called for."""
        searches, done = self.searches, self.searches.finished + self._credit
        if len(self._used) - done - len(searches.running) >= MOST_STARTS // 2:  # that many had nothing to go by
            return False
        if self._best_candidate() < searches.best_loss < np.inf:
            return True
        if self.starts is not None:
            return done + sum(d.counts for d in searches.running) < self.starts
        return not (self._settled() or done >= MOST_STARTS)

    def _settled(self) -> bool:
        leader = self.searches.leader
        if leader is None:
            return False
        # Minima with one loss are one answer under several names, and nothing can beat an exact fit.
        levels = np.array([d.loss for d in self.searches.listed])
        distinct = 1 if leader.exact else 1 + int((np.diff(levels) > 1e-3 * levels[1:]).sum())
        hits = leader.starts + sum(
            d.starts for d in self.searches.minima if d is not leader and d.loss <= 1.001 * leader.loss
        )
        lone_root = leader.exact and sum(d.exact for d in self.searches.minima) == 1
        enough = self.searches.finished + self._credit >= (LONE_ROOT_STARTS if lone_root else starts_needed(distinct))
        # Which minimum each start of an earlier run reached is not known, only how many starts there were.
        if self._credit >= AMPLE_HITS and distinct <= 3:
            return True
        return hits >= AMPLE_HITS or (
            enough and (hits >= FEWEST_HITS or leader.exact or self._credit >= starts_needed(1))
        )

    def _best_candidate(self) -> float:
        return np.inf if self._pool is None else float(losses(self._pool.residuals[:1]).min(initial=np.inf))

    def _launch_next(self) -> bool:
        """Start from the best candidate that lies apart from earlier searches. False if more sampling comes first."""
        searches, pool = self.searches, self._pool
        if pool is None or not len(pool.points):
            return False
        due = (self.n + 1) * (1 + len(self._used))
        record = self._best_candidate() < searches.best_loss
        early = (
            bool(self._used) and self._sampled >= self.n and len(searches.running) < 2 and self.budget.width > self.n
        )
        if self.sample_first and self._sampled < due and not (early and (record or len(self._used) == 1)):
            return False
        taken = np.array(self._used + [d.point for d in searches.minima + searches.running]).reshape(-1, self.n)
        apart = 0.0 if record or self._sampled > 4 * due else 0.1 * min(1.0, (4 / max(len(taken), 1)) ** (1 / self.n))
        for i, u in enumerate(pool.points):
            if norm(taken - u, axis=1).min(initial=np.inf) >= apart:
                leader = searches.leader
                unconfirmed = self.starts is None and searches.finished >= 4 and leader and leader.starts < FEWEST_HITS
                if leader and unconfirmed and not record and not leader.exact and self._launched % 3 == 0:
                    between = u + self.rng.uniform(0.5, 0.95) * (leader.point - u)
                    self.launch(self.region.project(between[None])[0], counts=False)
                else:
                    self.launch(rows(pool, [i]), pool)
                    self._pool = rows(pool, slice(i + 1, None))
                return True
        return False

    def _rescue(self) -> bool:
        """A best point that is snagged may be short of the minimum, so try again from a little way off."""
        leader = self.searches.leader
        if leader is None or not leader.done or leader.ending is not Ending.SNAGGED or self._rescues >= MOST_RESCUES:
            return False
        if all(d.counts for d in self.searches.running):
            self._rescues += 1
            nearby = leader.point + 0.1 * self.rng.normal(size=(1, self.n)) / math.sqrt(self.n)
            self.launch(self.region.project(nearby)[0], counts=False)
        return True

    @property
    def doubts(self) -> tuple[str, ...]:
        """Its reason for ending, if that leaves the best point in doubt."""
        is_short = not self._settled() if self.starts is None else self.searches.finished + self._credit < self.starts
        return (self.reason,) if is_short else ()

    @property
    def reason(self) -> str:
        searches = self.searches
        if searches.leader is None:
            return "The loss is flat around every point that was tried, so nothing marks the best one as a minimum."
        if searches.leader.ending is Ending.SNAGGED or searches.leader.at_edge:
            note = " The best point is at a kink or a jump in the loss, or at the edge of where the model solves."
        else:
            note = ""
        if self.starts is not None:
            if (done := searches.finished + self._credit) < self.starts:
                return f"Only {done} of {self.starts} starts were made, as the loss is flat around the others.{note}"
            ended = (
                f"The {self.local.name} search converged." if self.starts == 1 else f"All {self.starts} starts ended."
            )
            return ended + note
        found = "one minimum" if len(searches.listed) == 1 else f"{len(searches.listed)} distinct minima"
        summary = f"{searches.finished + self._credit} starts found {found}"
        if self._settled():
            return f"{summary}, and more are unlikely to find a better one.{note}"
        return f"{summary}. A better one may exist: narrow the bounds, or raise search.starts.{note}"
