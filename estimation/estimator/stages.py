"""One estimation as a task: earlier stages, the search, later weighting steps, inference and counterfactuals."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from estimation.errors import RunError
from estimation.estimator.counterfactuals import counterfactuals
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.fit import Fit
from estimation.estimator.hidden_state import begin_confirming, confirm
from estimation.estimator.matrices import takes_rows
from estimation.estimator.minimise import minimise
from estimation.estimator.reused import reused_trials
from estimation.estimator.reweighting import reweighted
from estimation.estimator.seeds import check_replications
from estimation.estimator.uncertainty import Uncertainty, assess
from estimation.execution.tasks import Task
from estimation.notices import Kind, listed
from estimation.problem.problem import FinishedStage, Problem
from estimation.problem.weighting import STEPWISE
from estimation.result_types import Record


@dataclass
class Stage:
    """One stage's work. It is filled in as the task goes, so a run that is stopped can still say how far it got."""

    problem: Problem
    log: TaskLog
    first_fit: Fit | None = None  # under the first step's weighting
    fit: Fit | None = None
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    counterfactuals: Record = field(default_factory=lambda: Record(counterfactuals={}, counterfactual_parameters={}))
    is_done: bool = False


def new_stages(problem: Problem, new_log: Callable[[Problem], TaskLog]) -> list[Stage]:
    return [Stage(stage, new_log(stage)) for stage in problem.stages]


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
        before = () if stage.problem.earlier is None else stage.problem.earlier.equilibrium
        if prices := [price for price in before if price in stage.problem.inherited]:
            stage.log.warn(
                Kind.ASSUMPTION(
                    f"The earlier stage's price {listed(prices)} is held fixed here, in counterfactuals too, so its "
                    "market need not clear. To solve for it again, give it bounds and repeat `equilibrium`."
                )
            )
        passed = passed_on((yield from _estimate(stage, uncertainty)))
        uncertainty = stage.uncertainty


def inheriting(problem: Problem, estimates: dict[str, float]) -> Problem:
    if not problem.inherited:
        return problem
    return replace(problem, parameters=problem.parameters.fixing({name: estimates[name] for name in problem.inherited}))


def passed_on(found: Fit) -> dict[str, float]:
    return found.problem.parameters.fixed | found.estimates


def _with_rows(stage: Stage, first: Fit) -> Fit:
    """The model returns `Rows`. Unless the spec says how to weigh them, this fit was the first of two steps."""
    problem = first.problem
    if not takes_rows(problem, first.best):
        stage.log.warn(Kind.ASSUMPTION("The spec's covariance is used, and that of the model's Rows is not."))
    elif problem.targets.se is not None:
        stage.log.warn(Kind.ASSUMPTION("The errors come from the model's Rows, and not from the targets' se."))
    elif problem.weighting_choice is None:
        stage.problem = stage.problem.retargeted(weighting_choice="two_step", first_step=problem.weighting.kind)
        return replace(first, problem=stage.problem.focused(problem.parameters.focus))
    return first


def _estimate(stage: Stage, earlier: Uncertainty | None) -> Task[Fit]:
    evaluator, log = Evaluator(stage.problem, stage.log), stage.log
    if stage.problem.weighting.kind not in STEPWISE:
        for warning in stage.problem.weighting.warnings:
            log.warn(Kind.ASSUMPTION(warning))
    try:
        first = yield from minimise(evaluator, (yield from reused_trials(evaluator)))
    except RunError:
        if not log.has_succeeded:  # a wrong name says more than that every point failed
            log.returned.refuse_unknown(stage.problem)
        raise
    if first.best.covariance is not None:
        first = _with_rows(stage, first)
    stage.first_fit = first
    stage.fit = found = yield from reweighted(evaluator, first)
    log.on_best = None
    confirming = yield from begin_confirming(evaluator, found)
    yield from check_replications(evaluator, found.best)
    stage.uncertainty = yield from assess(evaluator, found, earlier)
    stage.counterfactuals, warnings = yield from counterfactuals(evaluator, found, stage.uncertainty)
    yield from confirm(evaluator, confirming)
    log.warnings += [*found.notices, *stage.uncertainty.warnings, *warnings]
    stage.is_done = True
    return found
