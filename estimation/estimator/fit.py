"""One search of a problem's residuals, from nothing or from an earlier fit. `minimise` adds the conditions."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimation.arrays import Array
from estimation.errors import RunError
from estimation.estimator.cold import from_cold
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.matrices import weighing_function
from estimation.estimator.replay import Diverged, Replay, of_earlier_version
from estimation.estimator.rounds import Rounds
from estimation.estimator.thinning import thinned
from estimation.estimator.trials import Trial, losses_of, stacked
from estimation.execution.tasks import Task
from estimation.notices import Kind, Notice
from estimation.problem.objective import Mask, Stack
from estimation.problem.problem import Problem
from estimation.search import methods
from estimation.search.budget import losses
from estimation.search.protocol import Answer, Batch, Minimum, Outcome, Search, Stop

MOST_KNOWN = 600  # stored points handed to a refit, so that its cost does not grow with the history
EARLIER_VERSION = (
    "An earlier version of smm-cluster began this search. Its points were kept and its starts taken as done, but it "
    "missed more basins than this one does, so confirm a final estimate with a new run."
)


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem  # with the weighting that was minimised
    outcome: Outcome
    minima: tuple[Trial, ...]  # one for each of outcome.minima
    trials: Sequence[Trial]  # what the search saw, stored points included; `thinned`, if they are very many
    binding: Mask | None = None  # the objective's rows that are held at zero; None until the conditions are seen to
    notices: tuple[Notice, ...] = ()  # on how well they hold
    pull: float = 1.0  # the multiple of the usual penalty that they turned out to need
    coarse: "Fit | None" = None  # that of the coarse model, whose minima this one finished

    @property
    def best(self) -> Trial:
        return self.minima[0]

    @cached_property
    def x(self) -> Array:
        return self.problem.parameters.x(self.best.values)

    @property
    def estimates(self) -> dict[str, float]:
        return self.problem.parameters.estimates(self.best.values)

    @property
    def loss(self) -> float:
        return self.outcome.minima[0].loss

    @property
    def is_local(self) -> bool:
        """Whether it came from the starts that it was given. If they all fail, the box is searched."""
        return any(minimum.origin is not None for minimum in self.outcome.minima)

    @cached_property
    def table(self) -> Stack:
        return stacked(self.trials)

    def only(self, i: int) -> "Fit":
        """With one of its minima alone."""
        return replace(self, outcome=replace(self.outcome, minima=(self.outcome.minima[i],)), minima=(self.minima[i],))


def fit(evaluator: Evaluator, stored: Sequence[Trial] = (), budget: int | None = None) -> Task[Fit]:
    """The full search, with `stored` points as a free head start. `budget` is the problem's, unless less is left."""
    problem = evaluator.problem
    budget = problem.budget if budget is None else budget
    if not problem.space.n:
        return (yield from _only_point(evaluator))
    before, most = len(evaluator.log.trials), len(evaluator.log.trials) + budget
    if inherited := (yield from of_earlier_version(evaluator)):
        stored, budget = [*stored, *inherited], max(budget - (len(evaluator.log.trials) - before), 0)
        evaluator.log.warn(Kind.STORED_WORK(EARLIER_VERSION))
    warm = evaluator.with_problem(problem.searched)
    while True:
        stored = thinned(problem, stored)
        known, sizes = _answer(problem, stacked(stored)) if stored else None, problem.residual_sizes
        search = methods.search(
            problem.space, problem.search, problem.seed, budget, known, sizes, bool(inherited), warm.problem.is_warm
        )
        replay = yield from Replay.open(warm, stacked(stored).values if evaluator.log.searches else None)
        try:
            found = yield from _follow(warm, search, stored, replay, strict=True)
            return (yield from _confirmed(evaluator, found, most))
        except Diverged:
            paid_for = yield from replay.recover()
            stored, budget = [*stored, *paid_for], max(budget - len(paid_for), 0)
            evaluator.log.warn(
                Kind.STORED_WORK(
                    "On resuming, the search proposed other points than the stored ones, as it can on another CPU or "
                    f"with other library versions. It went on from all {len(paid_for):,} stored points, so no work was "
                    "lost, but its path is not that of an unbroken run."
                )
            )


def _only_point(evaluator: Evaluator) -> Task[Fit]:
    problem = evaluator.problem
    (trial,) = yield from evaluator.evaluate(problem.parameters.values(np.zeros((1, 0))), "evaluating")
    if trial.status != "ok":
        raise RunError(f"The model failed at the fixed parameters ({trial.status}):\n\n{trial.message}")
    minimum = Minimum(np.zeros(0), float(problem.objective.loss(trial)), 1)
    outcome = Outcome(problem.space, (minimum,), True, "Every parameter is fixed.")
    return Fit(_weighed_at(problem, trial), outcome, (trial,), [trial])


