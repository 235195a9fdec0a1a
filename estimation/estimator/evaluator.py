"""Between the searches, which see arrays, and the scheduler, which sees model calls.

An `Evaluator` asks for a problem's points, averages their replications, lines the moments up with the targets and
keeps the log of what was asked. The log follows the order of asking, so no clock or worker can change it.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.estimator.comparison import ROUNDING, difference
from estimation.estimator.matrices import own_matrix, with_matrices
from estimation.estimator.missing_moments import Returned
from estimation.estimator.trials import Trial, nowhere, pick, pick_square, positions
from estimation.execution.tasks import Ask, Cause, Fork, Halted, Need, Task
from estimation.model.evaluation import REFUSAL, Evaluation, Key, Point, Setup, Status
from estimation.notices import Kind, Notice
from estimation.problem.positions import check_pairing
from estimation.problem.problem import Problem

T = TypeVar("T")


@dataclass
class TaskLog:
    """What a task has asked for so far."""

    statuses: dict[Key, Status] = field(default_factory=dict)  # one entry for each distinct model evaluation
    trials: dict[Key, Trial] = field(default_factory=dict)  # the distinct points of the task's own problem
    rounds: int = 0
    is_mid_round: bool = False  # the next points were begun with the last, and belong to their round
    searches: int = 0
    warnings: list[Notice] = field(default_factory=list)
    # Hooks for the progress line. Only the main task of a run has them.
    on_warning: Callable[[str], None] | None = None
    on_best: Callable[[int, float, dict[str, float]], None] | None = None
    on_minimum: Callable[[Any], Task[None]] | None = None  # given the `Fit` so far; it is silent while `on_best` is
    ended_by: Cause | None = None  # if a search was ended at its best point, for want of time
    unpolished: set[bytes] = field(default_factory=set)  # the values of such points that were no minima
    was_refused: bool = False  # whether any points were, for want of time
    # The check that the model repeats itself: its first success is asked for again, from cold, with the next batch.
    to_repeat: Point | None = None
    has_succeeded: bool = False
    returned: Returned = field(default_factory=Returned)  # until then

    @property
    def failures(self) -> dict[str, int]:
        return dict(Counter(status for status in self.statuses.values() if status != "ok"))

    def trusted(self, trials: Iterable[Trial]) -> list[Trial]:
        """Once a warm start has given other moments than a cold one, only cold ones are the model's."""
        has_differed = any(notice.kind is Kind.WARM_START for notice in self.warnings)
        return [trial for trial in trials if not (has_differed and trial.is_warm)]

    def warn(self, notice: Notice) -> None:
        if notice not in self.warnings:
            self.warnings.append(notice)
            if self.on_warning is not None:
                self.on_warning(notice.text)

    def absorb(self, others: Sequence["TaskLog"]) -> None:
        """Count the work of tasks that ran side by side."""
        self.rounds += max((other.rounds for other in others), default=0)
        for other in others:
            self.statuses.update(other.statuses)


def _points(values: Array, setups: Sequence[Setup]) -> list[Point]:
    return [Point(setup, tuple(row)) for row in (values + 0.0).tolist() for setup in setups]


def _why_unusable(returned: tuple[str, ...], unusable: list[str]) -> tuple[Status, str]:
    if absent := [name for name in unusable if name not in returned]:
        return "error", f"The model did not return the moment '{absent[0]}' at this point."
    return "infeasible", f"The moment '{unusable[0]}' is not finite."


