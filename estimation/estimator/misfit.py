"""Decides what the curvature under a misfit is worth paying for, and has it measured."""

from collections.abc import Mapping

import numpy as np

from estimation.arrays import Array
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.probing import allowance, answered, known_trials, moved
from estimation.estimator.trials import stacked
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.curvature import Misfit
from estimation.inference.first_order import Curvature
from estimation.notices import Kind, Notice

PHASE = "curvature"
# As shares of the loss's Hessian: a curvature that changes nothing, one known well enough, and one that is a finding.
NEGLIGIBLE, PRECISE, LARGE = 1e-6, 0.02, 0.2
UNKNOWN = (
    "The model misses its targets, and how its moments bend could not be measured. So the errors and sensitivities "
    "are those of a model that fits: check them with `inference: {bootstrap: 200}` and a sweep."
)


def with_curvature(
    evaluator: Evaluator, fit: Fit, analysis: Analysis, fixed_changes: Mapping[str, float], warnings: list[Notice]
) -> Task[Analysis]:
    """A misfit that chance explains gets only what known points tell. `fixed_changes` are steps, by fixed parameter."""
    linear, misfit = analysis.flat, Misfit(analysis)
    is_square = linear.counted.sum() <= linear.directions.seen.shape[1]
    if fit.outcome.is_exact or is_square or not linear.factors[0].size or fit.problem.weighting.is_continuous:
        return analysis
    table, is_rough = stacked(known_trials(evaluator, fit)), linear.jacobian.rough.any()
    found = misfit.from_known(fit.problem.parameters.x(table.values), analysis.objective.gaps(table))
    is_chance = analysis.has_errors and not analysis.is_rejected
    is_wanted = analysis.is_rejected or (found.size > max(LARGE, found.doubt) if is_chance or is_rough else True)

    def gaps_at(points: Array) -> Task[Array]:
        fixed = list(fixed_changes)[: points.shape[1] - analysis.n]
        points = points + np.append(np.zeros(analysis.n), [fit.problem.fixed[name] for name in fixed])
        return analysis.objective.gaps(stacked((yield from evaluator.evaluate(moved(fit, fixed, points), PHASE))))

    is_cheap = analysis.is_rejected and misfit.cost <= 6 * analysis.n and not is_rough  # as the slopes were
    if is_wanted and found.doubt > (NEGLIGIBLE if is_cheap else PRECISE) and misfit.cost <= allowance(fit):
        again = yield from answered(misfit.measured(), gaps_at)
        found = again if again is not None and again.doubt < found.doubt else found
    curved = linear.with_curvature(found.matrix)
    if curved is linear or found.doubt > max(0.5 * np.linalg.eigvalsh(curved.stiffness).min(), found.size / 10):
        if analysis.is_rejected:
            warnings.append(Kind.UNDERSTATED(UNKNOWN))
        return analysis
    across: dict[str, Array] = {}
    is_affordable = (len(fixed_changes) + 1) * (analysis.n + 1) <= allowance(fit)
    if fixed_changes and (analysis.is_rejected or found.size > LARGE) and is_affordable and not is_rough:
        slopes = yield from answered(misfit.across(np.array(list(fixed_changes.values()))), gaps_at)
        across = {name: row for name, row in zip(fixed_changes, slopes, strict=True) if np.isfinite(row).all()}
    return analysis.amended(curvature=Curvature(found.matrix * (found.size > NEGLIGIBLE), across))
