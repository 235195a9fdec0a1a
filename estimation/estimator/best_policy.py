"""The policy that makes a moment greatest or least, found by the same search as the estimate.

That search minimises squares. So the moment gets a target beyond its reach, and the nearest miss is the best policy.
A target that comes within reach after all is moved further off, and one so far off that it blurs the top, nearer.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimation.arrays import Array
from estimation.errors import RunError
from estimation.estimator.basins import SAME_PLACE
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.minimise import minimise, minimise_again
from estimation.estimator.trials import moment_rows
from estimation.execution.tasks import Task
from estimation.notices import Kind, Notice, listed
from estimation.problem.objective import Mask
from estimation.problem.problem import Problem
from estimation.problem.scenario import Goal, Scenario
from estimation.problem.targets import Targets
from estimation.problem.weighting import build_weighting
from estimation.result_types import Limit
from estimation.search import methods

MOST_AIMS, FURTHER = 8, 16  # targets that are tried, each so many times as far off as the last
BEYOND = 2  # spreads between the best value that is known and the target
DWARFED = 1e-5  # a spread near the best policy that is less than this share of the one in force
BESIDE = (1e-4, 0.1, 0.4)  # moves from the best policy, as shares of the box: to find an edge, and an idle parameter
ON_LIMIT = 1e-6  # a share of the box
TIE = 1e-4  # two policies do about as well if their losses differ by this share


class Best(NamedTuple):
    fit: Fit
    on_limit: dict[str, Limit]  # by parameter


def best_policy(evaluator: Evaluator, scenario: Scenario, near: Fit | None) -> Task[Best]:
    """The evaluator's problem is `solving` the scenario. `near` is the answer at another estimate."""
    assert scenario.goal is not None
    found = yield from _searched(evaluator, scenario.goal, near)
    if not found.outcome.converged:
        return Best(found, {})
    idle, at_edge = yield from _look_around(evaluator, scenario, found)
    on_limit: dict[str, Limit] = dict.fromkeys(at_edge, "edge")
    on_limit |= _limits_reached(found)
    on_limit = {name: side for name, side in on_limit.items() if name not in idle}
    for name, side in on_limit.items():
        if side in ("lower", "upper") and np.isinf(getattr(found.problem.parameters.free[name], side)):
            raise _endless(scenario.goal)
    notices = [_on_limit(name, side, found.estimates[name]) for name, side in on_limit.items()]
    if idle:
        arbitrary = f"'{scenario.goal.moment}' does not depend on {listed(idle)}, so what was chosen is arbitrary."
        notices.append(Kind.UNIDENTIFIED(arbitrary))
    notices += [] if idle else _rivals(found, scenario)
    return Best(replace(found, notices=(*found.notices, *notices)), on_limit)


def _searched(evaluator: Evaluator, goal: Goal, near: Fit | None) -> Task[Fit]:
    problem, is_tightened = evaluator.problem, False
    if near is not None and near.problem.space.names != problem.space.names:
        near = None
    top, spread = yield from _first_look(evaluator, goal, near)
    for _ in range(MOST_AIMS):
        own = evaluator.with_problem(_aiming(problem, goal, top + BEYOND * spread, spread))
        found = yield from (minimise(own) if near is None else minimise_again(own, near))
        if not found.outcome.converged:
            return found
        # Off the conditions the moment may be anything, so only the minima count.
        seen = found.minima if problem.equilibrium else found.trials
        reached = float(np.nanmax(goal.sign * moment_rows(seen, (goal.moment,))))
        if reached >= top + (BEYOND - 0.5) * spread:
            top, spread = reached, FURTHER * spread
        elif not is_tightened and 0 < (nearby := _spread_nearby(found)) < DWARFED * spread:
            top, spread, is_tightened = reached, _rounded(nearby, reached), True
        else:
            return found
    raise _endless(goal)


def _endless(goal: Goal) -> RunError:
    return RunError(f"'{goal.moment}' seems to {'rise' if goal.sign > 0 else 'fall'} without limit. Narrow the ranges.")


def _spread_nearby(found: Fit) -> float:
    """What the points near the best suggest for the whole box. A model's penalties elsewhere may dwarf that."""
    problem, table = found.problem, found.table
    distances = np.linalg.norm(
        problem.space.to_unit(problem.parameters.x(table.values)) - found.outcome.minima[0].point, axis=1
    )
    is_near = (distances > 0) & (distances < 0.1) & np.isfinite(table.matched[:, 0])
    drops = np.abs(table.matched[is_near, 0] - found.best.matched[0]) / distances[is_near]
    return float(np.quantile(drops, 0.75)) if len(drops) else 0.0


def _rounded(spread: float, top: float) -> float:
    """To a power of two, and clear of the moment's own rounding."""
    return float(np.exp2(np.round(np.log2(max(spread, 1e-9 * abs(top))))))


