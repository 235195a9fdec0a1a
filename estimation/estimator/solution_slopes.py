"""How a counterfactual moves with the estimate, when its prices and its best policy follow.

What was solved for obeys as many equations as it has numbers: markets clear, the limits that bind go on binding, and
no move that those allow does the goal any good. The last is measured as a difference, and then treated as one more
moment that must stay at zero. So one Jacobian and the implicit function theorem serve every kind of counterfactual.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from estimation.arrays import Array
from estimation.estimator.best_policy import binding_limits
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.probing import answered, estimated_space, moved
from estimation.estimator.seeds import at_seeds, measuring_seeds, varies
from estimation.estimator.solutions import PHASE, Solution, evaluated
from estimation.estimator.trials import moment_rows, positions
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.axis import Axis
from estimation.inference.jacobian import Jacobian, jacobian
from estimation.inference.simulation import deviations
from estimation.problem.objective import Mask
from estimation.problem.space import Space

SMOOTH_STEP = 0.25  # of an axis's wide step: for the goal's difference, whose error is of the order of its square


def slopes_of(
    evaluator: Evaluator, fit: Fit, analysis: Analysis, solution: Solution
) -> Task[tuple[Jacobian, Array | None]]:
    """Of the solution's `level` and then its `baseline`, in the fit's coordinates and then the inherited parameters.

    Both models are moved by the same steps, so shared noise cancels. A slope that cannot be measured is NaN.
    With the slopes come the deviations between seeds, if the seed moves anything. Prices and policies follow those too.
    """
    problem, scenario, names, inherited = fit.problem, solution.scenario, solution.moments, analysis.inherited
    space, x = estimated_space(problem, fit.x, inherited)
    n, columns, both = (
        space.n,
        problem.parameters.columns(scenario.solved),
        np.append(solution.level, solution.baseline),
    )
    levers = _Levers.of(solution)
    gain = yield from _gain(evaluator, solution, levers)
    needed = positions(names, scenario.moments)

    def placed(points: Array) -> tuple[Array, Array, Array]:
        before = moved(fit, inherited.names, points[:, :n])
        return before, *levers.placed(scenario.applied(problem.parameters, before), points[:, None, n:] + gain.offsets)

    def rows(new: Array, old: Array, before: Array, after: Array, slack: Array) -> Array:
        gains = gain.of(np.concatenate([new[..., needed], slack], axis=-1))
        return np.hstack([new[:, 0], after[:, 0, columns], old, before[:, columns], slack[:, 0], gains])

    def evaluate(points: Array) -> Task[Array]:
        before, after, slack = placed(points)
        trials = yield from evaluated(evaluator, scenario, after.reshape(-1, after.shape[-1]))
        old = moment_rows((yield from evaluator.evaluate(before, PHASE, targeted=False)), names)
        return rows(moment_rows(trials, names).reshape(len(points), -1, len(names)), old, before, after, slack)

    def at_each(seeds: Sequence[int]) -> Task[Array]:
        before, after, slack = placed(np.tile(x, (len(seeds), 1)))
        new = yield from at_seeds(evaluator, after[0], seeds, names, scenario.options)
        own = seeds if analysis.noise else [seeds[0]] * len(seeds)
        return rows(new, (yield from at_seeds(evaluator, before[:1], own, names))[:, 0], before, after, slack)

    space, x, at = space.joined(gain.within(levers.space)), np.append(x, levers.z), both
    if scenario.goal is not None:
        at = np.append(both, (yield from evaluate(x[None]))[0, len(both) :])
    found = yield from answered(jacobian(space, x, at, np.isfinite(at)), evaluate)
    seeds = analysis.noise.seeds if analysis.noise else measuring_seeds(fit)
    if seeds and (analysis.noise or found.rough.any() or varies((yield from at_each([seeds[0], seeds[-1]])))):
        found = _with_seeds(found, n, deviations((yield from at_each(seeds)), problem.evaluation.replications))
    own = len(found.steps) - len(levers.z)
    cleared, cleared_before = solution.cleared(fit)
    found = _following(found, own, np.append(cleared, np.arange(len(both), len(at)))).part(slice(len(both)), slice(own))
    is_zero = np.isin(np.arange(len(both)), np.append(cleared, len(solution.level) + cleared_before))[:, None]
    found = replace(found, slopes=np.where(is_zero, 0.0, found.slopes), errors=np.where(is_zero, 0.0, found.errors))
    return found.part(slice(None), slice(n)), found.slopes[:, n:] if own > n else None


def _with_seeds(found: Jacobian, n: int, by_seed: Array) -> Jacobian:
    """Each seed as one more parameter after the first n, whose slopes are its deviations."""
    places = [n] * by_seed.shape[1]
    slopes, errors = np.insert(found.slopes, places, by_seed, axis=1), np.insert(found.errors, places, 0.0, axis=1)
    steps, relative = np.insert(found.steps, places, 0.0), np.insert(found.relative_errors, places, 0.0)
    return Jacobian(slopes, errors, steps, relative, np.insert(found.rough, places, False))


@dataclass(frozen=True, eq=False)
class _Levers:
    """The coordinates z of what a counterfactual solved for, but for those that a bound holds."""

    search: Fit | None
    moves: Mask  # among the search's coordinates
    binds: Mask  # among its constraints

    @classmethod
    def of(cls, solution: Solution) -> "_Levers":
        if (search := solution.search) is None:
            return cls(None, np.zeros(0, bool), np.zeros(0, bool))
        n, binding = search.problem.space.n, binding_limits(search) & (solution.scenario.goal is not None)
        return cls(search, ~(binding[:n] | binding[n : 2 * n]), binding[2 * n :])

    @cached_property
    def z(self) -> Array:
        return np.zeros(0) if self.search is None else self.search.x[self.moves]

    @cached_property
    def space(self) -> Space:
        if self.search is None:
            return Space.unit(0)
        whole = self.search.problem.space
        b = whole.b - whole.A[:, ~self.moves] @ self.search.x[~self.moves]
        return replace(whole.part(np.flatnonzero(self.moves).tolist()), A=whole.A[:, self.moves], b=b)

    def placed(self, given: Array, z: Array) -> tuple[Array, Array]:
        """All the values and the binding constraints' slack, at several z, shape (k, s, levers), for each of k rows."""
        values, slack = np.repeat(given[:, None], z.shape[1], axis=1), np.zeros((*z.shape[:2], self.binds.sum()))
        if self.search is None:
            return values, slack
        parameters, x = self.search.problem.parameters, np.tile(self.search.x, (*z.shape[:2], 1))
        x[..., self.moves] = z
        if not (parameters.kept.dependents or self.binds.any()):
            values[..., parameters.columns(parameters.space.names)] = x
            return values, slack
        for i, row in enumerate(given):  # a constraint may name estimates, and then moves with them
            held = zip(parameters.fixed.items(), row[~parameters.is_free].tolist(), strict=True)
            own = parameters.moved({name: new for (name, old), new in held if new != old})
            values[i], slack[i] = own.values(x[i]), own.space.slack(x[i])[:, self.binds]
        return values, slack


