"""One estimation as a task: earlier stages, the search, later weighting steps, inference and counterfactuals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from estimation.errors import RunError
from estimation.estimator.counterfactuals import counterfactuals, no_counterfactuals
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.first_fit import coarse_estimate, first_fit
from estimation.estimator.fit import Fit
from estimation.estimator.hidden_state import begin_confirming, confirm
from estimation.estimator.inheritance import Uncertainty
from estimation.estimator.leads import EarlierRun
from estimation.estimator.matrices import takes_rows
from estimation.estimator.provisional import Provisional, provisional
from estimation.estimator.reweighting import reweighted
from estimation.estimator.rounds import why_ended
from estimation.estimator.seeds import check_replications
from estimation.estimator.solutions import Solution
from estimation.estimator.uncertainty import assess
from estimation.execution.tasks import Halted, Task
from estimation.notices import Kind, Notice, listed
from estimation.problem.problem import FinishedStage, Problem
from estimation.problem.weighting import STEPWISE
from estimation.result_types import Record


@dataclass
class Stage:
    """One stage's work. It is filled in as the task goes, so a run that is stopped can still say how far it got."""

    problem: Problem
    log: TaskLog
    start: EarlierRun | None = None  # its minima are followed up, unless its evaluations can be reused
    first_fit: Fit | None = None  # under the first step's weighting
    fit: Fit | None = None
    coarse: Fit | None = None  # the coarse model's, under the same weighting
    provisional: Provisional | None = None  # the best minimum so far
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    counterfactuals: Record = field(default_factory=no_counterfactuals)
    solutions: Mapping[str, Solution] = field(default_factory=dict)  # of the counterfactuals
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


def _note_minimum(stage: Stage, found: Fit) -> Task[None]:
    """Not one of another version of the model; nor a worse one, as when a later step searches the box anew."""
    problem, before = found.problem, stage.provisional
    if before is not None and before.fit.loss < found.loss:
        then = before.fit.problem
        if then.weighting is problem.weighting and then.penalty is problem.penalty:
            return
    if problem.options is stage.problem.options:
        stage.provisional = yield from provisional(found, before)


def _as_ended(found: Fit, log: TaskLog) -> Fit:
    """Whatever steps came after a search that was ended for want of time, that is what the user must know."""
    if log.ended_by is None:
        return found
    reason = why_ended(log.ended_by, is_polished=found.best.values.tobytes() not in log.unpolished)
    return replace(found, outcome=replace(found.outcome, converged=False, reason=reason))


def _estimate(stage: Stage, earlier: Uncertainty | None) -> Task[Fit]:
    evaluator, log = Evaluator(stage.problem, stage.log), stage.log
    log.on_minimum = partial(_note_minimum, stage)
    if stage.problem.weighting.kind not in STEPWISE:
        for warning in stage.problem.weighting.warnings:
            log.warn(Kind.ASSUMPTION(warning))
    try:
        first = yield from first_fit(evaluator, stage.start)
    except RunError:
        if not log.has_succeeded:  # a wrong name says more than that every point failed
            log.returned.refuse_unknown(stage.problem)
        raise
    stage.problem = replace(stage.problem, search=first.problem.search)
    if first.best.covariance is not None:
        first = _with_rows(stage, first)
    stage.first_fit = first
    stage.fit = found = _as_ended((yield from reweighted(evaluator, first)), log)
    log.on_best = None
    stage.provisional = yield from provisional(found, stage.provisional)
    warnings: list[Notice] = []
    try:
        stage.coarse = yield from coarse_estimate(evaluator, first, found)
        confirming = yield from begin_confirming(evaluator, found)
        yield from check_replications(evaluator, found.best)
        stage.uncertainty = _or_provisional((yield from assess(evaluator, found, earlier)), stage)
        stage.counterfactuals, warnings, stage.solutions = yield from counterfactuals(
            evaluator, found, stage.uncertainty
        )
        yield from confirm(evaluator, confirming)
    except Halted as refusal:
        stage.uncertainty = _or_provisional(stage.uncertainty, stage)
        warnings.append(
            Kind.MISSING(f"{refusal} Some of the work that follows the search, checks included, was left undone.")
        )
    log.warnings += [*found.notices, *stage.uncertainty.warnings, *warnings]
    stage.is_done = True
    return found


def _or_provisional(found: Uncertainty, stage: Stage) -> Uncertainty:
    """If time ran out before inference had its slopes, those of the search's own points stand in."""
    if found.report["standard_errors"] or not stage.log.was_refused or stage.provisional is None:
        return found
    if not (rough := stage.provisional.uncertainty).report["standard_errors"]:
        return found
    return replace(rough, warnings=[*found.warnings, *rough.warnings])
