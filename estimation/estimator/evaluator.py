"""Between the searches, which see arrays, and the scheduler, which sees model calls.

An `Evaluator` asks for a problem's points, averages their replications, lines the moments up with the targets and
keeps the log of what was asked. The log follows the order of asking, so no clock or worker can change it.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.errors import InputError, RunError, suggestion
from estimation.estimator.comparison import ROUNDING, difference
from estimation.estimator.missing_moments import Returned
from estimation.execution.tasks import Ask, Fork, Task
from estimation.model.evaluation import REFUSAL, Evaluation, Key, Point, Setup, Status
from estimation.notices import Kind, Notice
from estimation.problem.covariance import checked_covariance
from estimation.problem.problem import Problem

T = TypeVar("T")


class Trial(NamedTuple):
    """One point of a problem, averaged over its replications."""

    values: Array  # all the parameters
    status: Status
    names: tuple[str, ...]  # every moment that the model returned
    moments: Array
    matched: Array  # the moments in the targets' order; all NaN unless the status is ok
    message: str
    round: int
    phase: str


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
    # The check that the model repeats itself: its first success is asked for again with the next batch.
    to_repeat: tuple[Point, Evaluation] | None = None
    has_succeeded: bool = False
    returned: Returned = field(default_factory=Returned)  # until then

    @property
    def failures(self) -> dict[str, int]:
        return dict(Counter(status for status in self.statuses.values() if status != "ok"))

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


@lru_cache(maxsize=64)
def _positions(names: tuple[str, ...], wanted: tuple[str, ...]) -> NDArray[np.intp]:
    index = {name: i for i, name in enumerate(names)}
    return np.array([index.get(name, -1) for name in wanted], np.intp)


def pick(names: tuple[str, ...], moments: Array, wanted: tuple[str, ...]) -> Array:
    """The wanted moments, NaN where there is none of that name."""
    return moments if names == wanted else np.append(moments, np.nan)[_positions(names, wanted)]


def _points(values: Array, setups: Sequence[Setup]) -> list[Point]:
    return [Point(setup, tuple(row)) for row in (values + 0.0).tolist() for setup in setups]


def covariance_setup(problem: Problem) -> Setup:
    assert problem.covariance_function is not None
    options = problem.covariance_function.accepted(problem.options)
    return Setup(problem.role("covariance"), problem.parameters.names, problem.seed, options)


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
    ) -> Task[list[Trial]]:
        """One round: a Trial for each row of `values`, shape (k, all parameters).

        `options` are laid over the problem's. With `targeted=False`, as for a counterfactual, a targeted moment that
        is absent or not finite is no failure. `origin` and `ahead` are those of `Ask`.
        """
        problem, log = self.problem, self.log
        setups = replace(problem, options={**problem.options, **options}).setups if options else problem.setups
        points, early = _points(values, setups), [] if ahead is None else _points(ahead, setups)
        if not points:
            return []
        repeated, log.to_repeat = log.to_repeat, None
        answers = yield Ask([*points, repeated[0]._replace(repeat=1)] if repeated else points, phase, origin, early)
        if repeated:
            self._compare(repeated[1], answers.pop()[1])

        known = len(log.statuses)
        trials, fixed = [], ~problem.parameters.is_free
        is_own = (values[:, fixed] == list(problem.parameters.fixed.values())).all(axis=1)
        for row, start in enumerate(range(0, len(answers), len(setups))):
            replications = answers[start : start + len(setups)]
            trial = self.trial(replications, phase, targeted)
            trials.append(trial)
            for point, evaluation in replications:
                alone = (
                    trial
                    if trial.status == "ok" or len(setups) == 1
                    else self.trial([(point, evaluation)], phase, targeted)
                )
                log.statuses.setdefault(point.key, alone.status)
            if targeted and not options and is_own[row]:
                log.trials.setdefault(replications[0][0].key, trial)
            if targeted and trial.status == "ok" and not log.has_succeeded:
                log.has_succeeded, log.to_repeat = True, replications[0]
        log.is_mid_round = bool(early) and not log.is_mid_round
        log.rounds += len(log.statuses) > known and not log.is_mid_round
        if not log.has_succeeded and all(trial.message.startswith(REFUSAL) for trial in trials):
            raise InputError(trials[0].message.removeprefix(REFUSAL))
        if targeted and not log.has_succeeded:
            for trial in trials:
                log.returned.note(trial.names)
            log.returned.refuse_unknown(problem, is_final=not problem.parameters.free)
        return trials

    def trial(self, replications: Sequence[tuple[Point, Evaluation]], phase: str, targeted: bool = True) -> Trial:
        """The Trial that one point's evaluations amount to under this problem's targets."""
        evaluations = [evaluation for _, evaluation in replications]
        first = next((e for e in evaluations if e.status != "ok"), evaluations[0])
        moments = first.moments
        if first.status == "ok" and len(evaluations) > 1:
            moments = np.mean([pick(e.names, e.moments, first.names) for e in evaluations], axis=0)
        values = np.array(replications[0][0].values)
        trial = Trial(values, first.status, first.names, moments, moments, first.message, self.log.rounds + 1, phase)
        return self._lined_up(trial, targeted)

    def match(self, trial: Trial) -> Trial:
        """The trial lined up with this problem's targets, which need not be those it was asked for under.

        Before any point has succeeded, a target that the trial lacks is an InputError.
        """
        if not self.log.has_succeeded:
            self.log.returned.note(trial.names)
            self.log.returned.refuse_unknown(self.problem)
        return self._lined_up(trial, targeted=True)

    def _lined_up(self, trial: Trial, targeted: bool) -> Trial:
        targets = self.problem.targets
        status, message = trial.status, trial.message
        if trial.names:
            matched = pick(trial.names, trial.moments, targets.names)
            unusable = np.isnan(matched)
            if not targeted or not (unusable.any() and (unusable := unusable & self.problem.weighting.used).any()):
                return trial._replace(status="ok", matched=matched, message="")
            status, message = self._why_unusable(trial.names, np.flatnonzero(unusable))
        return trial._replace(status=status, matched=np.full(len(targets.names), np.nan), message=message)

    def _why_unusable(self, names: tuple[str, ...], unusable: NDArray[np.intp]) -> tuple[Status, str]:
        targets = self.problem.targets
        absent = unusable[_positions(names, targets.names)[unusable] < 0]
        if not len(absent):
            return "infeasible", f"The moment '{targets.names[unusable[0]]}' is not finite."
        return "error", f"The model did not return the moment '{targets.names[absent[0]]}' at this point."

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

    def covariance_at(self, values: Array) -> Task[Array | None]:
        """The targets' covariance matrix: the user's own, or their function's value at these parameters.

        None if neither was given. RunError if the function fails, and InputError if it returns no covariance.
        """
        problem, function = self.problem, self.problem.covariance_function
        if function is None:
            return problem.covariance
        ((_, evaluation),) = yield Ask([Point(covariance_setup(problem), tuple(values.tolist()))], "covariance")
        source, wanted = f"the covariance function {function.label}", problem.targets.names
        if evaluation.status != "ok":
            raise RunError(f"The covariance function {function.label} failed:\n{evaluation.message}")
        size = round(len(evaluation.moments) ** 0.5)
        if not evaluation.names and size != len(wanted):
            raise InputError(
                f"There are {len(wanted)} targets, but {source} returned a {size} x {size} array. "
                "Return one row for each target in the targets' order, or a DataFrame labelled by moment."
            )
        order = _positions(evaluation.names or wanted, wanted)
        if (order < 0).any():
            name = wanted[int(order.argmin())]
            raise InputError(f"The target '{name}' has no row in {source}. {suggestion(name, evaluation.names)}")
        return checked_covariance(evaluation.moments.reshape(size, size)[np.ix_(order, order)], wanted, None, source)
