"""The rounds of one search: its best point so far, and what becomes of a round that is refused for want of time."""

from collections.abc import Sequence

import numpy as np

from estimation.arrays import Array
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.trials import Trial, losses_of
from estimation.execution.tasks import Cause, Halted, Need, Task
from estimation.search.budget import SAME_MINIMUM
from estimation.search.protocol import Batch

GRACE = 40  # points for each parameter and one, for a search that the result needs even when time is short
ENDED_BY = {
    "max_time": "The search was ended to keep within search.max_time.",
    "finish": "The search was ended by `smm finish`.",
}


def why_ended(cause: Cause, is_polished: bool) -> str:
    if is_polished:
        return f"{ENDED_BY[cause]} Its best point is a local minimum, but it had not finished looking for a better one."
    return (
        f"{ENDED_BY[cause]} Its best point had not been polished, so it may be far from any minimum, and standard "
        "errors and tests there may mislead."
    )


class Rounds:
    def __init__(self, evaluator: Evaluator, stored: Sequence[Trial], is_global: bool) -> None:
        """A search that is not global takes an estimate to another model or weighting, or onto its conditions."""
        self._evaluator, problem = evaluator, evaluator.problem
        self._must_converge = not is_global and (problem.penalty is not None or problem.weighting.inverts is not None)
        self._allowed = GRACE * (problem.space.n + 1)
        self._grace = 0 if is_global else self._allowed
        self._stored = stored  # scored only once the best point is wanted, which in most sweep cells it never is
        self._best: tuple[float, Trial | None] = np.inf, None
        self.ended = ""  # why, once a round has been refused

    @property
    def best(self) -> tuple[float, Trial | None]:
        if stored := self._stored:
            self._stored = ()
            self.note(stored, losses_of(self._evaluator.problem.objective.merit, stored))
        return self._best

    def note(self, trials: Sequence[Trial], losses: Array) -> None:
        losses = np.where(losses < np.inf, losses, np.inf)
        if losses.min() < self._best[0]:
            self._best = float(losses.min()), trials[int(losses.argmin())]

    def evaluate(self, batch: Batch, values: Array, origin: tuple[str, int], ahead: Array | None) -> Task[list[Trial]]:
        """A trial for each row; or, if the search has `ended`, for those that had been evaluated by then."""
        evaluator, need = self._evaluator, self._need(batch)
        self._grace -= len(values)
        try:
            return (yield from evaluator.evaluate(values, batch.phase, origin=origin, ahead=ahead, need=need))
        except Halted as refusal:
            if not (halt := refusal.halt).keeps_best:
                raise
        repeats, before = len(evaluator.problem.setups), self.best[0]
        is_kept = np.isin(np.arange(len(values) * repeats), halt.kept).reshape(-1, repeats).all(axis=1)
        if trials := (yield from evaluator.evaluate(values[is_kept], batch.phase)):
            self.note(trials, losses_of(evaluator.problem.objective.merit, trials))
        loss, best = self.best
        if best is None:  # with nothing to show, as in a stage that had not begun, it goes on to its first minimum
            self._grace = self._allowed
            return (yield from evaluator.evaluate(values, batch.phase, origin=origin, need="first"))
        is_polished = batch.is_polished and loss >= SAME_MINIMUM * before
        evaluator.log.ended_by, self.ended = halt.cause, why_ended(halt.cause, is_polished)
        if not is_polished:
            evaluator.log.unpolished.add(best.values.tobytes())
        return trials

    def _need(self, batch: Batch) -> Need:
        if self._grace > 0 and (self._must_converge or not batch.is_polished):
            return "vital"
        return "spare" if batch.is_polished else "wanted"
