"""Which of a search's other minima might have been the best in another sample."""

import numpy as np

from estimation.arrays import Array
from estimation.estimator.basins import large_loss
from estimation.estimator.fit import Fit
from estimation.notices import Kind, Notice
from estimation.problem.covariance import spectrum
from estimation.problem.weighting import standard_errors

RATIO = 1.1  # without errors, a minimum is a rival if its loss is within this factor of the best,
EXACT_FIT = 1e-8  # or if both are zero to this share of a typical loss in the box
CRITICAL = 1.96


def rivals(found: Fit, covariance: Array | None, inflation: float) -> list[int]:
    """Their ranks among the minima. `covariance` is the targets', if more than their errors is known.

    One is a rival if the difference in the losses is within its own error (Rivers and Vuong, 2002), or if it fits no
    worse than chance explains under efficient weights.
    """
    if len(found.minima) < 2:
        return []
    problem, used = found.problem, found.problem.weighting.used
    excess = np.array([minimum.loss for minimum in found.outcome.minima]) - found.loss
    is_rival = excess <= EXACT_FIT * large_loss(problem, found)
    se = standard_errors(problem.targets, covariance)[used] * np.sqrt(inflation)
    if np.isnan(se).any() or not se.any():
        is_rival |= excess <= (RATIO - 1) * found.loss
        return np.flatnonzero(is_rival)[1:].tolist()
    gaps = np.array([trial.matched[: len(used)] for trial in found.minima]) - problem.targets.values
    weightings = [problem.weighting.at(trial.matrix) for trial in found.minima]
    pulls = np.array([each.pull_back(each.residuals(g)) for each, g in zip(weightings, gaps, strict=True)])[:, used]
    gaps = gaps[:, used]
    if problem.weighting.scheme.by_values:
        pulls *= 1 + gaps / problem.targets.values[used]
    if covariance is None:
        moves, whitened = (pulls - pulls[0]) * se, gaps[:, se > 0] / se[se > 0]
    else:
        factors = spectrum(covariance[np.ix_(used, used)])
        moves, whitened = (
            (pulls - pulls[0]) @ factors.root * inflation**0.5,
            gaps @ factors.inverse_root.T / inflation**0.5,
        )
    priors = np.array([problem.objective.gaps(trial)[problem.objective.priors] for trial in found.minima])
    Q = (whitened**2).sum(axis=1) + ((priors / problem.objective.prior_sd) ** 2).sum(axis=1)
    is_rival |= (excess < CRITICAL * 2 * np.linalg.norm(moves, axis=1)) | (np.abs(Q - Q[0]) <= CRITICAL**2)
    return np.flatnonzero(is_rival)[1:].tolist()


def rival_notice(found: Fit, covariance: Array | None, inflation: float) -> list[Notice]:
    if not (ranks := rivals(found, covariance, inflation)):
        return []
    problem, first, second = found.problem, found.outcome.minima[0], found.outcome.minima[ranks[0]]
    name = problem.space.names[int(abs(first.point - second.point).argmax())]
    here, there = (problem.parameters.estimates(found.minima[i].values)[name] for i in (0, ranks[0]))
    return [
        Kind.RIVAL(
            f"A second minimum fits almost as well (loss {second.loss:.5g} against {first.loss:.5g}), with "
            f"{name} at {there:.4g} and not {here:.4g}. Standard errors describe only the first."
        )
    ]
