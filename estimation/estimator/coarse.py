"""Work on the cheap model that `search.coarse` describes. It is counted, but stays out of the history."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from estimation.errors import RunError
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.fit import Fit
from estimation.execution.tasks import Task
from estimation.notices import Kind

T = TypeVar("T")

OPENING = "With the options of search.coarse: "


def on_coarse(evaluator: Evaluator, task: Callable[[Evaluator], Task[T]]) -> Task[T]:
    log, problem = evaluator.log, evaluator.problem.coarse
    assert problem is not None
    own = TaskLog(log.statuses, rounds=log.rounds, searches=log.searches, has_succeeded=log.has_succeeded)
    own.on_best = log.on_best
    try:
        return (yield from task(Evaluator(problem, own)))
    except RunError as error:
        if not own.has_succeeded:  # a wrong name says more than that every point failed
            own.returned.refuse_unknown(problem)
        if type(error) is RunError:
            raise RunError(f"{OPENING}{error}") from None
        raise
    finally:
        log.rounds, log.searches = own.rounds, own.searches
        log.ended_by, log.was_refused = log.ended_by or own.ended_by, log.was_refused or own.was_refused
        log.unpolished |= own.unpolished
        for notice in own.warnings:
            log.warn(notice._replace(detail=f"{notice.detail} This was with the options of search.coarse."))


def finished_from(found: Fit, coarse: Fit, log: TaskLog) -> Fit:
    """The real model's fit, with what the search of the box on the coarse one has to say of it."""
    outcome, searched = found.outcome, coarse.outcome
    if not found.is_local:
        if outcome.converged:
            log.warn(
                Kind.STORED_WORK("The coarse model's minima led nowhere on the real one, so that searched the box.")
            )
        return replace(found, coarse=coarse)
    starts = [searched.minima[end.origin].starts if end.origin is not None else 0 for end in outcome.minima]
    minima = tuple(replace(end, starts=max(end.starts, own)) for end, own in zip(outcome.minima, starts, strict=True))
    reason = f"On the coarse model: {searched.reason}"
    if outcome.converged and searched.converged:
        reason += " Its minima were finished on the real one."
    outcome = replace(
        outcome,
        minima=minima,
        converged=outcome.converged and searched.converged,
        reason=reason if outcome.converged else outcome.reason,
        doubts=(*searched.doubts, *outcome.doubts),
    )
    return replace(found, outcome=outcome, coarse=coarse)
