"""What an estimate is worth: has the points evaluated that inference asks for, and gathers its findings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from scipy import linalg

from estimation.arrays import Array
from estimation.errors import InputError, RunError
from estimation.estimator.bootstrap import bootstrap, monte_carlo
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.matrices import covariance_at, takes_rows
from estimation.estimator.profiles import profiles
from estimation.estimator.trials import moment_rows, pick, pick_square
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis, Inheritance
from estimation.inference.caveats import caveats
from estimation.inference.findings import findings, no_findings
from estimation.inference.jacobian import Jacobian, central_differences, jacobian
from estimation.notices import Kind, Notice, listed
from estimation.problem.in_step import Probe
from estimation.problem.problem import Problem
from estimation.problem.space import Space
from estimation.result_types import Record

T = TypeVar("T")

NOISY_STEP = 0.05  # the share by which a fixed parameter moves, if the moments are noisy


@dataclass(frozen=True, eq=False)
class Uncertainty:
    report: Record = field(default_factory=no_findings)  # merged into result.json
    warnings: list[Notice] = field(default_factory=list)
    names: tuple[str, ...] = ()  # the estimates, of this stage and earlier ones, whose errors are known
    covariance: Array | None = None  # of those
    analysis: Analysis | None = None  # None if inference was off or failed, or the stage was loaded

    @classmethod
    def from_result(cls, result: Record) -> "Uncertainty":
        """What a later stage needs of a result.json."""
        joint = result.get("estimate_covariance") or {}
        covariance = np.array([[joint[a][b] for b in joint] for a in joint], float) if joint else None
        return cls(no_findings(result), [], tuple(joint), covariance)

    def passed_on(self, problem: Problem) -> Inheritance:
        """The errors of a later stage's fixed parameters: those that it takes over, and those that it gives an se.

        Where this stage carried the same se of the same parameter, its estimates move with that parameter.
        """
        parameters, joint = problem.parameters, np.zeros((0, 0)) if self.covariance is None else self.covariance
        se, own = np.sqrt(np.diag(joint)), {n: e for n, e in parameters.errors.items() if n in parameters.movable}
        carried = self.report.get("inherited_errors") or {}
        shared = [n for i, n in enumerate(self.names) if n in carried and np.isclose(own.get(n, 0), se[i], atol=0)]
        wanted = {*problem.inherited, *shared} & parameters.movable.keys()
        kept = [i for i, name in enumerate(self.names) if name in wanted and se[i] > 0]
        worst = {name: errors["worst_case_se"] for name, errors in carried.items()}
        worst |= self.report.get("worst_case_standard_errors") or {}
        own = {name: error for name, error in own.items() if name not in shared}
        return Inheritance(
            (*(self.names[i] for i in kept), *own),
            linalg.block_diag(joint[np.ix_(kept, kept)], np.diag(np.square(list(own.values())))),
            np.array([*(worst.get(self.names[i]) or se[i] for i in kept), *own.values()], float),
        )


def assess(evaluator: Evaluator, fit: Fit, earlier: Uncertainty | None) -> Task[Uncertainty]:
    """All inference for one stage. Whatever goes wrong here becomes nulls and a reason, and the estimate stands."""
    if not fit.problem.inference.enabled:
        reason = "Inference is off, so there are no standard errors, J test or sensitivities."
        return Uncertainty(warnings=[Kind.MISSING(reason)])
    evaluator = evaluator.with_problem(fit.problem)
    inherited = (earlier or Uncertainty()).passed_on(fit.problem)
    report = no_findings()
    warnings: list[Notice] = []
    analysis = None
    try:
        candidate = yield from analysed(evaluator, fit, inherited, warnings)
        fixed_slopes = yield from _fixed_slopes(evaluator, fit, candidate, warnings)
        report |= findings(candidate, fixed_slopes)
        warnings += caveats(candidate)
        analysis = candidate
        asked = fit.problem.inference
        for is_asked, extra in (
            (asked.profiles, profiles),
            (asked.bootstrap, bootstrap),
            (asked.monte_carlo, monte_carlo),
        ):
            if is_asked and fit.problem.space.n:
                part, notes = yield from extra(evaluator, fit, analysis)
                report |= part
                warnings += notes
    except (RunError, ValueError, ArithmeticError, MemoryError) as error:  # InputError and LinAlgError are ValueErrors
        warnings.append(Kind.MISSING(f"Inference could not be finished, so some of its results are null: {error}"))
    return replace(Uncertainty.from_result(report), warnings=warnings, analysis=analysis)


def analysed(evaluator: Evaluator, fit: Fit, inherited: Inheritance, warnings: list[Notice]) -> Task[Analysis]:
    """The slopes at the estimate and the plain errors that follow from them. Nothing else is evaluated."""
    problem, best = fit.problem, fit.best
    try:
        covariance = yield from covariance_at(problem, best)
    except (RunError, InputError) as error:
        covariance = None
        warnings.append(Kind.MISSING(f"There is no covariance at the estimate. {error}"))
    objective = problem.objective
    names = tuple(dict.fromkeys(objective.moments + best.names))
    moments = pick(best.names, best.moments, names)
    judged = np.pad(objective.needed, (0, len(names) - len(objective.moments)))
    space, x = estimated_space(problem, fit.x, inherited)
    slopes = yield from answered(
        jacobian(space, x, moments, judged), _moments_at(evaluator, fit, inherited.names, names)
    )
    holds = objective.equalities if fit.binding is None else fit.binding
    of_rows = None
    if best.covariance is not None and takes_rows(problem, best):
        of_rows = pick_square(best.names, best.covariance, objective.moments)
    return Analysis(
        problem, best.values, names, moments, slopes, covariance, inherited, fit.outcome.noise_radius, holds, of_rows
    )


def _fixed_slopes(evaluator: Evaluator, fit: Fit, analysis: Analysis, warnings: list[Notice]) -> Task[dict[str, Array]]:
    """The slopes of the objective's moments in the fixed parameters. Those of inherited ones are already known."""
    problem, objective, n = fit.problem, fit.problem.objective, analysis.n
    slopes = dict(zip(analysis.inherited.names, analysis.jacobian.slopes[: len(objective.moments), n:].T, strict=True))
    fixed = {name: value for name, value in problem.parameters.movable.items() if name not in slopes}
    if not (fixed and n and problem.inference.fixed_parameters):
        return slopes
    step, evaluate = _fixed_step(analysis.linear.jacobian), _moments_at(evaluator, fit, tuple(fixed), objective.moments)
    probe = central_differences(np.array(list(fixed.values())), fit.best.matched, objective.needed, step)
    found = yield from answered(probe, lambda points: evaluate(np.hstack([np.tile(fit.x, (len(points), 1)), points])))
    slopes.update(zip(fixed, found.T, strict=True))
    if unknown := [name for name in fixed if np.isnan(slopes[name][objective.needed]).any()]:
        warnings.append(
            Kind.MISSING(
                f"The sensitivity to the fixed {listed(unknown)} is unknown: moved by {100 * step:.2g}%, the model "
                "fails or its moments jump. `inference: {fixed_parameters: false}` leaves fixed parameters alone."
            )
        )
    if step == NOISY_STEP and (rough := [name for name in fixed if name not in unknown]):
        warnings.append(
            Kind.IMPRECISE(
                f"The moments are noisy, so the sensitivity to the fixed {listed(rough)} rests on one move of "
                f"{step:.0%} each way, and can be tens of percent off. `sweep.parameters` gives a firmer answer."
            )
        )
    return slopes


