"""The estimation repeated on targets drawn from their sampling distribution.

The bootstrap draws around the data's targets. The Monte Carlo draws around the fitted moments, so that the estimate
is the truth. Every draw keeps the run's seed, and so reuses its stored moments; the noise of simulation enters as the
factor 1 + 1/S on the covariance.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from estimation import result_types as types
from estimation.arrays import Array
from estimation.errors import InputError, RunError
from estimation.estimator.basins import staying
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.minimise import minimise_again
from estimation.estimator.reweighting import reweighted
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis, square_root
from estimation.inference.findings import critical_value, intervals, named
from estimation.notices import Kind, Notice
from estimation.result_types import Record
from estimation.spec.inference_settings import FEWEST_DRAWS

Findings = tuple[Record, list[Notice]]


def bootstrap(evaluator: Evaluator, fit: Fit, analysis: Analysis) -> Task[Findings]:
    """Standard errors and percentile intervals that do not rest on the slopes."""
    settings, names = fit.problem.inference, analysis.names
    centre = np.zeros(len(analysis.gaps))
    x, _, warnings = yield from _repeated(evaluator, fit, analysis, "bootstrap", centre, settings.bootstrap)
    if len(x) < FEWEST_DRAWS:
        return {}, warnings
    ends = np.quantile(x, [(1 - settings.level) / 2, (1 + settings.level) / 2], axis=0) + _blank(analysis)
    return {"bootstrap": {**_summary(analysis, x), "confidence_intervals": intervals(names, *ends)}}, warnings


def monte_carlo(evaluator: Evaluator, fit: Fit, analysis: Analysis) -> Task[Findings]:
    """How the estimator behaves if the model is true at the estimate."""
    settings, names = fit.problem.inference, analysis.names
    centre = np.where(analysis.linear.counted, analysis.gaps, 0.0)
    x, losses, warnings = yield from _repeated(evaluator, fit, analysis, "Monte Carlo", centre, settings.monte_carlo)
    if len(x) < FEWEST_DRAWS:
        return {}, warnings
    half = critical_value(settings.level) * analysis.se[: analysis.k]
    found: types.MonteCarlo = {
        **_summary(analysis, x),
        "bias": named(names, x.mean(axis=0) - analysis.estimates + _blank(analysis)),
        "coverage": named(names, np.mean(np.abs(x - analysis.estimates) <= half, axis=0) + 0 * half),
        "loss_p_value": None if analysis.j_test is None else float((1 + np.sum(losses >= fit.loss)) / (1 + len(x))),
    }
    return {"monte_carlo": found}, warnings


def _blank(analysis: Analysis) -> Array:
    """An unidentified parameter stays near where each search starts, so its spread would look like precision."""
    return np.where(analysis.unidentified, np.nan, 0.0)


def _summary(analysis: Analysis, x: Array) -> types.Draws:
    names = analysis.names
    return {
        "draws": len(x),
        "standard_errors": named(names, x.std(axis=0, ddof=1) + _blank(analysis)),
        "estimates": dict(zip(names, x.T.tolist(), strict=True)),
    }


def _repeated(
    evaluator: Evaluator, fit: Fit, analysis: Analysis, kind: str, centre: Array, draws: int
) -> Task[tuple[Array, Array, list[Notice]]]:
    """The estimates and the losses of the draws that converged. `centre` moves each target and each prior's mean."""
    problem, objective = fit.problem, fit.problem.objective
    if not analysis.has_errors:
        reason = Kind.MISSING(f"There is no {kind}: it needs the targets' se or covariance.")
        return np.zeros((0, analysis.k)), np.zeros(0), [reason]
    root = analysis.spectrum.root * np.sqrt(problem.inflation)
    inherited_root = square_root(analysis.inherited.covariance)
    inherited = np.array([problem.parameters.fixed[name] for name in analysis.inherited.names])

    def draw(i: int, own: Evaluator) -> Task[tuple[Array, float] | str]:
        rng = np.random.default_rng([problem.seed % 2**64, i, *kind.encode()])
        targets = problem.targets.values + centre[: objective.m]
        targets[objective.targeted] += root @ rng.standard_normal(root.shape[1])
        values = inherited + inherited_root @ rng.standard_normal(inherited_root.shape[1])
        shifts = centre[objective.priors] + objective.prior_sd * rng.standard_normal(len(objective.prior_sd))
        return _estimated(own, fit, targets, dict(zip(analysis.inherited.names, values.tolist(), strict=True)), shifts)

    outcomes = yield from evaluator.fork({f"{kind} {i}": (problem, partial(draw, i)) for i in range(draws)})
    good = [outcome for outcome in outcomes.values() if not isinstance(outcome, str)]
    warnings = []
    if reasons := [outcome for outcome in outcomes.values() if isinstance(outcome, str)]:
        effect = "The rest may understate the spread." if len(good) >= FEWEST_DRAWS else "Too few are left to report."
        warnings.append(
            Kind.IMPRECISE(
                f"{len(reasons)} of the {draws} {kind} draws gave no estimate. {effect} One reason: {reasons[0]}"
            )
        )
    return np.array([x for x, _ in good]), np.array([least for _, least in good]), warnings


def _estimated(
    evaluator: Evaluator, baseline: Fit, targets: Array, inherited: dict[str, float], shifts: Array
) -> Task[tuple[Array, float] | str]:
    """One draw's estimate and loss, or why there is none."""
    before = baseline.problem
    problem = replace(before, targets=replace(before.targets, values=targets))
    try:
        if inherited or len(shifts):
            problem = replace(problem, parameters=before.parameters.with_priors_moved(shifts).fixing(inherited))
        if before.weighting.scheme.by_values or before.weighting.is_provisional:  # these weights depend on the draw
            problem = problem.retargeted()
        evaluator = evaluator.with_problem(problem)
        starts = [minimum.values for minimum in baseline.minima]
        if before.weighting.inverts is not None:  # the first step may have its minimum in another basin
            starts.append(baseline.table.values[np.nanargmin(problem.objective.loss(baseline.table))])
        fit = staying((yield from minimise_again(evaluator, baseline, starts)), baseline)
        fit = staying((yield from reweighted(evaluator, fit, baseline)), baseline)
    except (RunError, InputError) as error:
        return str(error).partition("\n")[0]
    return (fit.best.values[problem.parameters.is_free], fit.loss) if fit.outcome.converged else fit.outcome.reason
