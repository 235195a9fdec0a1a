"""What each counterfactual comes to at an estimate: its moments, its equilibrium and its best policy. No errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, RunError, suggestion
from estimation.estimator.best_policy import Best, best_policy
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.minimise import minimise_again
from estimation.estimator.trials import Trial, moment_rows, pick, positions
from estimation.execution.tasks import Task
from estimation.inference.findings import selected
from estimation.model.fingerprint import digest
from estimation.notices import Kind, Notice, listed
from estimation.problem.scenario import Scenario
from estimation.result_types import Limit

PHASE = "counterfactuals"
ALONG = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9])  # shares of the way from the old prices to the new


@dataclass(frozen=True, eq=False)
class Solution:
    """Its arrays are over the `names`: the moments, and then the parameters that it chose or solved for."""

    scenario: Scenario
    moments: tuple[str, ...]
    level: Array  # all NaN if it failed
    baseline: Array
    values: Array | None = None  # of all the parameters; None if it failed
    search: Fit | None = None  # for those that it chose or solved for
    on_limit: Mapping[str, Limit] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.moments + self.scenario.solved

    @property
    def on_bound(self) -> list[int]:
        """The places of the parameters that a bound holds."""
        sides = [self.on_limit.get(name) for name in self.scenario.solved]
        return [len(self.moments) + i for i, side in enumerate(sides) if side in ("lower", "upper")]

    def cleared(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """The places of the moments that are zero in the counterfactual, and of those that are in the baseline."""
        both = (tuple(each.moment for each in own.equilibrium.values()) for own in (self.scenario, fit.problem))
        after, before = (places[places >= 0] for places in map(partial(positions, self.moments), both))
        return after, before

    def change(self, fit: Fit) -> Array:
        change = self.level - self.baseline
        change[np.intersect1d(*self.cleared(fit))] *= 0.0  # both are zero to the solver's precision
        return change + 0.0


def solutions(evaluator: Evaluator, fit: Fit, near: Mapping[str, Solution] = {}) -> Task[dict[str, Solution]]:
    """Of all the counterfactuals of the fit's problem, side by side. One that solves for nothing costs one evaluation.

    `near` are those of another estimate. Best policies are then followed from there, and the box is not searched again.
    """
    problem = fit.problem
    tasks = {name: (problem, partial(solution_of, name, fit, near.get(name))) for name in problem.counterfactuals}
    return (yield from evaluator.fork(tasks)) if tasks else {}


def solution_of(name: str, fit: Fit, near: Solution | None, evaluator: Evaluator) -> Task[Solution]:
    best, parameters, scenario = fit.best, fit.problem.parameters, fit.problem.counterfactuals[name]
    values, columns = scenario.applied(parameters, best.values), parameters.columns(scenario.solved)
    search, on_limit = None, dict[str, Limit]()

    def failed(reason: str) -> Solution:
        unknown = np.full(len(best.names) + len(columns), np.nan)
        notice = Kind.MISSING(f"The counterfactual '{name}' {reason}")
        return Solution(scenario, best.names, unknown, unknown, notices=(notice,))

    if scenario.solved:
        # Under a name of its own, so that a run that resumes with other ranges does not take up this search's points.
        task = "solving " + digest([scenario.moments, scenario.solved, dict(scenario.ranges)])[:8]
        solving = partial(_solved, scenario, fit, values, None if near is None else near.search)
        answer = (yield from evaluator.fork({task: (fit.problem, partial(_or_error, solving))}))[task]
        if isinstance(answer, str):
            what = "equilibrium" if scenario.goal is None else "best policy"
            return failed(f"has no {what} that could be found. {answer}")
        search, on_limit = answer
        trial = search.best
    else:
        (trial,) = yield from evaluated(evaluator, scenario, values[None])
    if trial.status != "ok":
        return failed(f"could not be evaluated ({trial.status}): " + trial.message.strip().rpartition("\n")[2])

    own = [*(search.notices if search else ()), *_doubts(scenario, fit, trial)]
    notices = (each.kind(f"In the counterfactual '{name}', {each.detail[0].lower()}{each.detail[1:]}") for each in own)
    level = np.append(trial.moments, trial.values[columns])
    baseline = np.append(pick(best.names, best.moments, trial.names), best.values[columns])
    return Solution(scenario, trial.names, level, baseline, trial.values, search, on_limit, tuple(notices))


def evaluated(evaluator: Evaluator, scenario: Scenario, values: Array) -> Task[list[Trial]]:
    return evaluator.evaluate(values, PHASE, scenario.options, targeted=False)


def _doubts(scenario: Scenario, fit: Fit, trial: Trial) -> list[Notice]:
    """A counterfactual may leave the region that the estimate had to be in, but seldom means to."""
    parameters = fit.problem.parameters
    broken = parameters.broken_by(trial.values)
    notices = [Kind.ASSUMPTION(f"the model was called outside the constraint {text!r}.") for text in broken]
    if scenario.scales and not fit.best.values[parameters.columns(list(scenario.scales))].any():
        notices.append(Kind.ASSUMPTION(f"scaling leaves {listed(list(scenario.scales))} at 0. Give a value instead."))
    if absent := selected(trial.names, np.isnan(trial.moments)):
        notices.append(Kind.MISSING(f"the model gives no finite value for {listed(absent)}."))
    return notices


def _or_error(solving: Callable[[Evaluator], Task[Best]], evaluator: Evaluator) -> Task[Best | str]:
    try:
        return (yield from solving(evaluator))
    except (RunError, InputError) as error:
        return " ".join(str(error).partition("\n")[0].split())


def _solved(scenario: Scenario, fit: Fit, values: Array, near: Fit | None, evaluator: Evaluator) -> Task[Best]:
    """An equilibrium is looked for from the estimate's prices outwards. RunError if there is no solution."""
    own = evaluator.with_problem(fit.problem.solving(scenario, values))
    if unknown := [name for name in scenario.moments if name not in fit.best.names]:
        parameters, space = own.problem.parameters, own.problem.space
        start = parameters.values(space.from_unit(space.to_unit(parameters.x(values))))
        (trial,) = yield from evaluated(evaluator, scenario, start[None])
        if trial.names and (unknown := [name for name in unknown if name not in trial.names]):
            raise RunError(f"The model returns no moment '{unknown[0]}'. {suggestion(unknown[0], trial.names)}")
    if scenario.goal is None:
        found, on_limit = Best((yield from minimise_again(own, fit, [values])), {})
    else:
        found, on_limit = yield from best_policy(own, scenario, near)
    if not found.outcome.converged:
        raise RunError(found.outcome.reason)
    if scenario.equilibrium and (yield from _may_be_another_branch(evaluator, scenario, fit, found)):
        doubt = Kind.RIVAL(
            "the equilibrium that was found may not be the one that the estimate's moves to. Narrow the prices' bounds "
            "to one branch, or make the change in smaller steps."
        )
        found = replace(found, notices=(*found.notices, doubt))
    return Best(found, on_limit)


