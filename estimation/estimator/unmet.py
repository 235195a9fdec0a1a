"""Which targets an estimate misses by too much to pass over, and why: out of reach, or at odds with each other."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from estimation.arrays import Array
from estimation.estimator.fit import Fit
from estimation.notices import Kind, Notice, listed
from estimation.problem.weighting import standard_errors
from estimation.search.local_searches import MOST_NOISE

# With no more targets than parameters a fit should be exact, to this share of a target or of its standard error.
EXACT_SHARE, EXACT_ERRORS = 1e-4, 0.05
# With more, some misfit is to be expected: this share of a target, or what chance gives in all but so many fits.
USUAL_SHARE, FALSE_ALARMS = 0.1, 0.001
REACH_ERRORS, AMPLE_POINTS = 2.0, 20  # out of reach is this many errors off, at so many points for each parameter
NEARBY = 5
PULLING = 0.25  # a target takes part in a conflict if its weighted miss is this share of the largest
MOST_DESCRIBED = 3


def unmet_targets(found: Fit, covariance: Array | None = None) -> list[Notice]:
    """Warnings for a search that converged. The model's reach is judged from all the points that the search saw.

    `covariance` is the targets' at the estimate, where the problem does not hold it.
    """
    if covariance is not None:
        found = replace(found, problem=replace(found.problem, covariance=covariance))
    problem = found.problem
    used = problem.weighting.used
    if not (found.outcome.converged and problem.space.n) or found.outcome.is_exact or not used.any():
        return []
    columns = np.flatnonzero(used)
    names = [name for name, is_used in zip(problem.targets.names, used, strict=True) if is_used]
    targets, fitted, tried = problem.targets.values[used], found.best.matched[columns], found.table.matched[:, columns]
    tried = tried[np.isfinite(tried).all(axis=1)]
    miss, objective = fitted - targets, problem.objective
    binding = objective.equalities if found.binding is None else found.binding
    is_square = len(names) + int(objective.priors.sum() + binding.sum()) <= problem.space.n
    by_chance = -ndtri(FALSE_ALARMS / (2 * len(names)))
    allowed = _allowed_miss(found, *((EXACT_SHARE, EXACT_ERRORS) if is_square else (USUAL_SHARE, by_chance)))
    # That a moment never passed its target says much only if the whole box was searched.
    is_global = problem.search.method in ("auto", "optuna") and len(tried) >= AMPLE_POINTS * (problem.space.n + 1)
    short = np.minimum(allowed, _allowed_miss(found, EXACT_SHARE, REACH_ERRORS)) if is_global else allowed

    nearest = np.where(miss > 0, tried.min(axis=0), tried.max(axis=0))
    is_beyond = np.sign(miss) * (nearest - targets) > short
    pull = np.abs(miss) * np.sqrt(problem.weighting.diagonal[used])
    order = np.argsort(-pull, kind="stable").tolist()
    beyond = [(names[i], targets[i], nearest[i]) for i in order if is_beyond[i]]
    warnings = list(_out_of_reach(beyond))
    # A prior or a binding inequality is there to keep the fit from its targets, and the result says so itself.
    is_held_back = objective.priors.any() or (binding & ~objective.equalities).any()
    if (np.abs(miss) > allowed)[~is_beyond].any() and not is_held_back:
        least = PULLING * pull[~is_beyond].max()
        pulling = [i for i in order if pull[i] >= least]
        misses = [f"'{names[i]}' is {_beside(fitted[i], targets[i])}" for i in pulling[:MOST_DESCRIBED]]
        warnings.append(_conflict([names[i] for i in pulling], misses, is_square))
    return [Kind.UNMET(text) for text in warnings]


def _allowed_miss(found: Fit, share: float, errors: float) -> Array:
    """For each target in the loss: so many standard errors, or without one, this share of its size; or the noise."""
    problem, used = found.problem, found.problem.weighting.used
    values, matched = found.table.values, found.table.matched[:, : len(used)]
    targets = problem.targets.values[used]
    se = standard_errors(problem.targets, problem.covariance)[used] * np.sqrt(problem.inflation)
    # A target of zero has as its size how far the moment strays close to the estimate, in a thousandth of the cube.
    distance = np.linalg.norm(
        problem.space.to_unit(problem.parameters.x(values)) - found.outcome.minima[0].point, axis=1
    )
    nearby = np.argsort(np.where(np.isfinite(matched[:, used]).all(axis=1), abs(distance - 0.01), np.inf))[:NEARBY]
    strays = np.abs(matched[nearby][:, used] - targets) * (1e-3 / np.maximum(distance[nearby], 1e-3))[:, None]
    size = np.where(targets != 0, np.abs(targets), np.nanmedian(strays, axis=0))
    noise = 3 * found.outcome.noise / np.sqrt(len(targets) * problem.weighting.diagonal[used])
    believed = np.where(targets != 0, MOST_NOISE * np.fmax(size, 10 * se), np.inf)
    return np.maximum(np.where(se > 0, errors * se, share * size), np.minimum(noise, believed))


def _out_of_reach(beyond: list[tuple[str, float, float]]) -> Iterator[str]:
    if not beyond:
        return
    each = [
        f"'{name}' came no {'higher' if nearest < target else 'lower'} than {_beside(nearest, target)}"
        for name, target, nearest in beyond[:MOST_DESCRIBED]
    ]
    which = f"the target{'s' * (len(beyond) > 1)} {listed([name for name, _, _ in beyond])}"
    yield (
        f"The model cannot reach {which} at any point tried: {'; '.join(each)}. The estimate is only the nearest "
        "miss, so check the units, the bounds and the model."
    )


def _conflict(names: list[str], misses: list[str], is_square: bool) -> str:
    opening = "No exact fit was found, though there are no more targets than parameters. " * is_square
    if len(names) == 1:
        return f"{opening}The target {listed(names)} cannot be met without missing others that weigh more: {misses[0]}."
    return (
        f"{opening}The targets {listed(names)} pull against each other, so the estimate is a compromise that depends "
        f"on their weights: {'; '.join(misses)}."
    )


def _beside(value: float, target: float) -> str:
    """With the digits that tell the two apart."""
    digits = next((d for d in range(4, 17) if f"{value:.{d}g}" != f"{target:.{d}g}"), 17)
    return f"{value:.{digits}g} against a target of {target:.{digits}g}"