def _fixed_step(free: Jacobian) -> float:
    """A relative step for the fixed parameters, from the noise that was measured along the free ones."""
    errors = free.relative_errors[np.isfinite(free.relative_errors)]
    if (free.rough & (free.relative_errors > 1e-3)).any():
        return NOISY_STEP
    return 1e-2 if free.rough.any() else 1e-3 if errors.max(initial=0.0) > 1e-6 else 1e-4


def estimated_space(problem: Problem, x: Array, inherited: Inheritance) -> tuple[Space, Array]:
    """The coordinates and then the inherited parameters, which may move four standard errors; and their values."""
    values = np.array([problem.parameters.fixed[name] for name in inherited.names], float)
    reach = np.maximum(4 * np.sqrt(np.diag(inherited.covariance)), 1e-3 * np.abs(values))
    return problem.space.joined(Space.box(inherited.names, values - reach, values + reach)), np.append(x, values)


def answered(probe: Probe[T], evaluate: Callable[[Array], Task[Array]]) -> Task[T]:
    """Runs one of inference's generators as a task."""
    try:
        points = next(probe)
        while True:
            points = probe.send((yield from evaluate(points)))
    except StopIteration as stop:
        result: T = stop.value
        return result


def moved(fit: Fit, fixed: Sequence[str], points: Array) -> Array:
    """The values of all parameters at points that hold coordinates, and then these fixed parameters."""
    parameters, n = fit.problem.parameters, fit.problem.space.n
    rows = []
    for point in points:
        own = zip(fixed, point[n:].tolist(), strict=True)
        changes = {name: value for name, value in own if value != parameters.fixed[name]}
        is_estimate = not changes and np.array_equal(point[:n], fit.x)
        rows.append(fit.best.values if is_estimate else parameters.at(point[:n], changes))
    return np.array(rows)


def _moments_at(
    evaluator: Evaluator, fit: Fit, fixed: Sequence[str], moments: tuple[str, ...]
) -> Callable[[Array], Task[Array]]:
    def evaluate(points: Array) -> Task[Array]:
        return moment_rows((yield from evaluator.evaluate(moved(fit, fixed, points), "slopes")), moments)

    return evaluate
