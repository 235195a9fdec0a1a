"""From a minimum of the penalised loss to a point at which the conditions hold.

The penalty's shifts are set to the Lagrange multipliers that the last minimum shows, and the minimum is refined, until
the conditions all but hold. That leaves an error of a solver's size, which Newton steps on the conditions remove.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit, refit
from estimation.estimator.trials import Trial
from estimation.execution.tasks import Task
from estimation.notices import Kind, Notice
from estimation.problem.objective import Mask, Penalty, Stack
from estimation.problem.problem import Problem
from estimation.search.probes import inward
from estimation.search.region import Region

# How many times as steep as the loss's residuals a condition's is made. The first suits a search of the whole box,
# which a narrow valley would slow. Under the second, each update of the multipliers gains about four digits.
EXPLORING, SETTLING = 1.5, 100.0
MOST_UPDATES, MOST_STEPS = 12, 12
# Distances from where the conditions hold, in the cube. At the first, Newton steps take over, and at the second they
# stop. A model's own solver may keep them as far off as the third, and a simulation's noise as far as the last.
CLOSE, REACHED, SOLVER_ERROR, NOISE = 1e-7, 1e-12, 1e-4, 0.01
NEARBY = 0.1  # only stored points this near are used, so that the minimum stays in its basin


def first_penalty(problem: Problem, sample: Stack, pull: float = 1.0) -> Penalty:
    """Scaled by how fast the residuals and each condition change between the sample's best point and its others."""
    objective = problem.penalised(None).objective
    binds = objective.equalities[objective.conditions]
    ones = np.ones(len(binds))
    residuals = objective.residuals(sample) if len(sample.values) else np.zeros((0, 0))
    gaps = objective.gaps(sample)[:, objective.conditions] if len(sample.values) else np.zeros((0, 0))
    if (usable := np.isfinite(residuals).all(axis=1) & np.isfinite(gaps).all(axis=1)).sum() < 2:
        return Penalty(pull * ones, 0 * ones, binds, ones)
    residuals, gaps = residuals[usable], gaps[usable]
    points = problem.space.to_unit(problem.parameters.x(sample.values[usable]))
    best = int(norm(residuals, axis=1).argmin())
    distance = norm(points - points[best], axis=1)
    far = distance >= max(min(0.05, distance.max() / 2), 1e-300)

    def rate(changes: Array) -> float:
        rates = changes[far] / distance[far]
        return float(np.median(rates[rates > 0])) if rates.any() else 0.0

    typical = np.array([rate(np.abs(column - column[best])) or abs(column[best]) or 1.0 for column in gaps.T])
    own = rate(norm(residuals - residuals[best], axis=1))
    steepness = (own * max(own, float(norm(residuals[best])))) ** 0.5 or 1.0  # a large misfit pulls harder
    return Penalty(_rounded(pull * EXPLORING * steepness / typical), 0 * ones, binds, typical)


def _rounded(scale: Array) -> Array:
    """To a power of two, so that another machine's last digits do not send a resumed search another way."""
    return np.exp2(np.round(np.log2(scale)))


