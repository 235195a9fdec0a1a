"""The one door through which a search asks for points.

It keeps the width and the budget, never pays twice, and stops a search that goes round in circles.
"""

from collections import OrderedDict
from collections.abc import Container, Generator

import numpy as np

from estimation.arrays import Array
from estimation.problem.space import Space
from estimation.search.protocol import Answer, Batch, Stop

MEMORY = 10_000_000  # residuals kept for repeats. Past that the oldest are asked for again, at no cost to the budget.
SAME_MINIMUM = 0.99  # a point with at least this share of a polished minimum's loss leaves it the answer
MOST_IDLE = 1000  # requests in a row with no new point. They cost nothing, so the budget alone would never end them.


class CutShort(Exception):
    """The search may not go on. The message tells the user why."""


def losses(residuals: Array) -> Array:
    """Each row's sum of squares. Failed points get infinity, which only ever serves to rank them last."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = np.einsum("ij,ij->i", residuals, residuals)
    return np.where(np.isfinite(total), total, np.inf)


def join(answers: list[Answer]) -> Answer:
    return Answer(np.concatenate([a.points for a in answers]), np.concatenate([a.residuals for a in answers]))


def rows(answer: Answer, which: np.ndarray | slice | list[int]) -> Answer:
    return Answer(answer.points[which], answer.residuals[which])


def relocated(answer: Answer, old: Space, new: Space) -> Answer:
    return answer if new is old else Answer(new.to_unit(old.from_unit(answer.points)), answer.residuals)


def keys(points: Array, digits: int = 14) -> list[bytes]:
    """Points that differ only by rounding, as after a trip to the user's units and back, nearly always share a key."""
    return [u.tobytes() for u in np.round(points, digits) + 0.0]


class Budget:
    def __init__(
        self,
        space: Space,
        width: int,
        limit: int,
        known: Answer | None = None,
        sizes: Array | float = 0.0,
        is_blurred: bool = False,
    ) -> None:
        """`sizes` are those of the weighted moments, against which a change in them is judged; 0 where not known.

        `is_blurred`: the model has warm starts. Its solver then hardly answers a tiny step, which looks like a kink.
        """
        self.is_blurred = is_blurred
        self.space, self.width, self.limit, self.known, self.sizes = space, width, limit, known, sizes
        self.spent = self._spent_before = self._moments = self._idle = 0
        self.spaces = [space]  # every cube that the search has had, this one last
        self.best_point: Array | None = None
        self.best_loss, self.best_residual = np.inf, np.zeros(0)
        self.polished = np.inf, 0.0  # the loss and the noise radius of the best minimum that has been polished
        self._paid: set[bytes] = set()
        self._recalled: set[bytes] = set()  # known points that have been asked for
        self._recent: OrderedDict[bytes, tuple[Array, Array]] = OrderedDict()
        self._known: dict[bytes, tuple[Array, Array]] = {}
        if known is not None and len(known.points):
            self._known = dict(zip(keys(known.points), zip(known.points, known.residuals, strict=True), strict=True))
            self._note_best(known)

    def ask(self, points: Array, phase: str, ahead: Array | None = None) -> Generator[Batch, Answer, Answer]:
        """Evaluate one or more points, in as many rounds as the width needs. `ahead` are those of the next call."""
        wanted = keys(points)
        self.note(wanted)
        found = {key: pair for key in wanted if (pair := self._known.get(key) or self._recent.get(key))}
        missing = list({key: u for key, u in zip(wanted, points, strict=True) if key not in found}.items())
        while missing:
            room = min(self.width, self.limit - self.spent)
            if room <= 0:
                raise CutShort(f"The budget of {self.limit} points ran out before the search ended.")
            batch, missing = dict(missing[:room]), missing[room:]
            self._forget_oldest()
            early = [] if ahead is None else self._unseen(ahead, batch)[: room - len(batch)]
            answer = yield from self._answer(np.array(list(batch.values())), phase, np.array(early) if early else None)
            self._note_best(answer)
            self._paid.update(batch)
            self.spent, self._moments = self._spent_before + len(self._paid), answer.residuals.shape[1]
            for key, u, r in zip(batch, answer.points, answer.residuals, strict=True):
                found[key] = self._recent[key] = (u, r)
        return Answer(np.array([found[key][0] for key in wanted]), np.array([found[key][1] for key in wanted]))

    def _answer(self, points: Array, phase: str, ahead: Array | None) -> Generator[Batch, Answer, Answer]:
        loss, noise_radius = self.polished
        is_polished = np.inf > self.best_loss >= SAME_MINIMUM * loss
        try:
            return (yield Batch(self.space, points, phase, ahead, is_polished, noise_radius))
        except Stop as stop:
            if stop.answer is not None:
                self._note_best(stop.answer)
            raise CutShort(str(stop)) from None

    def moved_to(self, space: Space) -> "Budget":
        """The same budget and the same evaluated points, in another cube."""
        pairs = [*self._known.values(), *self._recent.values()]
        if self.best_point is not None and keys(self.best_point[None])[0] not in self._known | self._recent:
            pairs.append((self.best_point, self.best_residual))
        seen = Answer(np.array([u for u, _ in pairs]), np.array([r for _, r in pairs])) if pairs else None
        moved = Budget(space, self.width, self.limit, seen and relocated(seen, self.space, space), self.sizes)
        moved.spent = moved._spent_before = self.spent
        moved.is_blurred = self.is_blurred
        moved.spaces[:0] = self.spaces
        return moved

    def note(self, wanted: list[bytes]) -> None:
        """Count a request, even one for no points, and raise CutShort after too many that bring nothing new."""
        new = [key for key in wanted if key not in self._paid and key not in self._recalled]
        self._recalled.update(key for key in new if key in self._known)
        self._idle = 0 if new else self._idle + 1
        if self._idle > MOST_IDLE:
            raise CutShort(
                "The search was stopped before it converged, as it kept returning to points that it had already tried. "
                "A larger budget will not help: try another seed or search.method."
            )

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
            i = loss.argmin()
            self.best_point, self.best_residual, self.best_loss = answer.points[i], answer.residuals[i], float(loss[i])
