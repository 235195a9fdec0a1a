"""The smallest joint move of the targets that reverses the sign of a counterfactual's change.

A move u shifts the targets by F u, where F F' is their covariance, so its length is in standard errors. The slopes say
which way the change falls fastest, and the model is estimated again along that ray until the sign turns. The slopes
there give a better ray (Hasofer and Lind, 1974; Rackwitz and Fiessler, 1978). Slopes at one place can miss a shorter
way, so each direction in which the targets move the estimates is tried too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from estimation import result_types as types
from estimation.arrays import Array, named
from estimation.errors import InputError, RunError, suggestion
from estimation.estimator.cell_errors import analyses
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.fit import Fit
from estimation.estimator.reestimation import Findings, estimate_cell
from estimation.estimator.solution_slopes import slopes_of
from estimation.estimator.solutions import Solution, solution_of
from estimation.estimator.stages import Stage
from estimation.execution.tasks import Halt, Halted, Task
from estimation.inference.analysis import Analysis, square_root
from estimation.inference.sandwich import undetermined
from estimation.notices import listed
from estimation.problem.sweep_plan import FURTHEST_BREAKDOWN, Cell, Change

PRECISION = 2e-3  # a share of the distance
LONGEST_STEP = 1.5  # along a ray, so that a short stretch of the other sign is seldom stepped over
MOST_STEPS, MOST_TURNS, MOST_AXES = 14, 4, 8
ROUNDING = 1e-10  # a share of the outcome's size. A smaller change has no sign to speak of
REVERSED = 1e-7  # a share of the baseline's change. Less is rounding, as where a gain touches zero and rises again


class _Try(NamedTuple):
    """The run, estimated again after a move."""

    u: Array
    share: float  # of the baseline's change that is left; NaN if it is not known
    fits: Sequence[Fit] = ()
    solution: Solution | None = None
    jumped: bool = False

    @property
    def distance(self) -> float:
        return float(norm(self.u))

    @property
    def is_reversed(self) -> bool:
        return self.share < -REVERSED


def breakdown(stages: Sequence[Stage], policy: str, outcome: str, evaluator: Evaluator) -> Task[types.Breakdown]:
    """`outcome` is a moment, or a parameter that the policy solves for."""
    fits, solution = [stage.fit for stage in stages if stage.fit is not None], stages[-1].solutions[policy]
    if solution.values is not None and outcome not in solution.names:
        return _none(None, f"The model returns no moment '{outcome}'. {suggestion(outcome, solution.names)}")
    if not np.isfinite(change := _change(solution, fits[-1], outcome)):
        return _none(change, "Its change could not be worked out in the baseline.")
    if abs(change) <= ROUNDING * abs(solution.level[solution.names.index(outcome)]):
        return _none(change, "The baseline has no change whose sign could be reversed.")
    found = yield from analyses(stages, fits, evaluator.log)
    search = _Search(stages, policy, outcome, change, found or (), evaluator)
    if not found or not search.root.size:
        return _none(change, "No target that this run estimates from has a standard error to be moved by.")
    try:
        if (yield from _is_arbitrary(evaluator, fits[-1], found[-1], solution, outcome)):
            return _none(change, "The change depends on parameters that the targets do not identify.")
        best = yield from search.shortest(_Try(np.zeros(search.root.shape[1]), 1.0, fits, solution))
    except Halted as refusal:
        return _none(change, str(refusal))
    return search.described(best)


def _change(solution: Solution, fit: Fit, outcome: str) -> float:
    return float(solution.change(fit)[solution.names.index(outcome)]) if outcome in solution.names else np.nan


def _is_arbitrary(evaluator: Evaluator, fit: Fit, analysis: Analysis, solution: Solution, outcome: str) -> Task[bool]:
    """What is not identified stays put whatever the targets do, and that would pass for robustness."""
    if not analysis.blind.any():
        return False
    both, _ = yield from slopes_of(evaluator.with_problem(fit.problem), fit, analysis, solution)
    i = solution.names.index(outcome)
    new, old = (both.part(slice(at, at + 1), slice(None)) for at in (i, i + len(solution.names)))
    change = replace(new, slopes=new.slopes - old.slopes, errors=new.errors + old.errors)
    return bool(np.isnan(undetermined(change, solution.level[[i]], 0 * np.eye(len(analysis.blind)), analysis.blind))[0])


def _none(change: float | None, reason: str) -> types.Breakdown:
    return {
        "status": "failed",
        "reason": reason,
        "change": change,
        "distance": None,
        "change_there": None,
        "moves": {},
        "targets": {},
        "estimates": {},
        "evaluations": 0,
    }


@dataclass(eq=False)
class _Search:
    stages: Sequence[Stage]
    policy: str
    outcome: str
    change: float  # in the baseline
    analyses: Sequence[Analysis]  # of the baseline
    evaluator: Evaluator

    def __post_init__(self) -> None:
        self.tries: list[_Try] = []
        self._tasks = 0

    @cached_property
    def _moving(self) -> list[np.ndarray]:
        """For each stage, the places of the targets that count and have an error."""
        return [np.flatnonzero(each.objective.targeted & (np.diag(each.V) > 0)) for each in self.analyses]

    @cached_property
    def root(self) -> Array:
        """F, over those targets of every stage. Stages are independent, unless a covariance has rows for both."""
        pairs = list(zip(self.analyses, self._moving, strict=True))
        V = linalg.block_diag(*(each.V[np.ix_(own, own)] for each, own in pairs))
        names = [(stage, each.problem.targets.names[i]) for stage, (each, own) in enumerate(pairs) for i in own]
        for stage, each in enumerate(self.analyses):
            if (joint := each.problem.joint) is not None:
                here = [i for i, (s, name) in enumerate(names) if s == stage or (s < stage and name in joint.earlier)]
                there = [joint.names.index(names[i][1]) for i in here]
                V[np.ix_(here, here)] = joint.matrix[np.ix_(there, there)]
        return square_root(V) if V.size else V

    def _shifts(self, u: Array) -> list[Array]:
        return np.split(self.root @ u, np.cumsum([len(own) for own in self._moving])[:-1])

    def shortest(self, baseline: _Try) -> Task[_Try | None]:
        best = yield from self._descend(baseline, baseline, None)
        reach = FURTHEST_BREAKDOWN if best is None else (1 - 10 * PRECISION) * best.distance
        around = yield from self._estimated([side * reach * axis for axis in self._axes() for side in (1, -1)])
        if known := [each for each in around if np.isfinite(each.share)]:
            lowest = min(known, key=lambda each: each.share)
            if lowest.is_reversed:
                best = yield from self._along(baseline, lowest.u / reach, reach, lowest)
                return (yield from self._descend(baseline, best, best))
            if best is None and lowest.share <= min(each.share for each in self.tries if np.isfinite(each.share)) < 1:
                return (yield from self._descend(baseline, lowest, None))
        return best

    def _descend(self, baseline: _Try, at: _Try, best: _Try | None) -> Task[_Try | None]:
        """From ray to ray, while that shortens the way or, until a way is found, leaves less of the change."""
        for _ in range(MOST_TURNS):
            slopes = yield from self._slopes(at)
            if not (steepness := float(norm(slopes))) > 0:
                break
            way = -slopes / steepness
            if at.distance and way @ at.u > (1 - PRECISION / 2) * at.distance:
                break
            end = yield from self._along(baseline, way, float(way @ at.u) + at.share / steepness)
            if end.is_reversed and (best is None or end.distance < best.distance):
                best = end
            elif best is not None or not end.share < at.share:
                break
            at = end
        return best

    def _along(self, near: _Try, way: Array, guess: float, far: _Try | None = None) -> Task[_Try]:
        """The first point of the ray that is just past the turn of the sign; or if there is none, its lowest."""
        lowest, end, distance = near, FURTHEST_BREAKDOWN, min(guess if guess > 0 else np.inf, 2 * LONGEST_STEP)
        distance *= 1 + PRECISION / 2
        for step in range(MOST_STEPS):
            if far is not None:
                width = far.distance - near.distance
                turn = near.distance + width * near.share / (near.share - far.share)
                if width <= PRECISION * far.distance or (far.distance <= (1 + PRECISION) * turn and -far.share < 0.01):
                    break
                distance = near.distance + width / 2 if step % 3 == 2 else turn * (1 + PRECISION / 2)
                distance = min(distance, far.distance - PRECISION * width)
            (here,) = yield from self._estimated([distance * way])
            if here.is_reversed:
                far = here
            elif np.isnan(here.share):  # no estimate there, so look short of it
                if far is not None or distance - near.distance < 0.25:
                    break
                end = distance = (near.distance + distance) / 2
            else:
                fall = (near.share - here.share) / (distance - near.distance)
                near, lowest = here, min(lowest, here, key=lambda each: each.share)
                if far is None and distance >= end:
                    break
                ahead = here.share / fall if fall > 0 else np.inf
                least = PRECISION * distance * 2**step  # or it would creep for ever towards a zero that is only touched
                distance = min(distance + min(ahead + least, LONGEST_STEP), end)
        return far or lowest

    def _estimated(self, moves: Sequence[Array]) -> Task[list[_Try]]:
        names = [f"move {self._tasks + i}" for i in range(len(moves))]
        self._tasks += len(moves)
        tasks = {name: (self.evaluator.problem, partial(self._at, u)) for name, u in zip(names, moves, strict=True)}
        found = (yield from self.evaluator.fork(tasks)) if tasks else {}
        self.tries += [found[name]._replace(fits=(), solution=None) for name in names]
        return [found[name] for name in names]

    def _at(self, u: Array, evaluator: Evaluator) -> Task[_Try]:
        changes = [
            Change("target", "", shift, each.problem.depth, 1.0, tuple(each.problem.targets.names[i] for i in own))
            for each, own, shift in zip(self.analyses, self._moving, self._shifts(u), strict=True)
            if shift.any()
        ]
        findings = Findings()
        try:
            yield from estimate_cell(self.stages, Cell("", tuple(changes)), evaluator.log, findings)
        except Halted:
            raise
        except (RunError, InputError):
            return _Try(u, np.nan)
        if evaluator.log.ended_by is not None:
            raise Halted(Halt(evaluator.log.ended_by, False))
        if findings.lost or not all(fit.outcome.converged for fit in findings.fits):
            return _Try(u, np.nan)
        fit, near = findings.fits[-1], self.stages[-1].solutions[self.policy]
        solution = yield from solution_of(self.policy, fit, near, evaluator.with_problem(fit.problem))
        return _Try(u, _change(solution, fit, self.outcome) / self.change, findings.fits, solution, findings.jumped)

    def _slopes(self, at: _Try) -> Task[Array]:
        """Of the share in u. Zero if they cannot be measured."""
        assert at.solution is not None
        log = TaskLog(has_succeeded=True)
        found = yield from analyses(self.stages, at.fits, log)
        slopes = np.zeros(len(at.u))
        if found is not None:
            fit, solution = at.fits[-1], at.solution
            own, _ = yield from slopes_of(Evaluator(fit.problem, log), fit, found[-1], solution)
            level, before = np.split(own.slopes, 2)
            slopes = (
                self._in_moves(found, (level - before)[[solution.names.index(self.outcome)]], True)[0] / self.change
            )
        self.evaluator.log.absorb([log])
        return slopes

    def _in_moves(self, found: Sequence[Analysis], slopes: Array, is_held: bool) -> Array:
        """Rows of slopes in the last stage's coordinates and inherited parameters, as slopes in u.

        With `is_held`, the limits that bind go on binding, as they do under a small move.
        """
        by_target, passed = list[Array](), dict[str, Array]()
        for analysis, own in zip(found[::-1], self._moving[::-1], strict=True):
            if by_target:
                names, zero = analysis.names + analysis.inherited.names, np.zeros(len(slopes))
                slopes = np.reshape([passed.get(name, zero) for name in names], (-1, len(slopes))).T @ analysis.H
            loadings = np.nan_to_num(slopes) @ np.nan_to_num(_held_loadings(analysis) if is_held else analysis.L)
            by_target.insert(0, loadings[:, own])
            inherited = zip(analysis.inherited.names, loadings[:, len(analysis.gaps) :].T, strict=True)
            passed = {name: column for name, column in inherited if name in analysis.problem.inherited}
        return np.hstack(by_target) @ self.root

    def _axes(self) -> Array:
        """Orthonormal moves that between them move the last stage's parameters in every way that the targets can."""
        moves = self._in_moves(self.analyses, np.eye(len(self.analyses[-1].L)), False)
        lengths = norm(moves, axis=1)
        if not lengths.any():
            return moves[:0]
        basis, triangle, _ = linalg.qr(
            (moves[lengths > 0] / lengths[lengths > 0, None]).T, mode="economic", pivoting=True
        )
        axes: Array = basis.T[np.abs(np.diag(triangle)) > 1e-6][:MOST_AXES]
        return axes

    def described(self, best: _Try | None) -> types.Breakdown:
        reach = FURTHEST_BREAKDOWN * (1 + PRECISION) if best is None else best.distance
        doubts = []
        if unknown := [each for each in self.tries if np.isnan(each.share) and each.distance <= reach]:
            doubts.append(
                f"At {len(unknown)} of the {len(self.tries)} moves that were tried, the nearest of "
                f"{min(each.distance for each in unknown):.3g} standard errors, the change could not be worked out."
            )
        if held := [n for a in self.analyses for n in np.array(a.problem.targets.names, str)[_unknown(a)].tolist()]:
            doubts.append(f"{listed(held)} did not move, for want of a standard error.")
        if best is None:
            left = min((each.share for each in self.tries if np.isfinite(each.share)), default=np.nan)
            if np.isnan(left):
                return _none(self.change, " ".join(["No move could be estimated.", *doubts]))
            nearest = min(left, 1.0) * self.change
            opening = (
                f"None was found within {FURTHEST_BREAKDOWN:g} standard errors. The least change was {nearest:z.3g}."
            )
            return _none(self.change, " ".join([opening, *doubts])) | {"status": "none"}
        moves, targets = dict[str, float](), dict[str, float]()
        for each, own, shift in list(zip(self.analyses, self._moving, self._shifts(best.u), strict=True))[::-1]:
            names = [each.problem.targets.names[i] for i in own]
            names = [each.problem.role(name) if name in moves else name for name in names]
            moves |= named(names, shift / np.sqrt(np.diag(each.V)[own]))
            targets |= named(names, each.problem.targets.values[own] + shift)
        doubts += ["The estimate there lies in another basin."] * best.jumped
        estimates = {name: value for fit in best.fits for name, value in fit.estimates.items()}
        return {
            "status": "reversed",
            "reason": " ".join(doubts),
            "change": self.change,
            "distance": best.distance,
            "change_there": best.share * self.change,
            "moves": dict(sorted(moves.items(), key=lambda item: -abs(item[1]))),
            "targets": targets,
            "estimates": estimates,
            "evaluations": 0,
        }


def _held_loadings(analysis: Analysis) -> Array:
    linear, L = analysis.linear, analysis.L.copy()
    responses = [analysis.response(linear, *pair) for pair in zip(analysis.inherited.names, analysis.D.T, strict=True)]
    L[: analysis.n] = np.column_stack([analysis.to_targets(linear), *responses])
    return L


def _unknown(analysis: Analysis) -> np.ndarray:
    return np.flatnonzero(analysis.problem.weighting.used & np.isnan(np.diag(analysis.V)))
