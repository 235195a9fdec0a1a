"""The one constrained minimisation: the estimate, and every sweep cell, profile, draw and equilibrium after it.

A search only ever minimises a sum of squares. Conditions enter it as a moderate penalty, which leads it to the right
basins. Each minimum that could be the best is then `settled` onto the conditions, and they are ranked by their loss.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from estimation.arrays import Array
from estimation.errors import RunError
from estimation.estimator.basins import large_loss
from estimation.estimator.coarse import finished_from, on_coarse
from estimation.estimator.conditions import first_penalty, settled
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit, fit, refit
from estimation.estimator.leads import Lead, followed, leads_of, start_of
from estimation.estimator.reused import reused_trials
from estimation.estimator.trials import Trial, stacked
from estimation.execution.tasks import Task
from estimation.notices import Kind
from estimation.problem.objective import Penalty
from estimation.problem.problem import Problem
from estimation.search import methods
from estimation.search.protocol import Minimum

MOST_SETTLED, MOST_RIVALS = 10, 2  # minima that could be the best, and others
MOST_SEARCHES = 3  # of the whole box, each under four times the penalty of the last
WEAK = 1.5  # a penalty under which the loss is less by this factor may have hidden a basin
SAME_PLACE = 1e-3  # in the cube
KEPT_BACK = 20  # points for each parameter, and at most a fifth of the budget, which a search leaves for settling


class NoSolution(RunError):
    """The model meets the conditions at no point that was found."""


def minimise(evaluator: Evaluator, stored: Sequence[Trial] = (), budget: int | None = None) -> Task[Fit]:
    """Over the whole box, with `stored` points as a free head start. `budget` is the problem's, unless less is left."""
    problem = evaluator.problem
    budget = problem.budget if budget is None else budget
    if problem.coarse is not None and problem.space.n and budget:
        return (yield from _coarse_to_fine(evaluator, budget))
    if not (problem.objective.conditions.any() and problem.space.n):
        return _checked((yield from fit(evaluator, stored, budget)))
    work = _Work(evaluator, budget)
    sample = stacked((yield from work.sample()))
    for attempt in range(MOST_SEARCHES):
        pull = 4.0**attempt
        penalty = first_penalty(problem, sample, pull)
        found = yield from fit(work.under(penalty), () if attempt else stored, work.searchable)
        yield from work.settle(found)
        is_weak = not work.ends or work.least_loss > WEAK * found.loss + 1e-8 * large_loss(problem, found)
        if not (is_weak and found.outcome.converged) or not work.searchable or evaluator.log.ended_by:
            break
        if not work.ends:
            yield from work.find_any(penalty, found)
            break
    return replace(work.result(found), pull=pull)


def _coarse_to_fine(evaluator: Evaluator, budget: int) -> Task[Fit]:
    """Each of the two models has the budget, so that the cheap one cannot leave the real one without."""

    def search(cheap: Evaluator) -> Task[Fit]:
        return (yield from minimise(cheap, (yield from reused_trials(cheap)), budget))

    coarse = yield from on_coarse(evaluator, search)
    real = evaluator.with_problem(evaluator.problem.focused(coarse.problem.parameters.focus))
    found = yield from minimise_from(real, leads_of(coarse), budget, coarse)
    return finished_from(found, coarse, evaluator.log)


def minimise_from(
    evaluator: Evaluator, leads: Sequence[Lead], budget: int | None = None, coarse: Fit | None = None
) -> Task[Fit]:
    """From the minima of an earlier run, or of the `coarse` model."""
    problem = evaluator.problem
    budget = problem.budget if budget is None else budget

    def search(evaluator: Evaluator, budget: int) -> Task[Fit]:
        return followed(evaluator, leads, budget, is_focused=coarse is not None)

    if not problem.objective.conditions.any():
        return _checked((yield from search(evaluator, budget)))
    work = _Work(evaluator, budget)
    sample = coarse.trials[:200] if coarse else (yield from work.probe(start_of(problem, leads[0])))
    return (yield from work.locally(search, sample, coarse.pull if coarse else 1.0))


