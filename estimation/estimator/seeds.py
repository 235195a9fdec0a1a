"""What the seed does to the moments: its noise at the estimate, and whether it reaches the model at all."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.estimator.comparison import ROUNDING, difference
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.fit import Fit
from estimation.estimator.trials import Trial, moment_rows
from estimation.execution.tasks import Ask, Task
from estimation.inference.analysis import Analysis
from estimation.inference.simulation import SeedNoise, is_feigned
from estimation.model.evaluation import Point
from estimation.notices import Kind, Notice, listed
from estimation.problem.problem import Problem

PHASE = "other seeds"
MOST_OWN = 100  # of the run's own replications, which are as good as other seeds and are already evaluated
FEIGNING_SEEDS = 4
AVERAGING = 1e-13  # relative; the mean of equal numbers may differ from them by this much
USE_THE_SEED = "If the model simulates, draw its shocks from its `seed` argument."


def gives_same_moments(evaluator: Evaluator, trial: Trial) -> Task[bool]:
    """Whether the evaluator's problem gives the trial's moments at the trial's point."""
    (again,) = yield from evaluator.evaluate(trial.values[None], "checking", targeted=False)
    return not difference(trial, again, AVERAGING)


def check_replications(evaluator: Evaluator, best: Trial) -> Task[None]:
    """Compares the mean of the replications with the first, which the journal already has."""
    problem = evaluator.problem
    if (count := problem.evaluation.replications) == 1:
        return
    first = replace(problem, evaluation=problem.evaluation.model_copy(update={"replications": 1}))
    if (yield from gives_same_moments(Evaluator(first, TaskLog(has_succeeded=True)), best)):
        evaluator.log.warn(
            Kind.ASSUMPTION(
                f"The {count} replications give the same moments, so they remove no noise, and a simulation_ratio that "
                f"counts them all makes the errors too small. {USE_THE_SEED}"
            )
        )


def measuring_seeds(fit: Fit) -> tuple[int, ...]:
    """The run's own seeds and then `inference.seeds` others. Empty if the noise is not to be measured."""
    problem = fit.problem
    errors = problem.targets.se, problem.covariance, problem.covariance_function, fit.best.covariance
    has_errors = any(each is not None for each in errors)
    has_errors |= not problem.space.n and bool(problem.inherited or problem.parameters.errors)
    if not (problem.takes_seed and problem.inference.seeds and has_errors):
        return ()
    own = [setup.seed for setup in problem.setups]
    drawn = np.random.default_rng([problem.seed % 2**64, 1]).integers(2**31 - 1, size=2 * problem.inference.seeds + 8)
    others = [seed for seed in dict.fromkeys(drawn.tolist()) if seed not in own]
    return (*own[:MOST_OWN], *others[: problem.inference.seeds])


def _points(problem: Problem, values: Array, seeds: Sequence[int], options: Mapping[str, Any]) -> list[Point]:
    setup = replace(problem, options={**problem.options, **options}).setups[0]
    setups = [replace(setup, seed=seed) for seed in seeds]
    return [Point(each, tuple(row)) for each in setups for row in (values + 0.0).tolist()]


def at_seeds(
    evaluator: Evaluator, values: Array, seeds: Sequence[int], names: tuple[str, ...], options: Mapping[str, Any] = {}
) -> Task[Array]:
    """One round: the moments, shape (seeds, rows of values, names), with NaN for a failure."""
    log, known = evaluator.log, len(evaluator.log.statuses)
    answers = yield Ask(_points(evaluator.problem, values, seeds, options), PHASE)
    trials = [evaluator.averaged([answer], PHASE) for answer in answers]
    log.statuses.update((point.key, log.statuses.get(point.key, evaluation.status)) for point, evaluation in answers)
    log.rounds += len(log.statuses) > known
    return moment_rows(trials, names).reshape(len(seeds), len(values), len(names))


def varies(samples: Array) -> bool:
    """Whether rows of moments differ by more than rounding, or in where they have gaps."""
    return not np.allclose(samples, samples[0], rtol=ROUNDING, atol=0, equal_nan=True)


def begin_measuring(evaluator: Evaluator, fit: Fit) -> Task[None]:
    """One other seed tells whether the rest are needed. It is evaluated beside the slopes' first points."""
    if seeds := measuring_seeds(fit):
        yield Ask([], PHASE, ahead=_points(fit.problem, fit.best.values[None], seeds[-1:], {}))


