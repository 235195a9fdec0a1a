"""What an estimate is worth: has the points evaluated that inference asks for, and gathers its findings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, RunError
from estimation.estimator.bootstrap import bootstrap, monte_carlo
from estimation.estimator.evaluator import Evaluator, Trial, pick
from estimation.estimator.fit import Fit
from estimation.estimator.profiles import profiles
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis, Inheritance
from estimation.inference.caveats import caveats
from estimation.inference.findings import findings, no_findings
from estimation.inference.jacobian import Jacobian, central_differences, jacobian
from estimation.inference.linearisation import Linearisation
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

    @property
    def linearisation(self) -> Linearisation | None:
        return None if self.analysis is None else self.analysis.linear

    def passed_on(self, inherited: Sequence[str]) -> Inheritance:
        """The errors of those estimates that a later stage takes over."""
        if self.covariance is None:
            return Inheritance((), np.zeros((0, 0)), np.zeros(0))
        se = np.sqrt(np.diag(self.covariance))
        kept = [i for i, name in enumerate(self.names) if name in inherited and se[i] > 0]
        worst = {name: errors["worst_case_se"] for name, errors in (self.report.get("inherited_errors") or {}).items()}
        worst |= self.report.get("worst_case_standard_errors") or {}
        worst_se = np.array([worst.get(self.names[i]) or se[i] for i in kept], float)
        return Inheritance(tuple(self.names[i] for i in kept), self.covariance[np.ix_(kept, kept)], worst_se)


def assess(evaluator: Evaluator, fit: Fit, earlier: Uncertainty | None) -> Task[Uncertainty]:
    """All inference for one stage. Whatever goes wrong here becomes nulls and a reason, and the estimate stands."""
    if not fit.problem.inference.enabled:
        reason = "Inference is off, so there are no standard errors, J test or sensitivities."
        return Uncertainty(warnings=[Kind.MISSING(reason)])
    evaluator = evaluator.with_problem(fit.problem)
    inherited = (earlier or Uncertainty()).passed_on(fit.problem.inherited)
    report = no_findings()
    warnings: list[Notice] = []
    analysis = None
    try:
        candidate = yield from _analysed(evaluator, fit, inherited, warnings)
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


def _analysed(evaluator: Evaluator, fit: Fit, inherited: Inheritance, warnings: list[Notice]) -> Task[Analysis]:
    problem, best = fit.problem, fit.best
    try:
        covariance = yield from evaluator.covariance_at(best.values)
    except (RunError, InputError) as error:
        covariance = None
        warnings.append(Kind.MISSING(f"There is no covariance at the estimate. {error}"))
    names = tuple(dict.fromkeys(problem.targets.names + best.names))
    moments = pick(best.names, best.moments, names)
    judged = np.pad(problem.weighting.used, (0, len(names) - len(problem.targets.names)))
    space, x = estimated_space(problem, fit.x, inherited)
    slopes = yield from answered(jacobian(space, x, moments, judged), _moments_at(evaluator, best, space.names, names))
    return Analysis(problem, fit.x, names, moments, slopes, covariance, inherited, fit.outcome.noise_radius)


def _fixed_slopes(evaluator: Evaluator, fit: Fit, analysis: Analysis, warnings: list[Notice]) -> Task[dict[str, Array]]:
    """The slopes of the targeted moments in the fixed parameters. Those of inherited ones are already known."""
    problem, m, n = fit.problem, analysis.m, analysis.n
    slopes = dict(zip(analysis.inherited.names, analysis.jacobian.slopes[:m, n:].T, strict=True))
    fixed = {name: value for name, value in problem.parameters.fixed.items() if name not in slopes}
    if not (fixed and n and problem.inference.fixed_parameters):
        return slopes
    step = _fixed_step(analysis.linear.jacobian)
    probe = central_differences(np.array(list(fixed.values())), fit.best.matched, problem.weighting.used, step)
    found = yield from answered(probe, _moments_at(evaluator, fit.best, tuple(fixed), problem.targets.names))
    slopes.update(zip(fixed, found.T, strict=True))
    if unknown := [name for name in fixed if np.isnan(slopes[name][problem.weighting.used]).any()]:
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
    """The free parameters and then the inherited ones, which may move four standard errors; and their values."""
    space, q = problem.space, len(inherited.names)
    values = np.array([problem.parameters.fixed[name] for name in inherited.names], float)
    reach = np.maximum(4 * np.sqrt(np.diag(inherited.covariance)), 1e-3 * np.abs(values))
    lower, upper = np.append(space.lower, values - reach), np.append(space.upper, values + reach)
    log, A = np.pad(space.log, (0, q)), np.pad(space.A, ((0, 0), (0, q)))
    x = np.append(x, values)
    return Space(space.names + inherited.names, lower, upper, log, x, A, space.b, space.focus), x


def answered(probe: Probe[T], evaluate: Callable[[Array], Task[Array]]) -> Task[T]:
    """Runs one of inference's generators as a task."""
    try:
        points = next(probe)
        while True:
            points = probe.send((yield from evaluate(points)))
    except StopIteration as stop:
        result: T = stop.value
        return result


def moved(problem: Problem, values: Array, names: Sequence[str], points: Array) -> Array:
    """`values` of all the parameters, in a row for each point, with the named ones taken from that point."""
    rows = np.broadcast_to(values, (len(points), values.shape[-1])).copy()
    rows[:, [problem.parameters.names.index(name) for name in names]] = points
    return rows


def moment_rows(trials: Sequence[Trial], names: tuple[str, ...]) -> Array:
    failed = np.full(len(names), np.nan)
    return np.array([pick(t.names, t.moments, names) if t.status == "ok" else failed for t in trials])


def _moments_at(
    evaluator: Evaluator, centre: Trial, parameters: Sequence[str], moments: tuple[str, ...]
) -> Callable[[Array], Task[Array]]:
    def evaluate(points: Array) -> Task[Array]:
        trials = yield from evaluator.evaluate(moved(evaluator.problem, centre.values, parameters, points), "slopes")
        return moment_rows(trials, moments)

    return evaluate