@dataclass(frozen=True, eq=False)
class _Gain:
    """What the Lagrangian gains along each direction that the conditions leave open, as a difference over points."""

    offsets: Array  # (points, levers); the first is zero
    weights: Array  # (points, directions)
    multipliers: Array  # of the goal, the markets and the binding constraints
    size: Array  # (directions,): added to the gains, so that their rounding is judged by what was subtracted

    def of(self, rows: Array) -> Array:
        return (rows @ self.multipliers) @ self.weights + self.size

    def within(self, space: Space) -> Space:
        """The part from which all the offsets stay in the space."""
        lower, upper = space.lower - self.offsets.min(axis=0), space.upper - self.offsets.max(axis=0)
        return replace(space, lower=lower, upper=upper, b=space.b - (self.offsets @ space.A.T).max(axis=0))


def _gain(evaluator: Evaluator, solution: Solution, levers: _Levers) -> Task[_Gain]:
    scenario, space, z = solution.scenario, levers.space, levers.z
    count = len(scenario.moments) + levers.binds.sum()
    if scenario.goal is None or len(z) < count:
        return _Gain(np.zeros((1, len(z))), np.zeros((1, 0)), np.zeros(count), np.zeros(0))
    assert solution.values is not None
    given = solution.values[None]

    def evaluate(points: Array) -> Task[Array]:
        (values,), (slack,) = levers.placed(given, points[None])
        return np.hstack([moment_rows((yield from evaluated(evaluator, scenario, values)), scenario.moments), slack])

    (at,), judged = (yield from evaluate(z[None])), np.ones(count, bool)
    found = yield from answered(jacobian(space, z, at, judged), evaluate)
    wide = np.array([Axis.along(j, space, z, at, judged).wide_step for j in range(space.n)])
    steps = np.where(found.rough, np.fmax(found.steps / 2, wide), SMOOTH_STEP * wide)
    slopes = np.nan_to_num(found.slopes) * steps
    lengths = np.linalg.norm(slopes[1:], axis=1)
    lengths = np.where(lengths > 0, lengths, 1.0)
    normals = slopes[1:] / lengths[:, None]
    multipliers = np.append(1.0, -np.linalg.pinv(normals.T) @ slopes[0] / lengths)
    directions = linalg.qr(normals.T)[0][:, len(normals) :].T if len(normals) else np.eye(len(z))

    free = replace(space, A=space.A[~levers.binds], b=space.b[~levers.binds])  # the directions keep to the others
    offsets, weights = [np.zeros(len(z))], np.zeros((1 + 2 * len(directions), len(directions)))
    for i, direction in enumerate(directions * steps):
        shares, weights[[0, 2 * i + 1, 2 * i + 2], i] = _difference(free, z, direction)
        offsets += [share * direction for share in shares]
    return _Gain(np.array(offsets), weights, multipliers, np.abs(weights).sum(axis=0) * (abs(at) @ abs(multipliers)))


