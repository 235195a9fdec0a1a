"""The estimation repeated on targets drawn from their sampling distribution.

The bootstrap draws around the data's targets. The Monte Carlo draws around the fitted moments, so that the estimate
is the truth. Every draw keeps the run's seed, and so reuses its stored moments; the noise of simulation enters
the targets' draws, as the factor 1 + 1/S or as the seeds measured it.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from estimation import result_types as types
from estimation.arrays import Array
from estimation.errors import InputError, RunError
from estimation.estimator.basins import staying
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.minimise import minimise_again
from estimation.estimator.reweighting import reweighted
from estimation.estimator.solutions import Solution, solutions
from estimation.estimator.trials import pick
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis, square_root
from estimation.inference.findings import intervals, named, number
from estimation.notices import Kind, Notice
from estimation.result_types import Record
from estimation.spec.inference_settings import FEWEST_DRAWS

Findings = tuple[Record, list[Notice]]


class _Draw(NamedTuple):
    estimates: Array
    loss: float
    effects: dict[str, Array]  # by counterfactual: its levels and their changes, under the estimate's own names


def bootstrap(evaluator: Evaluator, fit: Fit, analysis: Analysis) -> Task[Findings]:
    """Standard errors and percentile intervals that do not rest on the slopes, for the counterfactuals too."""
    settings, names = fit.problem.inference, analysis.names
    centre, tails = np.zeros(len(analysis.gaps)), [(1 - settings.level) / 2, (1 + settings.level) / 2]
    near = (yield from solutions(evaluator, fit)) if analysis.has_errors else {}
    draws, warnings = yield from _repeated(evaluator, fit, analysis, "bootstrap", centre, settings.bootstrap, near)
    if len(draws) < FEWEST_DRAWS:
        return {}, warnings
    x = np.array([draw.estimates for draw in draws])
    found: types.Bootstrap = {
        **_summary(analysis, x),
        "confidence_intervals": intervals(names, *np.quantile(x, tails, axis=0) + _blank(analysis)),
        "counterfactuals": {},
        "counterfactual_parameters": {},
    }
    for name, solution in near.items():
        effects = np.array([draw.effects[name] for draw in draws])
        effects = effects[np.isfinite(effects).any(axis=(1, 2))]
        if solution.values is not None and len(effects) < len(draws):
            failed = f"'{name}' has no solution in {len(draws) - len(effects)} of the {len(draws)} bootstrap draws"
            warnings.append(Kind.IMPRECISE(f"The counterfactual {failed}. The rest may understate its spread."))
        # What is not identified stays where its search began, and a counterfactual may well depend on it.
        if len(effects) >= FEWEST_DRAWS and not analysis.unidentified.any():
            spreads = _spreads(effects, tails)
            found["counterfactuals"][name] = dict(zip(solution.moments, spreads, strict=False))
            if solved := dict(zip(solution.scenario.solved, spreads[len(solution.moments) :], strict=True)):
                found["counterfactual_parameters"][name] = solved
    return {"bootstrap": found}, warnings


def _spreads(effects: Array, tails: list[float]) -> list[types.Spread]:
    """From draws of levels and changes, shape (draws, 2, quantities)."""
    se, ends = effects.std(axis=0, ddof=1).T, np.quantile(effects, tails, axis=0).T
    pairs = [[pair.tolist() if np.isfinite(pair).all() else None for pair in own] for own in ends]
    return [
        types.Spread(se=number(level), change_se=number(change), interval=own[0], change_interval=own[1])
        for (level, change), own in zip(se, pairs, strict=True)
    ]


def monte_carlo(evaluator: Evaluator, fit: Fit, analysis: Analysis) -> Task[Findings]:
    """How the estimator behaves if the model is true at the estimate."""
    settings, names = fit.problem.inference, analysis.names
    centre = np.where(analysis.linear.counted, analysis.gaps, 0.0)
    draws, warnings = yield from _repeated(evaluator, fit, analysis, "Monte Carlo", centre, settings.monte_carlo, {})
    if len(draws) < FEWEST_DRAWS:
        return {}, warnings
    x, losses = np.array([draw.estimates for draw in draws]), np.array([draw.loss for draw in draws])
    half = analysis.half_widths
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
    evaluator: Evaluator,
    fit: Fit,
    analysis: Analysis,
    kind: str,
    centre: Array,
    draws: int,
    near: Mapping[str, Solution],
) -> Task[tuple[list[_Draw], list[Notice]]]:
    """The draws that converged, with the counterfactuals `near`. `centre` moves each target and each prior's mean."""
    problem, objective = fit.problem, fit.problem.objective
    if not analysis.has_errors:
        reason = Kind.MISSING(f"There is no {kind}: it needs the targets' se or covariance.")
        return [], [reason]
    stated, by_seed = (1.0, analysis.by_seed) if analysis.is_measured else (problem.inflation, analysis.by_seed[:, :0])
    root, shared = analysis.spectrum.root * np.sqrt(stated), analysis.inherited.with_targets
    # Earlier estimates from the same data move with the targets, and only the rest of their error is drawn apart.
    along = np.zeros((len(analysis.inherited.names), root.shape[1]))
    if shared is not None:
        along = (analysis.spectrum.inverse_root @ shared[objective.targeted]).T / np.sqrt(stated)
    inherited_root = square_root(analysis.inherited.covariance) if shared is None else _root_of_rest(analysis, along)
    inherited = np.array([problem.parameters.fixed[name] for name in analysis.inherited.names])

    def draw(i: int, own: Evaluator) -> Task[_Draw | str]:
        rng = np.random.default_rng([problem.seed % 2**64, i, *kind.encode()])
        targets = problem.targets.values + centre[: objective.m]
        targets[objective.targeted] += root @ (shocks := rng.standard_normal(root.shape[1]))
        values = inherited + along @ shocks + inherited_root @ rng.standard_normal(inherited_root.shape[1])
        shifts = centre[objective.priors] + objective.prior_sd * rng.standard_normal(len(objective.prior_sd))
        targets[objective.targeted] += by_seed[: objective.m][objective.targeted] @ rng.standard_normal(
            by_seed.shape[1]
        )
        drawn = dict(zip(analysis.inherited.names, values.tolist(), strict=True))
        if isinstance(found := (yield from _estimated(own, fit, targets, drawn, shifts)), str):
            return found
        solved = (yield from solutions(own.with_problem(found.problem), found, near)) if near else {}
        effects = {
            name: np.array([pick(each.names, row, near[name].names) for row in (each.level, each.change(found))])
            for name, each in solved.items()
        }
        return _Draw(found.best.values[found.problem.parameters.is_free], found.loss, effects)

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
    return good, warnings


def _root_of_rest(analysis: Analysis, along: Array) -> Array:
    values, vectors = np.linalg.eigh(analysis.inherited.covariance - along @ along.T)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _estimated(
    evaluator: Evaluator, baseline: Fit, targets: Array, inherited: dict[str, float], shifts: Array
) -> Task[Fit | str]:
    """One draw's fit, or why there is none."""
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
    return fit if fit.outcome.converged else fit.outcome.reason
