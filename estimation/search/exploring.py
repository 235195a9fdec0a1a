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
    race, ledger = multistart.race, multistart.ledger
    surveyed, has_shrunk, checked = (ledger.spent, race.rounds), not is_global, None

    def is_survey_due() -> bool:
        """A cube that is too coarse should be found early, as searching in it is wasted."""
        points, rounds = ledger.spent - surveyed[0], race.rounds - surveyed[1]
        is_overdue = points >= SURVEY_POINTS * (multistart.n + 1) and rounds >= SURVEY_ROUNDS
        if race.leader is None:
            return is_overdue and not has_shrunk
        return (race.leader.done or is_overdue) and survey.suspects_at(ledger.best_point)

    while True:
        ledger.note([])
        has_ended = yield from multistart.run(pause=is_survey_due)
        if has_ended:
            yield from second_look(race)
        is_exact = race.leader is not None and race.leader.exact
        may_be_beaten, is_thrifty = is_global and not is_exact, multistart.is_settled_by_credit
        if (may_be_beaten or not np.all(ledger.sizes)) and not has_shrunk:  # with no sizes, exact may be an illusion
            has_shrunk, before = True, ledger.best_loss
            small = yield from survey.shrink(np.random.default_rng([seed % 2**64, 1]))
            if small is not None and may_be_beaten and not is_thrifty:
                multistart.scout(small)
            has_ended &= ledger.best_loss == before
        is_checked = has_ended and (ledger.best_point is None or _is_at(ledger.best_point, checked))
        if is_checked and not race.running:
            return
        if not is_checked:
            checked = ledger.best_point if has_ended else checked
            in_place = may_be_beaten or (has_ended and not (is_exact or is_thrifty))
            yield from survey.examine(in_place, elsewhere=may_be_beaten)
            surveyed = ledger.spent, race.rounds
            if has_ended and may_be_beaten and race.leader is not None and race.leader.loss > 0:
                for point in (yield from starts_around(ledger, race.leader, only_dips=is_thrifty)):
                    multistart.scout(point)
        if ledger.best_point is not None and ledger.best_loss < race.best_loss:
            multistart.offer(Answer(ledger.best_point[None], ledger.best_residual[None]))


def _is_at(point: Array, other: Array | None) -> bool:
    return other is not None and bool(np.abs(point - other).max() < SAME_PLACE)
