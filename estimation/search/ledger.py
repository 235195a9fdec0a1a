"""The one door through which a search asks for points. It keeps the width and the budget, and never pays twice."""

from collections import OrderedDict
from collections.abc import Container, Generator

import numpy as np

from estimation.problem.arrays import Array
from estimation.search.protocol import Answer, Batch

MEMORY = 10_000_000  # residuals kept for repeats. Past that the oldest are asked for again, at no cost to the budget.


class BudgetSpent(Exception):
    """The search wants a new point and may not have it."""


def losses(residuals: Array) -> Array:
    """Each row's sum of squares. Failed points get infinity, which only ever serves to rank them last."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = np.einsum("ij,ij->i", residuals, residuals)
    return np.where(np.isfinite(total), total, np.inf)


def join(answers: list[Answer]) -> Answer:
    return Answer(np.concatenate([a.points for a in answers]), np.concatenate([a.residuals for a in answers]))


def rows(answer: Answer, which: np.ndarray | slice | list[int]) -> Answer:
    return Answer(answer.points[which], answer.residuals[which])


def keys(points: Array, digits: int = 14) -> list[bytes]:
    """Points that differ only by rounding, as after a trip to the user's units and back, nearly always share a key."""
    return [u.tobytes() for u in np.round(points, digits) + 0.0]


class Ledger:
    def __init__(self, width: int, budget: int, known: Answer | None = None) -> None:
        self.width, self.budget = width, budget
        self.spent = self._moments = 0
        self.best_point: Array | None = None
        self.best_loss = np.inf
        self._paid: set[bytes] = set()
        self._recent: OrderedDict[bytes, tuple[Array, Array]] = OrderedDict()
        self._known: dict[bytes, tuple[Array, Array]] = {}
        if known is not None and len(known.points):
            self._known = dict(zip(keys(known.points), zip(known.points, known.residuals, strict=True), strict=True))
            self._note_best(known)

    def ask(self, points: Array, stage: str, ahead: Array | None = None) -> Generator[Batch, Answer, Answer]:
        """Evaluate one or more points, in as many rounds as the width needs. `ahead` are those of the next call."""
        wanted = keys(points)
        found = {key: pair for key in wanted if (pair := self._known.get(key) or self._recent.get(key))}
        missing = list({key: u for key, u in zip(wanted, points, strict=True) if key not in found}.items())
        while missing:
            room = min(self.width, self.budget - self.spent)
            if room <= 0:
                raise BudgetSpent
            batch, missing = dict(missing[:room]), missing[room:]
            self._forget_oldest()
            early = [] if ahead is None else self._unseen(ahead, batch)[: room - len(batch)]
            answer = yield Batch(np.array(list(batch.values())), stage, np.array(early) if early else None)
            self._note_best(answer)
            self._paid.update(batch)
            self.spent, self._moments = len(self._paid), answer.residuals.shape[1]
            for key, u, r in zip(batch, answer.points, answer.residuals, strict=True):
                found[key] = self._recent[key] = (u, r)
        return Answer(np.array([found[key][0] for key in wanted]), np.array([found[key][1] for key in wanted]))

    def _unseen(self, points: Array, batch: Container[bytes]) -> list[Array]:
        """Those that `ask` will have to pay for, once this batch is in."""
        distinct = dict(zip(keys(points), points, strict=True))
        return [u for key, u in distinct.items() if not (key in self._known or key in self._recent or key in batch)]

    def _forget_oldest(self) -> None:
        while len(self._recent) * (self._moments + 50) > MEMORY:
            self._recent.popitem(last=False)

    def _note_best(self, answer: Answer) -> None:
        loss = losses(answer.residuals)
        if loss.min() < self.best_loss:
            self.best_point, self.best_loss = answer.points[loss.argmin()], float(loss.min())