@dataclass(frozen=True, eq=False)
class _Local:
    """The conditions to first order, around the one minimum of a fit."""

    fit: Fit

    @property
    def penalty(self) -> Penalty:
        assert self.fit.problem.penalty is not None
        return self.fit.problem.penalty

    def gaps(self, trial: Trial) -> Array:
        objective = self.fit.problem.objective
        return objective.gaps(trial)[objective.conditions]

    @cached_property
    def is_equality(self) -> Mask:
        objective = self.fit.problem.objective
        return objective.equalities[objective.conditions]

    @cached_property
    def multipliers(self) -> Array:
        forces = self.penalty.scale * self.penalty.residuals(self.gaps(self.fit.best))
        return np.where(self.is_equality, forces, np.maximum(forces, 0.0))

    @cached_property
    def binds(self) -> Mask:
        return self.is_equality | (self.multipliers > 0)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """Of the loss's residuals, and of the conditions' gaps. Zero where the search measured none."""
        slopes, k = self.fit.outcome.minima[0].slopes, len(self.binds)
        slopes = np.zeros((k, self.fit.problem.space.n)) if slopes is None else slopes
        return slopes[:-k], slopes[-k:] / self.penalty.scale[:, None]

    @cached_property
    def steepness(self) -> Array:
        return norm(self._slopes[1], axis=1)

    def place(self, trial: Trial) -> Array:
        return self.fit.problem.space.to_unit(self.fit.problem.parameters.x(trial.values))

    def newton(self, at: Trial, misses: Array) -> Array | None:
        """The shortest step that removes these misses and leaves no limit. None if the slopes allow none."""
        u, steepness = self.place(at), np.where(self.steepness > 0, self.steepness, 1.0)
        normals, room = Region(self.fit.problem.space).walls(u)
        moves, rows = (u > 0) & (u < 1), (self.binds | self.penalty.binds)
        A = np.vstack([(self._slopes[1] / steepness[:, None])[rows], normals[room < REACHED]]) * moves
        wanted = np.pad(-(misses / steepness)[rows], (0, len(A) - rows.sum()))
        step: Array = np.linalg.lstsq(A, wanted, rcond=1e-7)[0] * moves
        return step if norm(A @ step - wanted) <= 0.1 * norm(wanted) else None

    def distance(self, at: Trial) -> float:
        """From the nearest point at which the binding conditions hold. A cliff's slopes must not make it look short."""
        misses = np.where(self.binds | self.penalty.binds, self.gaps(at), 0.0)
        if (np.abs(misses) <= REACHED * np.minimum(self.penalty.typical, 1.0)).all():
            return 0.0
        step = self.newton(at, misses)
        return np.inf if step is None else max(float(norm(step)), np.abs(misses / self.penalty.typical).max())

    def is_noise(self, at: Trial) -> bool:
        """Whether the misses are within the noise that the search measured."""
        misses = np.where(self.binds, self.gaps(at), 0.0) * self.penalty.scale
        return bool(norm(misses) <= 3 * self.fit.outcome.noise and self.distance(at) <= NOISE)

    def updated(self, is_slow: bool) -> Penalty:
        """With the multipliers in force. Noise in a steep condition would drown the loss, so it steepens slowly."""
        scale = self.penalty.scale * np.where(self.binds & is_slow, 8.0, 1.0)
        if not self.fit.outcome.noise_radius:
            loss, conditions = self._slopes
            squares = np.where(self.steepness > 0, self.steepness**2, np.inf)
            wanted = SETTLING * norm(loss @ conditions.T, axis=0) / squares
            scale = np.where(self.binds, _rounded(np.clip(wanted, scale, 1e3 * scale)), scale)
        return replace(self.penalty, scale=scale, shift=self.multipliers / scale**2, binds=self.binds)


def settled(evaluator: Evaluator, fit: Fit, budget: int) -> Task[Fit]:
    """`fit` has one minimum, under a penalty. The result has `binding` set if its conditions hold."""
    start, before, stalls = len(evaluator.log.trials), np.inf, 0
    local = _Local(_near(fit))
    for update in range(MOST_UPDATES):
        best = local.fit.best
        distance, size = (
            local.distance(best),
            float(norm(local.gaps(best)[local.binds] / local.penalty.typical[local.binds])),
        )
        stalls += size > 0.5 * before
        if distance <= CLOSE or (update and local.is_noise(best)) or stalls > (0 if distance <= SOLVER_ERROR else 2):
            break
        problem = local.fit.problem.penalised(local.updated(is_slow=size > 0.1 * before))
        left = budget - (len(evaluator.log.trials) - start)
        found = yield from refit(evaluator.with_problem(problem), local.fit, budget=max(left, 0))
        if not found.outcome.converged:
            return found.only(0)
        local, before = _Local(found.only(0)), size
    return (yield from _restored(evaluator.with_problem(local.fit.problem), local, budget + start))


