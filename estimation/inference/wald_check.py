"""Whether the loss rises as the slopes foretell, out to the ends of each Wald interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimation.arrays import Array
from estimation.inference.analysis import Analysis
from estimation.inference.finite_sample import critical_values
from estimation.inference.sandwich import delta_method
from estimation.problem.objective import Mask

FACTOR = 1.5  # by which the rise may differ
SHORTEST, ENOUGH = 0.1, 0.5  # shares of a step that a limit leaves: to be worth a point, and for one side to settle it


@dataclass(frozen=True, eq=False)
class WaldCheck:
    analysis: Analysis

    @cached_property
    def _paths(self) -> tuple[Array, Array]:
        """Each estimate's profile to first order, shape (k, n), for a unit move; and the loss that the move costs."""
        analysis = self.analysis
        H, n = analysis.H[: analysis.k, : analysis.n], analysis.n
        # The loss does not see an exact target's error. Then the estimates' own covariance gives the way.
        paths = H @ (analysis.sandwich[:n, :n] if analysis.noisy_holds.any() else analysis.loose.inverse_hessian)
        softness = np.sum(paths * H, axis=1)
        softness = np.where((softness > 0) & (analysis.half_widths > 0), softness, np.nan)
        return paths / softness[:, None], 1 / softness

    @cached_property
    def rises(self) -> Array:
        """How far the loss may rise inside each estimate's set: χ² times its variance over what the loss alone implies.

        An estimate without an error gets the most that this ratio can be. Under efficient weights it is 1 + 1/S.
        """
        analysis, linear = self.analysis, self.analysis.flat
        rises = analysis.half_widths**2 * self._paths[1]
        if np.isnan(rises).any():
            used, weighting = linear.weighting.used, linear.weighting
            V = np.zeros((len(used),) * 2)
            V[np.ix_(used, used)] = analysis.with_earlier_stages(analysis.V, used)[0]
            most = np.linalg.eigvalsh(weighting.residuals(weighting.residuals(V).T)).max()
            dof = np.array([analysis.covariance_dof])
            rises = np.where(np.isnan(rises), most * critical_values(analysis.problem.inference.level, dof) ** 2, rises)
        return rises

    @cached_property
    def _shares(self) -> Array:
        """Of the steps down and up, shape (2, k), as far as the limits allow. 0 where there is no point."""
        (A, b), x = self.analysis.problem.space.limits, self.analysis.x
        rates = self._steps @ A.T
        room = np.divide(np.maximum(b - A @ x, 0), rates, out=np.full(rates.shape, np.inf), where=rates > 0).min(axis=2)
        shares = np.minimum(0.999 * room, 1.0)
        return np.where((shares >= SHORTEST) & self._steps.any(axis=2), shares, 0.0)

    @cached_property
    def _steps(self) -> Array:
        steps = np.nan_to_num(self._paths[0] * self.analysis.half_widths[:, None])
        return np.array([-steps, steps])

    @property
    def points(self) -> Array:
        return self.analysis.x + (self._shares[:, :, None] * self._steps)[self._shares > 0]

    def doubted(self, gaps: Array, covariances: Array | None) -> Mask:
        """Which intervals fail, given the gaps at the `points`, and the targets' covariances if those move."""
        analysis, linear, taken = self.analysis, self.analysis.loose, self._shares > 0
        counted, steps, owner = linear.counted, self.points - analysis.x, np.nonzero(taken)[1]
        change = gaps - analysis.gaps
        bend = (change - steps @ linear.G.T)[:, counted] @ analysis.flat.pull(analysis.gaps)[counted]
        expected = self._shares[taken] ** 2 * self.rises[owner]
        rise = (linear.weighting.residuals(change) ** 2).sum(axis=1) + 2 * bend
        if analysis.noisy_holds.any():  # and the rise is that which the estimate's answer to the change implies
            L = (analysis.H @ analysis.L)[owner][:, : len(counted)]
            rise = np.sum(L[:, counted] * change[:, counted], axis=1) ** 2 * self._paths[1][owner]
        ratios = [rise / expected]
        if covariances is not None:
            ratios += [self._by_own_covariance(rise, gaps, covariances, owner) / expected]
        is_off = ~np.all((np.array(ratios) < FACTOR) & (np.array(ratios) > 1 / FACTOR), axis=0)
        is_untested = (self._shares.max(axis=0) < ENOUGH) & self._steps[0].any(axis=1)
        return np.isin(np.arange(analysis.k), owner[is_off]) | is_untested

    def _by_own_covariance(self, rise: Array, gaps: Array, covariances: Array, owner: np.ndarray) -> Array:
        """The rise, if each point's misses are judged by the covariance there."""
        analysis, weighting = self.analysis, self.analysis.problem.weighting
        block, m = np.ix_(weighting.used, weighting.used), analysis.m
        is_plain = not (analysis.flat.binding.any() or analysis.holds.any() or analysis.objective.priors.any())
        if weighting.scheme.is_efficient and is_plain and analysis.spectrum.rank == weighting.used.sum():
            g = np.vstack([analysis.gaps, gaps])[:, :m][:, weighting.used]
            Q = [_quadratic(row, V[block]) for row, V in zip(g, [analysis.V, *covariances], strict=True)]
            return np.array(Q[1:]) - Q[0]
        L = (analysis.H @ analysis.L)[owner][:, :m][:, weighting.used]
        there = np.array([row @ V[block] @ row for row, V in zip(L, covariances, strict=True)])
        with np.errstate(all="ignore"):
            return rise * delta_method(L, analysis.V[block]) ** 2 / there


def _quadratic(g: Array, V: Array) -> float:
    try:
        return float(g @ np.linalg.solve(V, g))
    except np.linalg.LinAlgError:
        return np.nan