def with_noise(
    evaluator: Evaluator, fit: Fit, analysis: Analysis, warnings: list[Notice]
) -> Task[tuple[Analysis, bool]]:
    """With the seeds' noise; and whether some direction is identified by the run's own draws alone."""
    if not (seeds := measuring_seeds(fit)):
        return analysis, False
    names, values, rounds = analysis.moment_names, fit.best.values[None], evaluator.log.rounds
    first = yield from at_seeds(evaluator, values, [seeds[0], seeds[-1]], names)
    evaluator.log.rounds = rounds
    # Moments that move in jumps can be the same at two seeds by chance.
    if not (varies(first) or analysis.jacobian.rough.any()) or not (analysis.has_errors or not analysis.n):
        return analysis, False
    step, tried = _weakest_step(analysis), seeds[-min(FEIGNING_SEEDS, analysis.n + 2, fit.problem.inference.seeds) :]
    aside = values[:0] if step is None else fit.problem.parameters.values(fit.x + step)[None]
    yield Ask([], PHASE, ahead=_points(fit.problem, aside, tried, {}))
    samples, rounds = (yield from at_seeds(evaluator, values, seeds, names))[:, 0], evaluator.log.rounds
    moved = None if step is None else (yield from at_seeds(evaluator, aside, tried, names))[:, 0]
    evaluator.log.rounds = rounds
    needed = np.flatnonzero(analysis.objective.needed)
    works = np.isfinite(samples[:, needed]).all(axis=1) & np.isfinite(samples).any(axis=1)
    if not works.all():
        outcome = "the others, and may be too small" if works.sum() > 2 else "none, so it is left out"
        warnings.append(
            Kind.UNDERSTATED(
                f"At the estimate the model fails for {np.sum(~works)} of {fit.problem.inference.seeds} other seeds. "
                f"The simulation's noise in the errors rests on {outcome}."
            )
        )
    if works.sum() <= 2 or not varies(samples[works]):
        return analysis, False
    kept = tuple(seed for seed, does in zip(seeds, np.asarray(works), strict=True) if does)
    analysis = analysis.amended(noise=SeedNoise(kept, samples[works], fit.problem.evaluation.replications))
    if step is None or moved is None or not _is_feigned(analysis, moved, samples[-len(tried) :]):
        return analysis, False
    shares = np.abs(step) / fit.problem.space.stretch(fit.x)
    named = [name for name, share in zip(fit.problem.space.names, shares, strict=True) if share > 0.2 * shares.max()]
    what = f"a combination of {listed(named)}" if len(named) > 1 else listed(named)
    warnings.append(
        Kind.UNIDENTIFIED(
            f"Only the simulation's own draws seem to identify {what}: with other seeds the moments answer to it "
            "differently, so the standard errors mislead. Add a target that depends on it, or fix a parameter."
        )
    )
    return analysis, True


def _weakest_step(analysis: Analysis) -> Array | None:
    """Along the direction that the targets see least, as long as the slopes' own steps, and within the limits."""
    linear = analysis.loose
    targeted = analysis.objective.targeted
    told = linear.counted & ~np.pad(targeted & (np.diag(analysis.V) > 0), (0, len(linear.counted) - analysis.m))
    if not (
        analysis.n and targeted.any() and (Z := linear.along(told)[0]).size
    ):  # conditions and priors see to the rest
        return None
    space, x = linear.space, analysis.x
    Z = np.linalg.qr(Z / space.stretch(x)[:, None])[0] * space.stretch(x)[:, None]
    step = Z @ np.linalg.svd(analysis.spectrum.inverse_root @ linear.G[: analysis.m][targeted] @ Z)[2][-1]
    step /= np.nanmax(np.abs(step) / linear.jacobian.steps)
    return next((share * step for share in (1, -1, 0.25, -0.25) if space.allows(x + share * step)), None)


def _is_feigned(analysis: Analysis, moved: Array, before: Array) -> bool:
    slopes = (moved - before)[:, : analysis.m][:, analysis.objective.targeted] @ analysis.spectrum.inverse_root.T
    slopes = slopes[np.isfinite(slopes).all(axis=1)]
    return len(slopes) > 2 and is_feigned(slopes)
