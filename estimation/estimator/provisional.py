"""The answer before the run has ended: the best minimum so far, with Wald errors that cost no evaluation of the model.

The slopes come from the points that the search has left around the minimum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.errors import InputError, RunError
from estimation.estimator.fit import Fit
from estimation.estimator.inheritance import Uncertainty
from estimation.estimator.matrices import covariance_at
from estimation.estimator.trials import stacked
from estimation.estimator.uncertainty import plain_analysis
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.findings import identification, intervals, named, no_findings
from estimation.inference.first_order import Inheritance
from estimation.inference.jacobian import Jacobian
from estimation.limits import MAX_MATRIX_MOMENTS
from estimation.notices import Kind, listed
from estimation.search.stored_slopes import most_used, stored_slopes

SAME_COVARIANCE = 0.05  # in the cube; a covariance function is called again only for a minimum that has moved further
FROM_STORED = "The standard errors are plain Wald errors from the search's own points, without inference's checks."
NO_SLOPES = "Too few points lie around the best one to give its slopes, so it has no standard errors."


@dataclass(frozen=True, eq=False)
class Provisional:
    fit: Fit
    covariance: Array | None  # the targets', at or near its best point
    covariance_near: Array | None = None  # the values at which a function gave that

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """Worked out only when someone looks. Whatever goes wrong becomes nulls and a reason."""
        problem = self.fit.problem
        if not (problem.inference.enabled and problem.space.n and problem.objective.m <= MAX_MATRIX_MOMENTS):
            return Uncertainty()
        try:
            with np.errstate(all="ignore"):
                return self._assessed()
        except (RunError, ValueError, ArithmeticError, MemoryError) as error:
            return Uncertainty(warnings=[Kind.MISSING(f"The search's own points give no standard errors: {error}")])

    def _assessed(self) -> Uncertainty:
        problem, report = self.fit.problem, no_findings()
        if (analysis := self._analysis()) is None:
            return Uncertainty(warnings=[Kind.MISSING(NO_SLOPES)])
        if not analysis.has_errors:
            return Uncertainty()
        report |= {
            "standard_errors": named(analysis.names, analysis.se),
            "confidence_level": problem.inference.level,
            "confidence_intervals": intervals(analysis.names, *analysis.wald_intervals.T),
            "identification": identification(analysis),
        }
        held = list(dict.fromkeys([*problem.inherited, *problem.parameters.errors]))
        known = f" They take {listed(held)} as known, and so may be too small." if held else ""
        has = np.flatnonzero(np.isfinite(analysis.se))
        names, covariance = tuple(analysis.names[i] for i in has.tolist()), analysis.joint[np.ix_(has, has)]
        return Uncertainty(report, [Kind.IMPRECISE(FROM_STORED + known)], names, covariance)

    def _analysis(self) -> Analysis | None:
        if (slopes := _jacobian(self.fit)) is None:
            return None
        nothing = Inheritance((), np.zeros((0, 0)), np.zeros(0))
        return plain_analysis(self.fit, self.fit.problem.objective.moments, slopes, self.covariance, nothing)


def provisional(fit: Fit, before: Provisional | None) -> Task[Provisional]:
    """It asks for nothing, unless the covariance is a function that has not been called near this minimum."""
    problem, best = fit.problem, fit.best
    if not problem.inference.enabled:
        return Provisional(fit, None)
    if before is not None and before.covariance_near is not None:
        there, here = (problem.space.to_unit(problem.parameters.x(v)) for v in (before.covariance_near, best.values))
        if np.abs(there - here).max(initial=0.0) < SAME_COVARIANCE:
            return Provisional(fit, before.covariance, before.covariance_near)
    try:
        covariance = yield from covariance_at(problem, best)
    except (RunError, InputError):  # inference will meet the same, and say so
        covariance = None
    return Provisional(fit, covariance, None if problem.covariance_function is None else best.values)


def _jacobian(fit: Fit) -> Jacobian | None:
    """Of the objective's moments. One that is not finite at every near point is not needed, and gets zeros."""
    space, parameters = fit.problem.space, fit.problem.parameters
    trials, centre = [trial for trial in fit.trials if trial.status == "ok"], space.to_unit(fit.x)
    points = space.to_unit(parameters.x(np.array([trial.values for trial in trials])))
    nearest = np.argsort(norm(points - centre, axis=1), kind="stable")[: most_used(space.n)]
    moments = stacked([trials[i] for i in nearest.tolist()]).matched
    moments = np.where(np.isfinite(moments).all(axis=0), moments, 0.0)
    found = stored_slopes(centre, moments[0], points[nearest], moments, fit.outcome.noise_radius)
    if found is None:
        return None
    stretch, sizes = space.stretch(fit.x), np.maximum(np.abs(found.slopes).max(axis=1, keepdims=True), 1e-300)
    relative = norm(found.errors / sizes, axis=0) / norm(found.slopes / sizes, axis=0)
    rough = np.full(space.n, found.is_noisy)
    return Jacobian(found.slopes / stretch, found.errors / stretch, found.reach * stretch, relative, rough)