def _near(fit: Fit) -> Fit:
    points = fit.problem.space.to_unit(fit.problem.parameters.x(fit.table.values))
    is_near = norm(points - fit.outcome.minima[0].point, axis=1) <= NEARBY
    return replace(fit, trials=[trial for trial, near in zip(fit.trials, is_near, strict=True) if near])


def _restored(evaluator: Evaluator, local: _Local, most_trials: int) -> Task[Fit]:
    """Newton steps onto the conditions. They aim a hair inside an inequality, so that it holds as it is written."""
    fit, problem, at, tried = local.fit, local.fit.problem, local.fit.best, []
    aim = np.where(local.is_equality, 0.0, -REACHED * local.steepness)

    def broken(trial: Trial) -> Mask:
        return ~local.is_equality & (local.gaps(trial) > 0)

    for _ in range(MOST_STEPS):
        step = local.newton(at, local.gaps(at) - aim)
        if step is None or norm(step) > NOISE or len(evaluator.log.trials) >= most_trials:
            break
        if norm(step) <= 2 * REACHED and not broken(at).any():
            break
        u = Region(problem.space).project((local.place(at) + step)[None])
        (trial,) = yield from evaluator.evaluate(problem.parameters.values(problem.space.from_unit(u)), "conditions")
        tried.append(trial)
        if trial.status != "ok":
            break
        left = local.newton(trial, local.gaps(trial) - aim)
        share = np.inf if left is None else norm(left) / norm(step)
        if broken(at).any() or (share < 1 and not broken(trial).any()):
            at = trial
        if share > 0.5 and not broken(at).any():
            break
        aim = np.where(broken(at) & (share > 0.5), 2 * aim - local.gaps(at), aim)

    distance, objective = local.distance(at), problem.objective
    minimum = replace(fit.outcome.minima[0], point=local.place(at), loss=float(objective.loss(at)), slopes=None)
    fit = replace(fit, outcome=replace(fit.outcome, minima=(minimum,)), minima=(at,), trials=[*fit.trials, *tried])
    if broken(at).any() or not (distance <= SOLVER_ERROR or local.is_noise(at)):
        return fit
    gaps, seen = local.gaps(at), objective.gaps(fit.table)[:, objective.conditions]
    is_one_sided = local.is_equality & ~((seen > 0).any(axis=0) & (seen < 0).any(axis=0))
    notices: tuple[Notice, ...] = ()
    if is_one_sided.any():  # a gap that only fades away, as demand does at an endless price, is tiny far from any root
        u = local.place(at)
        beside = Region(problem.space).project((u + SOLVER_ERROR * inward(u) * np.linspace(0.6, 1, len(u)))[None])
        (trial,) = yield from evaluator.evaluate(
            problem.parameters.values(problem.space.from_unit(beside)), "conditions"
        )
        is_flat = is_one_sided & (np.abs(local.gaps(trial)) <= 10 * np.abs(gaps))
        if gaps[is_flat].any() and not fit.outcome.noise_radius:
            return fit
        if is_flat.any():
            text = objective.written[np.flatnonzero(objective.conditions)[is_flat][0]].text
            notices = (Kind.UNIDENTIFIED(f"Nearby points meet {text} as well, so it may not settle anything."),)
    binding = objective.conditions.copy()
    binding[objective.conditions] = local.binds
    if distance <= CLOSE:
        return replace(fit, binding=binding, notices=notices)
    misses = objective.misses(objective.gaps(at), np.flatnonzero(binding).tolist())
    notice = Kind.IMPRECISE(
        f"The conditions hold only as nearly as the model's noise allows: {misses}. Simulate more, or tighten the "
        "model's tolerances. If the model jumps there, they have no solution."
    )
    return replace(fit, binding=binding, notices=(*notices, notice))
