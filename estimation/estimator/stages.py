"""One estimation as a task: earlier stages, the search, later weighting steps, inference and counterfactuals."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from estimation.errors import RunError
from estimation.estimator.counterfactuals import counterfactuals
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.fit import Fit, fit
from estimation.estimator.hidden_state import begin_confirming, confirm
from estimation.estimator.reused import reused_trials
from estimation.estimator.reweighting import reweighted
from estimation.estimator.seeds import check_replications
from estimation.estimator.uncertainty import Uncertainty, assess
from estimation.execution.tasks import Task
from estimation.notices import Kind
from estimation.problem.problem import FinishedStage, Problem


@dataclass
class Stage:
    """One stage's work. It is filled in as the task goes, so a run that is stopped can still say how far it got."""

    problem: Problem
    log: TaskLog
    first_fit: Fit | None = None  # under the first step's weighting
    fit: Fit | None = None
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    counterfactuals: dict[str, Any] = field(default_factory=dict)
    is_done: bool = False


def new_stages(problem: Problem, new_account: Callable[[Problem], TaskLog]) -> list[Stage]:
    return [Stage(stage, new_account(stage)) for stage in problem.stages]


def estimate_stages(stages: list[Stage]) -> Task[None]:
    passed: dict[str, float] = {}
    uncertainty = None
    if isinstance(finished := stages[0].problem.earlier, FinishedStage):
        passed, uncertainty = finished.passes_on, Uncertainty.from_result(finished.result)
    for stage in stages:
        stage.problem = inheriting(stage.problem, passed)
        if passed.keys() & stage.problem.parameters.free.keys():
            stage.problem = replace(stage.problem, parameters=stage.problem.parameters.starting_from(passed))
        for name in passed.keys() & set(stage.problem.parameters.fixed) - set(stage.problem.inherited):
            if passed[name] != stage.problem.parameters.fixed[name]:
                earlier = f"the earlier stage's value of it, {passed[name]:.6g},"
                stage.log.warn(Kind.ASSUMPTION(f"'{name}' is fixed in this spec, so {earlier} is not used."))
        passed = passed_on((yield from _estimate(stage, uncertainty)))
        uncertainty = stage.uncertainty


def inheriting(problem: Problem, estimates: dict[str, float]) -> Problem:
    if not problem.inherited:
        return problem
    return replace(problem, parameters=problem.parameters.fixing({name: estimates[name] for name in problem.inherited}))


def passed_on(found: Fit) -> dict[str, float]:
    return found.problem.parameters.fixed | found.estimates


def _estimate(stage: Stage, earlier: Uncertainty | None) -> Task[Fit]:
    evaluator, log = Evaluator(stage.problem, stage.log), stage.log
    if stage.problem.weighting.kind not in ("two_step", "iterated"):
        for warning in stage.problem.weighting.warnings:
            log.warn(Kind.ASSUMPTION(warning))
    try:
        stage.first_fit = yield from fit(evaluator, (yield from reused_trials(evaluator)))
    except RunError:
        if not log.has_succeeded:  # a wrong name says more than that every point failed
            log.returned.refuse_unknown(stage.problem)
        raise
    stage.fit = found = yield from reweighted(evaluator, stage.first_fit)
    log.on_best = None
    confirming = yield from begin_confirming(evaluator, found)
    yield from check_replications(evaluator, found.best)
    stage.uncertainty = yield from assess(evaluator, found, earlier)
    stage.counterfactuals, warnings = yield from counterfactuals(evaluator, found, stage.uncertainty)
    yield from confirm(evaluator, confirming)
    log.warnings += [*stage.uncertainty.warnings, *warnings]
    stage.is_done = True
    return found
