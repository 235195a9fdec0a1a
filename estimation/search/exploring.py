"""A multistart, and the checks that its best point must pass before it may end."""

from collections.abc import Generator

import numpy as np

from estimation.arrays import Array
from estimation.search.focus import Survey
from estimation.search.multistart import Multistart
from estimation.search.protocol import Answer, Batch
from estimation.search.second_look import second_look
from estimation.search.surroundings import starts_around

SURVEY_POINTS, SURVEY_ROUNDS = 25, 10  # a survey waits no longer for a search to end; points are per parameter and one
SAME_PLACE = 0.005  # in the cube; a best point that has moved less is not checked again


def explore(multistart: Multistart, survey: Survey, is_global: bool, seed: int) -> Generator[Batch, Answer, None]:
    """Whatever a check turns up is followed by more searching, and a new best point is checked in its turn."""
    searches, budget = multistart.searches, multistart.budget
    surveyed, has_shrunk, checked = (budget.spent, searches.rounds), not is_global, None

    def is_survey_due() -> bool:
        """A cube that is too coarse should be found early, as searching in it is wasted."""
        points, rounds = budget.spent - surveyed[0], searches.rounds - surveyed[1]
        is_overdue = points >= SURVEY_POINTS * (multistart.n + 1) and rounds >= SURVEY_ROUNDS
        if searches.leader is None:
            return is_overdue and not has_shrunk
        return (searches.leader.done or is_overdue) and survey.suspects_at(budget.best_point)

    while True:
        budget.note([])
        has_ended = yield from multistart.run(pause=is_survey_due)
        if has_ended:
            yield from second_look(searches)
        is_exact = searches.leader is not None and searches.leader.exact
        may_be_beaten, is_thrifty = is_global and not is_exact, multistart.is_settled_by_credit
        if (may_be_beaten or not np.all(budget.sizes)) and not has_shrunk:  # with no sizes, exact may be an illusion
            has_shrunk, before = True, budget.best_loss
            small = yield from survey.shrink(np.random.default_rng([seed % 2**64, 1]))
            if small is not None and may_be_beaten and not is_thrifty:
                multistart.scout(small)
            has_ended &= budget.best_loss == before
        is_checked = has_ended and (budget.best_point is None or _is_at(budget.best_point, checked))
        if is_checked and not searches.running:
            return
        if not is_checked:
            checked = budget.best_point if has_ended else checked
            in_place = may_be_beaten or (has_ended and not (is_exact or is_thrifty))
            yield from survey.examine(in_place, elsewhere=may_be_beaten)
            surveyed = budget.spent, searches.rounds
            if has_ended and may_be_beaten and searches.leader is not None and searches.leader.loss > 0:
                for point in (yield from starts_around(budget, searches.leader, only_dips=is_thrifty)):
                    multistart.scout(point)
        if budget.best_point is not None and budget.best_loss < searches.best_loss:
            multistart.offer(Answer(budget.best_point[None], budget.best_residual[None]))


def _is_at(point: Array, other: Array | None) -> bool:
    return other is not None and bool(np.abs(point - other).max() < SAME_PLACE)