def refit(
    evaluator: Evaluator, baseline: Fit, starts: Sequence[Array] | None = None, budget: int | None = None
) -> Task[Fit]:
    """Estimate a variant of the baseline's problem for a fraction of the cost.

    The search begins at `starts` (values of all the baseline's parameters; its minima by default), and knows the
    baseline's evaluations if they hold for this problem too.
    """
    evaluator = evaluator.with_problem(evaluator.problem.focused(baseline.problem.parameters.focus))
    problem = evaluator.problem
    budget = problem.budget if budget is None else budget
    if not problem.space.n:
        return (yield from _only_point(evaluator))
    starts = [minimum.values for minimum in baseline.minima] if starts is None else starts
    points = [problem.space.to_unit(problem.parameters.x(values)) for values in starts]
    stored, known = _stored_neighbours(evaluator, baseline, points)
    if inherited := (yield from of_earlier_version(evaluator)):
        stored = [*stored, *inherited]
        known = _answer(problem, stacked(stored))
    noise, sizes = baseline.outcome.noise_radius, problem.residual_sizes
    search = methods.refine(
        problem.space, problem.search, problem.seed, budget, known, points, noise, sizes, problem.evaluation.warm_start
    )
    return (yield from searched_locally(evaluator, search, starts, stored, budget))


def searched_locally(
    evaluator: Evaluator, search: Search, starts: Sequence[Array], stored: Sequence[Trial], budget: int
) -> Task[Fit]:
    """Carries out a search that builds on these `starts` and `stored` points."""
    warm, most = evaluator.with_problem(evaluator.problem.searched), len(evaluator.log.trials) + budget
    replay = yield from Replay.open(warm, np.array([*starts, *(trial.values for trial in stored)]))
    found = yield from _follow(warm, search, stored, replay, strict=False)
    return (yield from _confirmed(evaluator, found, most))


def _confirmed(evaluator: Evaluator, found: Fit, most_trials: int) -> Task[Fit]:
    """After warm starts: the fit with its best point's cold moments, or searched on from cold.

    That is done if the moments differ, and all later searches are then cold too; or if it may have ended on a kink.
    """
    if not found.problem.is_warm:
        return found
    problem, outcome = evaluator.problem.focused(found.problem.parameters.focus), found.outcome
    best, agrees = yield from from_cold(evaluator.with_problem(problem), found.best, found.table)
    if agrees and not (outcome.is_snagged and outcome.converged):
        minima = (replace(outcome.minima[0], loss=float(problem.objective.merit(best))), *outcome.minima[1:])
        trials = [best if trial is found.best else trial for trial in found.trials]
        return Fit(_weighed_at(problem, best), replace(outcome, minima=minima), (best, *found.minima[1:]), trials)
    asked = problem.evaluation
    problem = replace(problem, evaluation=problem.evaluation.model_copy(update={"warm_start": False}))
    baseline = Fit(problem, replace(outcome, noise_radius=0.0), found.minima, [best])
    left = max(most_trials - len(evaluator.log.trials), 0)
    cold = yield from refit(evaluator.with_problem(problem), baseline, budget=left)
    ends = [
        replace(e, origin=None if e.origin is None else outcome.minima[e.origin].origin) for e in cold.outcome.minima
    ]
    reported = outcome if cold.outcome.converged else cold.outcome
    return replace(
        cold,
        problem=replace(cold.problem, evaluation=asked) if agrees else cold.problem,
        trials=[*(trial for trial in found.trials if agrees and trial is not found.best), *cold.trials],
        outcome=replace(
            cold.outcome,
            minima=tuple(ends),
            converged=reported.converged,
            reason=reported.reason,
            doubts=outcome.doubts,
        ),
    )


def _answer(problem: Problem, trials: Stack) -> Answer:
    return Answer(problem.space.to_unit(problem.parameters.x(trials.values)), problem.objective.residuals(trials))