def minimise_again(
    evaluator: Evaluator, baseline: Fit, starts: Sequence[Array] | None = None, budget: int | None = None
) -> Task[Fit]:
    """A variant of the baseline's problem, from `starts` (values of all parameters; its minima by default)."""
    problem = evaluator.problem.focused(baseline.problem.parameters.focus)
    budget = problem.budget if budget is None else budget
    if not (problem.objective.conditions.any() and problem.space.n):
        return _checked((yield from refit(evaluator, baseline, starts, budget)))
    work = _Work(evaluator.with_problem(problem), budget)
    if problem.space.names == baseline.problem.space.names and problem.functions == baseline.problem.functions:
        sample = [work.evaluator.lined_up(trial) for trial in baseline.trials[:200]]
    else:
        sample = yield from work.probe(baseline.best.values if starts is None else starts[0])
    return (yield from work.locally(lambda under, left: refit(under, baseline, starts, left), sample, baseline.pull))


def _checked(found: Fit) -> Fit:
    """A fit with no conditions, or with no parameter to meet them by."""
    objective = found.problem.objective
    gaps = objective.gaps(found.best)
    allowed = 1e-9 * np.pad(np.abs(objective.targets.values), (0, len(gaps) - objective.m), constant_values=1.0)
    if (missed := objective.conditions & (np.where(objective.equalities, np.abs(gaps), gaps) > allowed)).any():
        misses = objective.misses(gaps, np.flatnonzero(missed).tolist())
        raise NoSolution(f"No parameter is left to meet the conditions with: {misses}.")
    return replace(found, binding=objective.equalities)