def _first_look(evaluator: Evaluator, goal: Goal, near: Fit | None) -> Task[tuple[float, float]]:
    """The best of the signed moment, and its spread among the better points, at points that the search begins with."""
    problem = evaluator.problem
    parameters, space = problem.parameters, problem.space
    batches = methods.first_points(space, problem.search, problem.seed)
    if near is not None:
        batches = iter([space.to_unit(np.array([parameters.x(trial.values) for trial in near.minima])), *batches])
    seen = np.zeros(0)
    for i, points in enumerate(batches):
        trials = yield from evaluator.evaluate(parameters.values(space.from_unit(points)), "scaling", targeted=False)
        seen = np.append(seen, goal.sign * moment_rows(trials, (goal.moment,)))
        seen = np.sort(seen[np.isfinite(seen)])[::-1]
        if near is not None and len(seen):
            assert near.problem.targets.se is not None
            return float(seen[0]), float(near.problem.targets.se[0])
        if i and len(np.unique(seen)) > 2 * space.n + 2:
            break
    if not len(seen):
        cause = next((trial.message.strip().rpartition("\n")[2] for trial in trials if trial.message), "")
        raise RunError(f"The model gave no finite '{goal.moment}' at any point that was tried. {cause}")
    distinct = np.unique(seen)[::-1]
    spread = distinct[0] - distinct[len(distinct) // 2] or abs(seen[0]) or 1.0
    return float(seen[0]), _rounded(spread, seen[0])


def _aiming(problem: Problem, goal: Goal, aim: float, spread: float) -> Problem:
    targets = Targets((goal.moment,), np.array([goal.sign * aim]), np.array([spread]), None, ("",), (goal.place,))
    return replace(problem, targets=targets, weighting=build_weighting("diagonal", targets, None, None))


def binding_limits(found: Fit) -> Mask:
    """Which of the space's `limits` hold the best policy."""
    distances: Array = found.problem.space.distances(found.x)
    return distances <= max(ON_LIMIT, 0.1 * found.outcome.noise_radius)


def _limits_reached(found: Fit) -> dict[str, Limit]:
    space, binding = found.problem.space, binding_limits(found)
    reached: dict[str, Limit] = {}
    for row, bound, binds in zip(space.A, found.problem.parameters.kept.bounds, binding[2 * space.n :], strict=True):
        if binds and bound is None:
            for j in np.flatnonzero(row).tolist():
                reached.setdefault(space.names[j], "constraint")
        elif binds and bound is not None:
            reached[bound[0]] = bound[1]
    for j, name in enumerate(space.names):
        if binding[j] or binding[space.n + j]:
            reached[name] = "lower" if binding[j] else "upper"
    return reached


def _look_around(evaluator: Evaluator, scenario: Scenario, found: Fit) -> Task[tuple[list[str], list[str]]]:
    """The chosen parameters that move neither the goal nor a market, and those just beyond which the model fails."""
    parameters, space, idle, at_edge = found.problem.parameters, found.problem.space, [], []
    axes = [j for j, name in enumerate(space.names) if name in scenario.chosen]
    moves = np.outer(BESIDE, [1, -1]).ravel()
    x = np.tile(found.x, (len(axes), len(moves), 1))
    for i, j in enumerate(axes):
        x[i, :, j] = space.from_unit(np.clip(space.to_unit(found.x) + moves[:, None], 0, 1))[:, j]
    is_tried = space.allows(x) & (x != found.x).any(axis=-1)
    trials = yield from evaluator.evaluate(parameters.values(x[is_tried]), "counterfactuals", targeted=False)
    rows = np.tile(moment_rows([found.best], scenario.moments), (*is_tried.shape, 1))
    is_same = np.ones(is_tried.shape, bool)
    if trials:
        is_same[is_tried] = (moment_rows(trials, scenario.moments) == rows[is_tried]).all(axis=-1)
        rows[is_tried] = moment_rows(trials, scenario.moments)
    for i, j in enumerate(axes):
        idle += [space.names[j]] * bool(is_same[i].all() and is_tried[i, 2:].any())
        at_edge += [space.names[j]] * bool(np.isnan(rows[i, :2]).any())
    return idle, at_edge


def _on_limit(name: str, side: Limit, value: float) -> Notice:
    if side == "edge":
        return Kind.ON_LIMIT(f"the best '{name}', {value:.4g}, is at the edge of where the model has a solution.")
    if side == "constraint":
        return Kind.ON_LIMIT(f"the best '{name}' is on a constraint. The errors take that to go on binding.")
    return Kind.ON_LIMIT(
        f"the best '{name}' is on its {side} bound, {value:.4g}, so it has no standard error and the other errors "
        "take it to stay there. A wider range may hold a better policy."
    )


def _rivals(found: Fit, scenario: Scenario) -> list[Notice]:
    assert scenario.goal is not None
    first, names = found.outcome.minima[0], found.problem.space.names
    for minimum, trial in zip(found.outcome.minima[1:], found.minima[1:], strict=True):
        gaps = np.abs(minimum.point - first.point) * np.isin(names, scenario.chosen)
        if minimum.loss <= (1 + TIE) * first.loss and gaps.max() > max(SAME_PLACE, 3 * found.outcome.noise_radius):
            name = names[int(gaps.argmax())]
            other = found.problem.parameters.estimates(trial.values)[name]
            return [
                Kind.RIVAL(
                    f"'{scenario.goal.moment}' is about the same with '{name}' at {other:.4g} as at "
                    f"{found.estimates[name]:.4g}, so the best policy is not unique."
                )
            ]
    return []
