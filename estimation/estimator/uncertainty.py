"""What an estimate is worth: has the points evaluated that inference asks for, and gathers its findings."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from estimation.arrays import Array, named
from estimation.errors import InputError, RunError
from estimation.estimator.bootstrap import bootstrap, monte_carlo
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.inheritance import Uncertainty
from estimation.estimator.matrices import covariance_at, takes_rows
from estimation.estimator.misfit import with_curvature
from estimation.estimator.probing import answered, estimated_space, moved
from estimation.estimator.profiles import profiles
from estimation.estimator.reweighting import with_first_step
from estimation.estimator.seeds import begin_measuring, with_noise
from estimation.estimator.sets import confidence_sets
from estimation.estimator.trials import moment_rows, pick, pick_square
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.caveats import caveats
from estimation.inference.findings import findings, no_findings
from estimation.inference.finite_sample import matters
from estimation.inference.first_order import Inheritance
from estimation.inference.hypotheses import wald_test
from estimation.inference.intervals import Verdict, interval_caveats, interval_findings
from estimation.inference.jacobian import Jacobian, central_differences, jacobian
from estimation.notices import Kind, Notice, listed
from estimation.problem.hypotheses import restrictions
from estimation.problem.problem import Problem
from estimation.result_types import JTest, Record

NOISY_STEP = 0.05  # the share by which a fixed parameter moves, if the moments are noisy
FAILURES = RunError, ValueError, ArithmeticError, MemoryError  # InputError and LinAlgError are ValueErrors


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
        yield from begin_measuring(evaluator, fit)
        candidate = yield from analysed(evaluator, fit, inherited, warnings)
        fixed_slopes = yield from _fixed_slopes(evaluator, fit, candidate, warnings)
        candidate, verdict = yield from _corrected(evaluator, fit, candidate, list(fixed_slopes), warnings)
        report |= findings(candidate, fixed_slopes) | interval_findings(candidate, verdict)
        report["tests"] = _tests(fit, report, [candidate.names[j] for j in np.flatnonzero(verdict.doubted)], warnings)
        warnings += [*interval_caveats(candidate, verdict), *caveats(candidate, report)]
        warnings += _shared_draws(candidate, earlier)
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
    except FAILURES as error:
        warnings.append(Kind.MISSING(f"Inference could not be finished, so some of its results are null: {error}"))
    return replace(Uncertainty.from_result(report, earlier, analysis), warnings=warnings)


def _corrected(
    evaluator: Evaluator, fit: Fit, analysis: Analysis, fixed: list[str], warnings: list[Notice], with_sets: bool = True
) -> Task[tuple[Analysis, Verdict]]:
    """With all that the slopes alone leave out. If that is cut short, what is known by then stands.

    The curvature enters the errors only if J rejects. Otherwise it comes last, when the check's points tell of it too.
    """
    step, verdict = _fixed_step(analysis.flat.jacobian), Verdict()
    changes = {name: step * (abs(fit.problem.fixed[name]) or 1.0) for name in fixed}
    try:
        analysis, is_feigned = yield from with_noise(evaluator, fit, analysis, warnings)
        if is_rejected := analysis.is_rejected:
            analysis = yield from with_curvature(evaluator, fit, analysis, changes, warnings)
        analysis = yield from with_first_step(evaluator, fit, analysis)
        if with_sets:
            verdict = yield from confidence_sets(evaluator, fit, analysis, is_feigned)
        if with_sets and not is_rejected:
            analysis = yield from with_curvature(evaluator, fit, analysis, changes, warnings)
    except FAILURES as error:
        warnings.append(Kind.UNDERSTATED(f"The errors' corrections and checks could not all be made: {error}"))
    return analysis, verdict


def errors_alone(evaluator: Evaluator, fit: Fit, inherited: Inheritance, warnings: list[Notice]) -> Task[Analysis]:
    """For one of many estimates: standard errors and J, with no check, set or sensitivity."""
    plain = yield from analysed(evaluator, fit, inherited, warnings)
    return (yield from _corrected(evaluator, fit, plain, list(inherited.names), warnings, with_sets=False))[0]


def _shared_draws(analysis: Analysis, earlier: Uncertainty | None) -> list[Notice]:
    problem, before = analysis.problem, analysis.problem.earlier
    if analysis.noise is None or not (problem.inherited and earlier and earlier.report.get("simulation_ratio")):
        return []
    if isinstance(before, Problem) and before.seed != problem.seed:
        return []
    text = "Both stages are simulated, and the errors take their draws as independent."
    return [Kind.ASSUMPTION(f"{text} Give each stage a `seed` of its own.")]


def _tests(fit: Fit, report: Record, doubted: list[str], warnings: list[Notice]) -> dict[str, JTest | None]:
    problem, found = fit.problem, dict[str, JTest | None]()
    at = Record(
        estimates=fit.estimates, fixed=problem.fixed, inherited={}, moments=named(fit.best.names, fit.best.moments)
    )
    for name, texts in problem.inference.tests.items():
        try:
            found[name] = wald_test(report | at, texts)
        except InputError as error:
            found[name] = None
            warnings.append(Kind.MISSING(f"The test '{name}' could not be made. {error}"))
            continue
        tested = {
            each
            for excess in restrictions(texts, at["moments"] | problem.fixed | fit.estimates)
            for each in excess.slopes
        }
        if weak := [each for each in doubted if each in tested]:
            warnings.append(
                Kind.WEAK(
                    f"The test '{name}' rests on the standard error of {listed(weak)}, which failed its check. Run the "
                    "restricted model too, and `smm report` on both gives a distance test."
                )
            )
    return found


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
    return plain_analysis(fit, names, slopes, covariance, inherited)


def plain_analysis(
    fit: Fit, names: tuple[str, ...], slopes: Jacobian, covariance: Array | None, inherited: Inheritance
) -> Analysis:
    """From the slopes of the moments with these names, which begin with the objective's."""
    problem, best, objective = fit.problem, fit.best, fit.problem.objective
    holds = objective.equalities if fit.binding is None else fit.binding
    of_rows, dof = None, problem.covariance_dof
    if best.covariance is not None and takes_rows(problem, best):
        of_rows = pick_square(best.names, best.covariance, objective.moments)
        spare = int(np.sum(objective.data_weights.used | holds)) - problem.space.n
        if dof is None and matters(best.covariance_dof, max(spare, 0)):
            dof = best.covariance_dof
    moments, noise = pick(best.names, best.moments, names), fit.outcome.noise_radius
    return Analysis(
        problem, best.values, names, moments, slopes, inherited, noise, holds, covariance, of_rows, dof or inf
    )


def _fixed_slopes(evaluator: Evaluator, fit: Fit, analysis: Analysis, warnings: list[Notice]) -> Task[dict[str, Array]]:
    """The slopes of the objective's moments in the fixed parameters. Those of inherited ones are already known."""
    problem, objective, n = fit.problem, fit.problem.objective, analysis.n
    slopes = dict(zip(analysis.inherited.names, analysis.jacobian.slopes[: len(objective.moments), n:].T, strict=True))
    fixed = {name: value for name, value in problem.parameters.movable.items() if name not in slopes}
    if not (fixed and n and problem.inference.fixed_parameters):
        return slopes
    step, evaluate = _fixed_step(analysis.flat.jacobian), _moments_at(evaluator, fit, tuple(fixed), objective.moments)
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


def _moments_at(
    evaluator: Evaluator, fit: Fit, fixed: Sequence[str], moments: tuple[str, ...]
) -> Callable[[Array], Task[Array]]:
    def evaluate(points: Array) -> Task[Array]:
        return moment_rows((yield from evaluator.evaluate(moved(fit, fixed, points), "slopes")), moments)

    return evaluate