class _Work:
    """One minimisation with conditions: its budget, and the minima at which they hold."""

    def __init__(self, evaluator: Evaluator, budget: int) -> None:
        self.evaluator, self._most = evaluator, len(evaluator.log.trials) + budget
        self._kept_back = min(KEPT_BACK * (evaluator.problem.space.n + 1), budget // 5)
        self.ends: list[Fit] = []
        self._short: list[Fit] = []  # ends at which they do not hold
        self._trials: dict[bytes, Trial] = {}

    @property
    def left(self) -> int:
        return max(self._most - len(self.evaluator.log.trials), 0)

    @property
    def searchable(self) -> int:
        return max(self.left - self._kept_back, 0)

    @property
    def least_loss(self) -> float:
        return min((end.loss for end in self.ends), default=np.inf)

    def under(self, penalty: Penalty) -> Evaluator:
        return self.evaluator.with_problem(self.evaluator.problem.penalised(penalty))

    def _evaluate(self, points: Array) -> Task[list[Trial]]:
        problem = self.evaluator.problem
        values = problem.parameters.values(problem.space.from_unit(points[: self.searchable // 2]))
        trials = yield from self.evaluator.evaluate(values, "scaling")
        self._note(trials)
        return trials

    def sample(self) -> Task[list[Trial]]:
        """Points to scale the penalty by. As a rule the search will ask for them too, and have them for nothing."""
        problem, trials = self.evaluator.problem, list[Trial]()
        for points in methods.first_points(problem.space, problem.search, problem.seed):
            trials += yield from self._evaluate(points)
            if sum(trial.status == "ok" for trial in trials) > min(problem.space.n, 5):
                break
        return trials

    def probe(self, values: Array) -> Task[list[Trial]]:
        """The same for a search that starts from these values."""
        problem = self.evaluator.problem
        return self._evaluate(methods.around(problem.space, problem.space.to_unit(problem.parameters.x(values))))

    def locally(self, search: Callable[[Evaluator, int], Task[Fit]], sample: Sequence[Trial], pull: float) -> Task[Fit]:
        """A local `search`, given its evaluator and its budget, under a penalty that the `sample` scales."""
        penalty = first_penalty(self.evaluator.problem, stacked(sample), pull)
        found = yield from search(self.under(penalty), self.searchable)
        yield from self.settle(found)
        if not self.ends and found.outcome.converged and self.searchable and not self.evaluator.log.ended_by:
            yield from self.find_any(penalty, found)
        return replace(self.result(found), pull=pull)

    def _note(self, trials: Sequence[Trial]) -> None:
        self._trials.update((trial.values.tobytes(), trial) for trial in trials)

    def settle(self, found: Fit) -> Task[None]:
        """A penalised loss is at most that of any point of its basin at which the conditions hold."""
        self._note(found.trials)
        log, rivals = self.evaluator.log, 0
        on_best, log.on_best = log.on_best, None  # each update of the multipliers is a search with a loss of its own
        for i, minimum in enumerate(found.outcome.minima[:MOST_SETTLED]):
            if minimum.loss > self.least_loss:
                is_near_conditions = found.problem.objective.loss(found.minima[i]) > 0.5 * minimum.loss
                is_near_conditions |= minimum.loss <= 1e-8 * large_loss(found.problem, found)
                if not is_near_conditions or (rivals := rivals + 1) > MOST_RIVALS:
                    continue
            end = yield from settled(self.evaluator, found.only(i), self.left)
            self._note(end.trials)
            own = replace(end.outcome.minima[0], starts=minimum.starts, origin=minimum.origin)
            end = replace(end, outcome=replace(end.outcome, minima=(own,)))
            (self._short if end.binding is None else self.ends).append(end)
        log.on_best = on_best

    def find_any(self, penalty: Penalty, found: Fit) -> Task[None]:
        """Searches the box for the conditions alone, and minimises from where they hold. NoSolution if nowhere."""
        problem, on_best = self.evaluator.problem.focused(found.problem.parameters.focus), self.evaluator.log.on_best
        self.evaluator.log.on_best = None
        alone = problem.penalised(replace(penalty, is_alone=True))
        roots = yield from fit(self.evaluator.with_problem(alone), budget=self.searchable)
        yield from self.settle(replace(roots, outcome=replace(roots.outcome, minima=roots.outcome.minima[:3])))
        self.evaluator.log.on_best = on_best
        if not self.ends:
            if roots.outcome.converged:
                raise NoSolution(_nowhere(roots))
            self._short.insert(0, roots.only(0))
            return
        feasible, self.ends = self.ends, []
        steep = self.under(replace(penalty, scale=128 * penalty.scale))
        for root in feasible:
            yield from self.settle((yield from refit(steep, replace(root, trials=root.minima), budget=self.left)))
        if not self.ends:
            doubt = "No search along the conditions ended on them, so this point meets them but may not fit best."
            self.ends = [replace(end, notices=(Kind.DOUBTFUL_MINIMUM(doubt),)) for end in feasible]

    def result(self, found: Fit) -> Fit:
        """The distinct ends, best first, as a fit of the problem without a penalty."""
        ends = sorted(self.ends, key=lambda end: end.loss) or self._short[:1]
        first = ends[0]
        problem = replace(first.problem, penalty=None)
        minima, trials = list[Minimum](), list[Trial]()
        for end in ends:
            point = problem.space.to_unit(problem.parameters.x(end.best.values))
            minimum = replace(end.outcome.minima[0], point=point, loss=float(problem.objective.loss(end.best)))
            if same := [i for i, other in enumerate(minima) if np.abs(other.point - point).max() < SAME_PLACE]:
                minima[same[0]] = replace(minima[same[0]], starts=minima[same[0]].starts + minimum.starts)
            else:
                minima.append(minimum)
                trials.append(end.best)
        is_cut_short = not (self.ends and found.outcome.converged) or any(not e.outcome.converged for e in self._short)
        outcome = replace(first.outcome, minima=tuple(minima), converged=not is_cut_short, doubts=found.outcome.doubts)
        reason = found.outcome.reason
        if is_cut_short and found.outcome.converged:
            reason = "The budget ran out while the minima were being brought onto the conditions."
        fit = replace(first, problem=problem, outcome=replace(outcome, reason=reason), minima=tuple(trials))
        fit = replace(fit, trials=list(self._trials.values()))
        if self.ends:
            return fit
        unmet = Kind.UNMET(f"The conditions do not hold yet: {_misses(problem, first.best)}.")
        return replace(fit, binding=problem.objective.equalities, notices=(unmet,))


def _misses(problem: Problem, trial: Trial) -> str:
    objective = problem.objective
    gaps = objective.gaps(trial)
    misses = np.where(objective.equalities, np.abs(gaps), gaps * objective.conditions)
    if problem.penalty is not None:
        misses[objective.conditions] /= problem.penalty.typical
    worst = [i for i in np.argsort(-misses, kind="stable").tolist() if misses[i] > 1e-6 * misses.max()]
    return objective.misses(gaps, worst)


def _nowhere(roots: Fit) -> str:
    at = ", ".join(f"{name} = {value:.6g}" for name, value in list(roots.estimates.items())[:8])
    return (
        f"The model meets its conditions at no point that was tried. It came nearest at {at}, where "
        f"{_misses(roots.problem, roots.best)}. Widen the bounds and constraints, or check the conditions and their "
        "units."
    )