class Evaluator:
    def __init__(self, problem: Problem, log: TaskLog | None = None) -> None:
        self.problem = problem
        self.log = TaskLog() if log is None else log

    def with_problem(self, problem: Problem) -> "Evaluator":
        """An evaluator of a variant of the problem, whose work goes on the same log."""
        return Evaluator(problem, self.log)

    def evaluate(
        self,
        values: Array,
        phase: str,
        options: Mapping[str, Any] | None = None,
        targeted: bool = True,
        origin: tuple[str, int] | None = None,
        ahead: Array | None = None,
        need: Need | None = None,
    ) -> Task[list[Trial]]:
        """One round: a Trial for each row of `values`, shape (k, all parameters).

        `options` are laid over the problem's. With `targeted=False`, as for a counterfactual, a targeted moment that
        is absent or not finite is no failure. `origin`, `ahead` and `need` are those of `Ask`.
        """
        problem, log = self.problem, self.log
        setups = replace(problem, options={**problem.options, **options}).setups if options else problem.setups
        points, early = _points(values, setups), [] if ahead is None else _points(ahead, setups)
        if not points:
            return []
        repeated, log.to_repeat = log.to_repeat, None
        twice = [] if repeated is None else [repeated._replace(repeat=i) for i in (0, 1)]
        try:
            answers = yield Ask([*points, *twice], phase, origin, early, need=need, checks=len(twice))
        except Halted:
            log.was_refused = True
            raise
        if twice:
            (_, second), (_, first) = answers.pop(), answers.pop()
            self._compare(first, second)

        known, fixed = len(log.statuses), ~problem.parameters.is_free
        is_own = (values[:, fixed] == list(problem.parameters.fixed.values())).all(axis=1)
        groups = [answers[start : start + len(setups)] for start in range(0, len(answers), len(setups))]
        trials = [self.averaged(replications, phase) for replications in groups]
        if targeted:
            trials = yield from with_matrices(problem, trials, phase)
        trials = [self.lined_up(trial, targeted) for trial in trials]
        for row, (trial, replications) in enumerate(zip(trials, groups, strict=True)):
            for one in replications:
                is_plain = trial.status == "ok" or len(setups) == 1
                log.statuses.setdefault(one[0].key, trial.status if is_plain else self.status_of(one, targeted))
            if targeted and not options and is_own[row]:
                log.trials.setdefault(replications[0][0].key, trial)
            if targeted and trial.status == "ok" and not log.has_succeeded:
                point = replications[0][0]
                log.has_succeeded, log.to_repeat = True, point._replace(setup=point.setup.cold)
        log.is_mid_round = bool(early) and not log.is_mid_round
        log.rounds += len(log.statuses) > known and not log.is_mid_round
        if not log.has_succeeded and all(trial.message.startswith(REFUSAL) for trial in trials):
            raise InputError(trials[0].message.removeprefix(REFUSAL))
        if targeted and not log.has_succeeded:
            for trial in trials:
                log.returned.note(trial.names)
            log.returned.refuse_unknown(problem, is_final=not problem.parameters.free)
        return trials

    def averaged(self, replications: Sequence[tuple[Point, Evaluation]], phase: str) -> Trial:
        """The Trial that one point's evaluations amount to, before it is `lined_up`."""
        evaluations = [evaluation for _, evaluation in replications]
        first = next((e for e in evaluations if e.status != "ok"), evaluations[0])
        moments, covariance = first.moments, first.covariance
        if first.status == "ok" and len(evaluations) > 1:
            moments = np.mean([pick(e.names, e.moments, first.names) for e in evaluations], axis=0)
            each = [pick_square(e.names, e.covariance, first.names) for e in evaluations if e.covariance is not None]
            covariance = np.mean(each, axis=0) if each else None
        values, number = np.array(replications[0][0].values), self.log.rounds + 1
        names, dof, is_warm = first.names, first.covariance_dof, replications[0][0].setup.is_warm
        return Trial(
            values, first.status, names, moments, None, first.message, number, phase, covariance, dof, is_warm=is_warm
        )

    def status_of(self, replication: tuple[Point, Evaluation], targeted: bool = True) -> Status:
        """Of one evaluation, whatever the others at its point gave."""
        trial = self.averaged([replication], "")
        return self._with_moments(trial, targeted).status

    def match(self, trial: Trial) -> Trial:
        """The trial lined up with this problem's targets, which need not be those it was asked for under.

        Before any point has succeeded, a target that the trial lacks is an InputError.
        """
        if not self.log.has_succeeded:
            self.log.returned.note(trial.names)
            self.log.returned.refuse_unknown(self.problem)
        return self.lined_up(trial)

    def lined_up(self, trial: Trial, targeted: bool = True) -> Trial:
        """With its moments in the objective's order, and the status that they give it."""
        problem, trial = self.problem, self._with_moments(trial, targeted)
        if not targeted or trial.status != "ok":
            return trial
        if problem.needs_rows and trial.covariance is None:
            raise InputError(problem.needs_rows)
        if not problem.weighting.is_continuous:
            return trial
        matrix = own_matrix(problem, trial)
        if matrix is not None and problem.weighting.root_at(matrix) is not None:
            return trial._replace(matrix=matrix)
        what = "The covariance of the moments" if problem.weighting.kind == "cue" else "The weighting matrix"
        message = (
            f"{what} is not positive definite here. If some targets follow from the others, give them weight 0. "
            "There must also be more observations, or clusters, than targets."
        )
        return trial._replace(status="infeasible", columns=nowhere(len(problem.objective.moments)), message=message)

    def _with_moments(self, trial: Trial, targeted: bool) -> Trial:
        objective = self.problem.objective
        status, message = trial.status, trial.message
        if trial.names:
            if not self.log.has_succeeded:
                check_pairing(objective.targets, trial.names)
            matched = pick(trial.names, trial.moments, objective.moments)
            unusable = np.isnan(matched)
            if not targeted or not (unusable.any() and (unusable := unusable & objective.needed).any()):
                columns = None if matched is trial.moments else positions(trial.names, objective.moments)
                return trial._replace(status="ok", columns=columns, message="")
            status, message = _why_unusable(trial.names, [objective.moments[i] for i in np.flatnonzero(unusable)])
        return trial._replace(status=status, columns=nowhere(len(objective.moments)), message=message)

    def _compare(self, first: Evaluation, second: Evaluation) -> None:
        if change := difference(first, second, ROUNDING, self.problem.targets.names):
            self.log.warn(
                Kind.NOT_DETERMINISTIC(
                    f"at one point and one seed, {change}. The search and the standard errors cannot be trusted. Draw "
                    "all shocks from the `seed` argument, outside jitted code (NumPy's seed does not reach it), and "
                    "do not write to arrays that later calls read."
                )
            )

    def fork(self, tasks: Mapping[str, tuple[Problem, Callable[["Evaluator"], Task[T]]]]) -> Task[dict[str, T]]:
        """Run several tasks side by side, each given an evaluator of its own problem. Names must be unique in a run."""
        logs = {name: TaskLog(has_succeeded=True) for name in tasks}

        def run(name: str) -> Task[T]:
            problem, task = tasks[name]
            returned = yield from task(Evaluator(problem, logs[name]))
            logs[name].trials.clear()  # a thousand histories would not fit in memory
            return returned

        results: dict[str, T] = yield Fork({name: run(name) for name in tasks})
        self.log.absorb(list(logs.values()))
        return results