def _stored_neighbours(evaluator: Evaluator, baseline: Fit, starts: list[Array]) -> tuple[list[Trial], Answer]:
    """The baseline's trials under the new loss: the best ones and those nearest each start."""
    problem, before = evaluator.problem, baseline.problem
    if not problem.shares_moments_with(before) or weighing_function(problem) not in (None, weighing_function(before)):
        none = Stack(np.zeros((0, len(problem.parameters.names))), np.zeros((0, len(problem.objective.moments))))
        return [], _answer(problem, none)
    trials, table = baseline.trials, baseline.table
    if not problem.objective.lines_up_as(before.objective):
        trials = [evaluator.match(trial) for trial in trials]
        table = stacked(trials)
    known = _answer(problem, table)
    keep = np.arange(len(trials))
    most = max(MOST_KNOWN, 20 * problem.space.n)
    if len(trials) > most:
        scores = [(known.residuals**2).sum(axis=1), *(((known.points - u) ** 2).sum(axis=1) for u in starts)]
        ranks = np.min([np.argsort(np.argsort(score, kind="stable")) for score in scores], axis=0)
        keep = np.sort(np.argsort(ranks, kind="stable")[:most])
    return [trials[i] for i in keep.tolist()], Answer(known.points[keep], known.residuals[keep])


def _follow(evaluator: Evaluator, search: Search, stored: Sequence[Trial], replay: Replay, strict: bool) -> Task[Fit]:
    problem, log = evaluator.problem, evaluator.log
    parameters, seen = problem.parameters, {trial.values.tobytes(): trial for trial in stored}
    rounds, lowest, shown = Rounds(evaluator, stored, is_global=strict), np.inf, None
    try:
        batch = next(search)
        while True:
            position, space = replay.position, batch.space
            values = replay.follow(space, batch.points, strict)
            ahead = None if batch.ahead is None else replay.preview(space, batch.ahead)
            if batch.is_polished and log.on_best and log.on_minimum and rounds.best[1] is not shown:
                loss, shown = rounds.best
                assert shown is not None
                yield from log.on_minimum(_so_far(problem, batch, loss, shown, list(seen.values())))
            answer = None
            if trials := (yield from rounds.evaluate(batch, values, position, ahead)):
                table = stacked(trials)
                answer = Answer(space.to_unit(parameters.x(table.values)), problem.objective.residuals(table))
                seen.update((trial.values.tobytes(), trial) for trial in trials)
                rounds.note(trials, found := losses(answer.residuals))
                if log.on_best is not None and found.min() < lowest:
                    lowest = found.min()
                    log.on_best(len(log.statuses), float(lowest), parameters.estimates(trials[found.argmin()].values))
            while answer is None or rounds.ended:
                search.throw(Stop(rounds.ended, answer))
            batch = search.send(answer)
    except StopIteration as stop:
        outcome: Outcome = stop.value
    trials = list(seen.values())
    if not outcome.minima:
        raise RunError(_no_success(trials))
    minima = _trials_at(problem, outcome, trials)
    kept = thinned(problem, trials, minima)
    return Fit(_weighed_at(problem.focused(outcome.space.focus), minima[0]), outcome, minima, kept)


def _so_far(problem: Problem, batch: Batch, loss: float, best: Trial, trials: list[Trial]) -> Fit:
    """Of a search that is still going."""
    minimum = Minimum(batch.space.to_unit(problem.parameters.x(best.values)), loss, 1)
    outcome = Outcome(batch.space, (minimum,), False, "", batch.noise_radius)
    return Fit(_weighed_at(problem.focused(batch.space.focus), best), outcome, (best,), trials)


def _weighed_at(problem: Problem, best: Trial) -> Problem:
    return replace(problem, weighting=problem.weighting.at(best.matrix)) if problem.weighting.is_continuous else problem


def _trials_at(problem: Problem, outcome: Outcome, trials: list[Trial]) -> tuple[Trial, ...]:
    """The trial of each minimum: the nearest with its loss, as a change of focus moves points in their last digits."""
    points = outcome.space.to_unit(problem.parameters.x(np.array([trial.values for trial in trials])))
    merits = losses_of(problem.objective.merit, trials)
    found = []
    for minimum in outcome.minima:
        alike = np.flatnonzero(np.isclose(merits, minimum.loss, rtol=1e-12, atol=0))
        found.append(trials[alike[np.abs(points[alike] - minimum.point).max(axis=1).argmin()]])
    return tuple(found)


def _no_success(trials: list[Trial]) -> str:
    counts = Counter(trial.status for trial in trials)
    tally = ", ".join(f"{count} {status}" for status, count in counts.most_common())
    if not trials or "ok" in counts:
        return "No point gave a finite loss. Check the units of the targets, their weights and the budget."
    status = "error" if "error" in counts else counts.most_common(1)[0][0]
    example = next(trial for trial in trials if trial.status == status)
    cure = {
        "infeasible": "Narrow the bounds, or give a `start` at which the model has a solution.",
        "timeout": "Raise evaluation.timeout.",
    }.get(status, "`smm evaluate` calls the model once in this process, where a debugger can follow it.")
    opening = f"The model failed at all {len(trials)} points tried ({tally}). One of them:"
    return f"{opening}\n\n{example.message.rstrip()}\n\n{cure}"