def _may_be_another_branch(evaluator: Evaluator, scenario: Scenario, fit: Fit, found: Fit) -> Task[bool]:
    """Along one branch, the markets come ever nearer to clearing on the way from the old prices to the new.

    If they cleared before, they also answer to the prices in the same direction as they did then.
    """
    parameters, space = found.problem.parameters, found.problem.space
    columns = parameters.columns(tuple(scenario.equilibrium))
    moments = tuple(each.moment for each in scenario.equilibrium.values())
    old, new = fit.best.values[columns], found.best.values[columns]
    values = np.tile(found.best.values, (len(ALONG), 1))
    values[:, columns] = old + ALONG[:, None] * (new - old)
    distance = np.abs(space.to_unit(parameters.x(values[0])) - space.to_unit(found.x)).max()
    if distance <= max(1e-3, 10 * found.outcome.noise_radius):
        return False
    is_inside = space.allows(parameters.x(values))  # a fixed value may lie outside the range that it is given here
    if not is_inside[-1]:
        return False
    after = moment_rows((yield from evaluated(evaluator, scenario, values[is_inside])), moments)
    units = np.abs(after).max(axis=0) + np.finfo(float).tiny
    misses = np.linalg.norm(after / units, axis=1)
    if (np.diff(misses) > 0.02 * misses.max()).any():
        return True
    if scenario.equilibrium != fit.problem.equilibrium:
        return False
    beside = fit.best.values.copy()
    beside[columns] = values[1, columns]
    (before,) = moment_rows((yield from evaluator.evaluate(beside[None], PHASE, targeted=False)), moments)
    return bool((before / units) @ (after[-1] / units) > 0)
