"""Where a re-estimate lies among the baseline's minima."""

from dataclasses import replace

import numpy as np

from estimation.arrays import Array
from estimation.estimator.fit import Fit
from estimation.estimator.trials import Trial, pick
from estimation.problem.problem import Problem

SAME_PLACE = 0.01  # a share of the box
TIE = 1e-7  # two losses tie if they differ by this share,
EXACT_FIT = 1e-12  # or by this share of a large loss,
LARGEST = 1e6  # which is at most this
TYPICAL_OF = 64  # of the baseline's first points


def staying(found: Fit, baseline: Fit) -> Fit:
    """The fit, led by the minimum nearest the baseline's of those that tie. Else rounding would pick between roots."""
    if (count := _tied(found, baseline)) == 1:
        return found
    home, ends = _point(found, baseline.best), found.outcome.minima
    nearest = int(np.argmin([np.linalg.norm(end.point - home) for end in ends[:count]]))
    order = [nearest, *(i for i in range(len(ends)) if i != nearest)]
    outcome = replace(found.outcome, minima=tuple(ends[i] for i in order))
    return replace(found, outcome=outcome, minima=tuple(found.minima[i] for i in order))


def new_twin(found: Fit, baseline: Fit) -> dict[str, float]:
    """If the baseline was unique and this estimate is not: where its twin lies, in the parameter that differs most."""
    ends = found.outcome.minima
    if _tied(baseline, baseline) == 1:
        for end, trial in zip(ends[1 : _tied(found, baseline)], found.minima[1:], strict=False):
            if (gaps := np.abs(end.point - ends[0].point)).max() > SAME_PLACE:
                name = found.problem.space.names[int(gaps.argmax())]
                return {name: found.problem.parameters.estimates(trial.values)[name]}
    return {}


def has_jumped(found: Fit, baseline: Fit, is_traced: bool) -> bool:
    """Whether the estimate lies in another basin than the baseline's.

    It does if the search from another of the baseline's minima won, or if it ended next to one of them.
    """
    if not found.problem.space.n:
        return False
    ends = found.outcome.minima
    distances = [np.linalg.norm(_point(found, minimum) - ends[0].point) for minimum in baseline.minima]
    if not is_traced:
        return int(np.argmin(distances)) != 0
    continued = [end.point for end in ends if end.origin == 0]
    if any(np.linalg.norm(point - ends[0].point) <= SAME_PLACE for point in continued):
        return bool(min(distances) < 0.25 * distances[0])
    return bool(distances[0] > SAME_PLACE and (ends[0].origin is not None or continued))


def _tied(found: Fit, baseline: Fit) -> int:
    """How many of the minima fit as well as the first."""
    if len(found.minima) == 1:
        return 1
    margin = TIE * found.loss + EXACT_FIT * large_loss(found.problem, baseline)
    return sum(end.loss <= found.loss + margin for end in found.outcome.minima)


def large_loss(problem: Problem, baseline: Fit) -> float:
    """A typical loss in the box, but no more than that of moments of zero: a model can explode in most of its box."""
    names = problem.targets.names
    sample = [pick(trial.names, trial.moments, names) for trial in baseline.trials[:TYPICAL_OF] if trial.status == "ok"]
    losses = problem.objective.data_loss(np.reshape(sample, (len(sample), len(names))))
    typical = np.median(losses[np.isfinite(losses)]) if np.isfinite(losses).any() else 0.0
    return float(min(typical, problem.objective.data_loss(np.zeros(len(names))) or np.inf, LARGEST))


def _point(found: Fit, trial: Trial) -> Array:
    """One of the baseline's trials in the re-estimate's unit cube."""
    return found.problem.space.to_unit(found.problem.parameters.x(trial.values))
