"""Standard errors of anything that is, to first order, a linear function L z of the uncertain inputs z."""

from dataclasses import dataclass

import numpy as np

from estimation.arrays import Array
from estimation.inference.jacobian import Jacobian


@dataclass(frozen=True, eq=False)
class Inputs:
    """The objective's rows, followed by any fixed parameters that have errors. L has a column for each."""

    covariance: Array  # zero in the row and column of a target whose error is not known
    largest_se: Array  # NaN for such a target

    @classmethod
    def of(cls, V: Array, inherited_covariance: Array, inherited_worst_case: Array, cross: Array) -> "Inputs":
        """V has NaN on its diagonal where an error is not known. `cross` is its rows' covariance with the others."""
        covariance = np.block([[np.nan_to_num(V), cross], [cross.T, inherited_covariance]])
        return cls(covariance, np.concatenate([np.sqrt(np.diag(V)), inherited_worst_case]))

    def sandwich(self, L: Array) -> Array:
        """L Ω L'. It is NaN for the rows of L that lean on a target whose error is not known."""
        blank = self._blank(L)
        product = L @ self.covariance @ L.T
        return (product + product.T) / 2 + blank + blank[:, None]

    def se(self, L: Array) -> Array:
        return np.sqrt(np.maximum(np.sum(L @ self.covariance * L, axis=1), 0)) + self._blank(L)

    def worst_case_se(self, L: Array) -> Array:
        """|L| se: the most that any correlations between the inputs could give (Cocci and Plagborg-Møller, 2021)."""
        return np.abs(L) @ np.nan_to_num(self.largest_se) + self._blank(L)

    def _blank(self, L: Array) -> Array:
        return np.where(L[:, np.isnan(self.largest_se)].any(axis=1), np.nan, 0.0)


def delta_method(slopes: Array, covariance: Array) -> Array:
    """Standard errors of functions of the estimates, from their slopes, shape (k, n)."""
    return np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=1), 0))


def undetermined(jacobian: Jacobian, values: Array, covariance: Array, blind: Array) -> Array:
    """NaN for each function whose delta-method error would mislead, and 0 for the others.

    It misleads if the function moves along a `blind` direction, or if its slopes are mostly noise.
    """
    varies = (np.diag(covariance) > 0) | blind.any(axis=1)
    slopes, errors = np.where(varies, jacobian.slopes, 0.0), np.where(varies, jacobian.errors, 0.0)
    allowed = 3 * np.sqrt(errors**2 @ blind**2) + 1e-6 * np.abs(slopes) @ np.abs(blind)
    doubt = np.sqrt(errors**2 @ np.diag(covariance))
    sound = doubt <= 0.7 * delta_method(slopes, covariance) + 1e-7 * np.abs(values)
    return np.where(sound & (np.abs(slopes @ blind) <= allowed).all(axis=1), 0.0, np.nan)
