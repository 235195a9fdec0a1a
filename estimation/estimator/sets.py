"""Confidence sets from the loss: which estimates need one, by which loss, and what came of the walks."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, RunError
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.matrices import covariance_at, covariance_moves, covariances_at
from estimation.estimator.minimise import minimise_again
from estimation.estimator.probing import allowance, answered, known_trials
from estimation.estimator.rivals import rivals
from estimation.estimator.trials import Trial, stacked
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.intervals import Verdict
from estimation.inference.level_sets import LevelSets, Sets
from estimation.inference.wald_check import WaldCheck
from estimation.model.evaluation import Key
from estimation.problem.objective import Mask, Penalty
from estimation.search.region import Region

PHASE = "confidence sets"
WIDEST = 0.25  # of the cube: the most that a walk's unit step may be
LEEWAY = 0.1  # a condition may be missed by what moves the estimates this share of their intervals
MOST_RESCORED = 150  # known points that are given a covariance of their own


def confidence_sets(evaluator: Evaluator, fit: Fit, analysis: Analysis, is_feigned: bool) -> Task[Verdict]:
    """`is_feigned` says that the slopes cannot be believed, whatever the check finds."""
    problem, asked = fit.problem, fit.problem.inference.sets
    has_error = analysis.se[: analysis.k] > 0
    possible = has_error | analysis.unidentified | np.isin(analysis.names, list(analysis.on_bound))
    if asked is False or not (analysis.has_errors and analysis.n and possible.any()):
        return Verdict()
    moves = covariance_moves(problem, fit.best)
    by = yield from _criterion(evaluator, fit, analysis, moves)
    if by is None:
        return Verdict(failure="with exact targets they need a model that J does not reject" * (asked is True))
    doubted = possible & (~has_error | is_feigned)
    if asked == "auto":
        doubted |= yield from _checked(evaluator, fit, analysis, moves and by is not analysis)
    others = [i for i in rivals(fit, *analysis.of_targets) if _is_apart(analysis, fit.minima[i])]
    # Under a true model, a minimum belongs to the set if it is under the level. Under a false one, each has its own.
    excess = np.array([fit.outcome.minima[i].loss - fit.loss for i in others])
    has_rival = bool(others) and (
        analysis.is_rejected or by is not analysis or excess.min() < WaldCheck(by).rises.max()
    )
    verdict = Verdict(asked == "auto", doubted, has_rival, is_updated=by.problem.weighting.is_continuous)
    wanted = possible if asked is True or has_rival else doubted & possible
    if not wanted.any():
        return verdict
    if not (fit.outcome.converged or asked is True):
        return replace(verdict, failure="the search did not run to its end, and `inference.sets` is not true")
    task = partial(_walked, fit, analysis, by, known_trials(evaluator, fit), others, wanted, possible)
    log, before = evaluator.log, evaluator.log.rounds
    try:
        sets, trials = (yield from evaluator.fork({PHASE: (by.problem, task)}))[PHASE]
    except (RunError, InputError) as error:
        return replace(verdict, failure=str(error).partition("\n")[0].rstrip("."))
    for key, trial in trials.items():  # they are points of the run's own model, so its history has them
        log.trials.setdefault(key, trial._replace(round=min(before + trial.round, log.rounds), phase=PHASE))
    return replace(verdict, sets=sets)


def _is_apart(analysis: Analysis, other: Trial) -> bool:
    """Whether another minimum differs in more than what is not identified."""
    moves = np.abs(other.values[analysis.problem.parameters.is_free] - analysis.estimates)
    return bool(np.any(~analysis.unidentified & (moves > 0.1 * np.nan_to_num(analysis.se[: analysis.k]))))


def _criterion(evaluator: Evaluator, fit: Fit, analysis: Analysis, moves: bool) -> Task[Analysis | None]:
    """The analysis under the loss that sets go by.

    That is the estimate's own, unless the covariance moves or an exact target has an error. Then it is g'V⁻¹g, with V
    at each point and no target exact. It is about the same parameters only if the model is true.
    """
    problem, noisy = analysis.problem, analysis.noisy_holds
    is_regular = analysis.spectrum.rank == len(analysis.spectrum.sd)
    may_be_true = not analysis.is_rejected or (problem.weighting.scheme.is_efficient and not noisy.any())
    is_updated = moves and is_regular and may_be_true
    if not (is_updated or noisy.any()):
        return analysis
    if not may_be_true:
        return None
    targets = replace(
        problem.targets, exact=problem.targets.held & ~noisy, weights=problem.objective.targeted.astype(float)
    )
    choice, covariance = ("cue", problem.covariance) if is_updated else ("optimal", analysis.covariance)
    other = problem.retargeted(targets=targets, weighting_choice=choice, covariance=covariance, first_step=None)
    other = replace(other, weighting=other.weighting.at((yield from covariance_at(problem, fit.best))))
    holds = analysis.holds & ~np.pad(noisy, (0, len(analysis.holds) - analysis.m))
    return replace(analysis, problem=other, holds=holds, curvature=None, reweighting=None)


def _checked(evaluator: Evaluator, fit: Fit, analysis: Analysis, moves: bool) -> Task[Mask]:
    check, problem = WaldCheck(analysis), fit.problem
    trials = yield from evaluator.evaluate(problem.parameters.values(check.points), "checking intervals")
    gaps = problem.objective.gaps(stacked(trials)) if trials else np.zeros((0, len(analysis.gaps)))
    return check.doubted(gaps, (yield from covariances_at(problem, trials)) if moves and trials else None)


def _walked(
    fit: Fit,
    analysis: Analysis,
    by: Analysis,
    trials: list[Trial],
    others: list[int],
    wanted: Mask,
    possible: Mask,
    evaluator: Evaluator,
) -> Task[tuple[Sets, dict[Key, Trial]]]:
    problem, most = by.problem, allowance(fit)
    space, parameters, region = problem.space, problem.parameters, Region(problem.space)
    rises, own_levels = WaldCheck(by).rises, others if analysis.is_rejected and by is analysis else []
    spread = np.sqrt(np.abs(np.diag(by.sandwich)[: by.n])) * np.nanmax([2.0, *(by.half_widths / by.se[: by.k])])
    stretch = space.stretch(fit.x)
    scale = np.where((spread > 0) & ~by.flat.unidentified, np.minimum(spread / stretch, WIDEST), WIDEST)
    penalty = _penalty(by, scale * stretch, rises.max())

    # A search that stayed in one basin has left nothing to guess the rest of the box from.
    points, home = space.to_unit(parameters.x(stacked(trials).values)), space.to_unit(fit.x)
    lacking = min(4 * (space.n + 1) - int(np.sum(np.abs(points - home).max(axis=1) > WIDEST)), most // 5)
    sample = np.reshape(list(islice(region.sobol(np.random.default_rng(0)), max(lacking, 0))), (-1, space.n))
    sampled = yield from evaluator.evaluate(parameters.values(space.from_unit(sample)), PHASE)
    minima, spent = list(fit.minima), len(sample)
    if by is not analysis:
        rescored = [trial.values for trial in (*minima, *_apart(trials, points / scale))]
        trials = yield from evaluator.evaluate(np.array(rescored), PHASE)
        before = len(evaluator.log.trials)
        again = yield from minimise_again(
            evaluator, replace(fit, problem=problem, trials=[*trials, *sampled]), budget=most // 3
        )
        minima, trials = list(again.minima), evaluator.log.trusted(evaluator.log.trials.values())
        spent += len(evaluator.log.trials) - before
    objective = problem.penalised(replace(penalty, binds=np.ones_like(penalty.binds))).objective

    def residuals(u: Array) -> Task[Array]:
        return objective.residuals(
            stacked((yield from evaluator.evaluate(parameters.values(space.from_unit(u)), PHASE)))
        )

    table = stacked([*minima, *trials, *sampled])
    known = space.to_unit(parameters.x(table.values)), objective.residuals(table)
    walks = LevelSets(analysis, region, scale, ~penalty.binds, known, rises, [0, *own_levels], most - spent)
    sets = yield from answered(walks.found(wanted, possible), residuals)
    return replace(sets, is_by_other_loss=by is not analysis), dict(evaluator.log.trials)


def _apart(trials: list[Trial], points: Array) -> list[Trial]:
    """The latest of each cluster of points, and not too many."""
    _, last = np.unique(np.round(points[::-1] / 0.005), axis=0, return_index=True)
    kept = np.sort(len(trials) - 1 - last)
    return [trials[i] for i in kept[np.unique(np.linspace(0, len(kept) - 1, MOST_RESCORED).astype(int))].tolist()]


def _penalty(analysis: Analysis, spread: Array, rise: float) -> Penalty:
    """Makes each condition a stiff residual. With its multiplier as the shift, the estimate is still the minimum."""
    linear, rows = analysis.flat, analysis.objective.conditions
    typical = np.linalg.norm(linear.G[rows] * spread, axis=1)
    typical = np.where(typical > 0, typical, np.maximum(np.abs(analysis.gaps[rows]), 1e-12))
    leverage = np.max(np.abs(linear.sensitivity[:, rows]) / spread[:, None], axis=0)
    scale = np.sqrt(rise) * np.maximum(1 / typical, leverage) / LEEWAY
    shift = np.where(linear.holds, linear.pull(analysis.gaps), 0.0)[rows] / scale**2
    return Penalty(scale, shift, analysis.objective.equalities[rows], typical)
