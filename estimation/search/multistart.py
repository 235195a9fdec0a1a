"""Many local searches, started from the best of a growing Sobol sample, until more are unlikely to find better."""

from collections.abc import Generator
from itertools import islice

import numpy as np
from numpy.linalg import norm

from estimation.problem.arrays import Array
from estimation.search.descent import Descent
from estimation.search.ledger import Ledger, join, losses, rows
from estimation.search.protocol import Answer, Batch
from estimation.search.race import Race
from estimation.search.region import Region

POOL = 512
M = dict(per=1.0, first=2, apart=0.1, unseen=0.02, most=100, tiktak=0, least=0.5)


def patience(n: int) -> int:
    """How many points may all fail before a search gives up."""
    return min(60 + 20 * n, 250)


class Multistart:
    def __init__(
        self, region: Region, rng: np.random.Generator, ledger: Ledger, local: type[Descent], starts: int | None
    ) -> None:
        self.region, self.rng, self.ledger, self.local, self.starts = region, rng, ledger, local, starts
        self.n = region.n
        self.race = Race(ledger)
        self.sobol = region.sobol(rng.spawn(1)[0])
        self.pool: Answer | None = None
        self.sampled = 0
        self.explored = False
        self.used: list[Array] = []
        self.credit = 0

    def launch(self, start: Array, known: Answer | None = None, evaluated: Answer | None = None) -> Descent:
        descent = self.local(self.region, self.rng.spawn(1)[0], start, known)
        if evaluated is not None:
            descent.move_to_best(evaluated)
        self.race.running.append(descent)
        self.used.append(start)
        return descent

    def offer(self, answer: Answer) -> None:
        answer = rows(answer, losses(answer.residuals) < np.inf)
        pool = answer if self.pool is None else join([self.pool, answer])
        self.pool = rows(pool, np.argsort(losses(pool.residuals), kind="stable")[: max(POOL, self.ledger.width)])

    def needed(self) -> int:
        if self.starts is not None:
            return self.starts
        w = 1 if self.ledger.best_loss == 0 else max(len(self.race.minima), 1)
        return min(int(np.ceil(0.5 + np.sqrt(0.25 + w * (w + 1) / M["unseen"]))), M["most"])

    def _wanted(self) -> bool:
        race = self.race
        if self.starts is not None:
            return race.finished + len(race.running) < self.starts
        best = min((d.loss for d in race.running + race.minima), default=np.inf)
        return race.finished + self.credit < self.needed() or self.ledger.best_loss < best

    def run(self) -> Generator[Batch, Answer, str]:
        race, width = self.race, self.ledger.width
        while race.running or self._wanted():
            if self.ledger.best_point is None and self.sampled >= patience(self.n):
                break
            hungry = False
            while self._wanted() and (race.spare >= min(M["least"] * (self.n + 2), width) or not race.running):
                if hungry := not self._launch_next():
                    break
            share = width if not hungry else max(width - race.spare, 0)
            if hungry and share == 0 and race.running and race.rounds % 2 == 0:
                share = min(width, race.running[0].appetite)
            asked = race.proposals(share)
            room = width - sum(len(points) for _, points in asked)
            samples = np.array(list(islice(self.sobol, room))) if room and hungry else None
            answer = yield from race.play(asked, self.local.name if asked else "sampling", samples)
            if answer is not None:
                self.sampled += len(answer.points)
                self.offer(answer)
        if self.starts == 1:
            return f"The {self.local.name} search converged."
        if self.starts is not None:
            return f"All {self.starts} local searches ended."
        count = len(race.minima)
        found = "one minimum" if count == 1 else f"{count} distinct minima"
        return f"{race.finished + self.credit} local searches found {found}; more are unlikely to find a better one."

    def _launch_next(self) -> bool:
        due = (self.n + 1) * (M["first"] + M["per"] * len(self.used))
        if self.pool is None or not len(self.pool.points) or (self.sampled < due and not self.explored):
            return False
        taken = np.array(self.used + [d.point for d in self.race.minima + self.race.running]).reshape(-1, self.n)
        apart = M["apart"] * min(1.0, (4 / max(len(taken), 1)) ** (1 / self.n))
        leader = min((d.loss for d in self.race.running + self.race.minima), default=np.inf)
        for i, u in enumerate(self.pool.points):
            candidate = rows(self.pool, [i])
            if (
                not len(taken)
                or norm(taken - u, axis=1).min() > apart
                or losses(candidate.residuals)[0] < leader
                or self.sampled > 4 * due
            ):
                self.launch(u, self.pool, candidate)
                self.pool = rows(self.pool, slice(i + 1, None))
                return True
        return False