def _difference(space: Space, z: Array, step: Array) -> tuple[Array, Array]:
    """Two multiples of the step that leave half of the room, and the weights of the parabola's slope through them."""
    A, b = space.limits
    rates, slack = A @ step, np.maximum(b - A @ z, 0.0)
    ahead, behind = (np.min(slack[side] / abs(rates[side]), initial=np.inf) / 2 for side in (rates > 0, rates < 0))
    if min(ahead, behind) >= min(0.25, max(ahead, behind) / 4):
        return min(1.0, ahead, behind) * np.array([1.0, -1.0]), np.array([0.0, 1.0, -1.0])
    way = 1.0 if ahead > behind else -1.0
    return way * min(1.0, max(ahead, behind) / 2) * np.array([1.0, 2.0]), way * np.array([-3.0, 4.0, -1.0])


def _following(found: Jacobian, n: int, held: np.ndarray) -> Jacobian:
    """The slopes in the first n columns, when the levers in the others move so as to keep these rows as they are.

    By the implicit function theorem, dz = -C_z⁻¹ C_x dx.
    """
    own, by_lever = found.part(slice(None), slice(n)), found.part(slice(None), slice(n, None))
    if not (len(held) or len(by_lever.steps)):
        return own
    C_z = by_lever.slopes[held]
    units = np.linalg.norm(C_z * by_lever.steps, axis=1, keepdims=True)
    is_regular = len(held) == C_z.shape[1] and np.isfinite(C_z).all() and units.all()
    is_regular = is_regular and np.linalg.cond(C_z * by_lever.steps / units) < 1e8
    if not is_regular:
        return replace(own, slopes=own.slopes * np.nan)
    inverse = by_lever.steps[:, None] * np.linalg.inv(C_z * by_lever.steps / units) / units.T
    moves = -inverse @ own.slopes[held]
    doubts = np.abs(inverse) @ (own.errors[held] + by_lever.errors[held] @ np.abs(moves))
    slopes = own.slopes + by_lever.slopes @ moves
    errors = own.errors + by_lever.errors @ np.abs(moves) + np.abs(by_lever.slopes) @ doubts
    return replace(own, slopes=slopes, errors=errors)
