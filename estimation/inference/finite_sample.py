"""What changes when the targets' covariance is itself an estimate, on ν degrees of freedom.

The formulas are exact for normal observations and a linear model (Hotelling, 1931; Rao, 1967). ν may be infinite.
"""

from math import inf

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtrit

from estimation.arrays import Array

MATERIAL = 0.01  # a correction for a small sample that changes no error by this share is not made
MANY = 0.1  # inverted weights can bias an estimate once the square of J's degrees of freedom is this share of ν


def matters(nu: float, dof: int) -> bool:
    """Whether ν changes the intervals, or calls for a warning, if the J test has `dof` degrees of freedom."""
    return (dof + 1.2) / nu > MATERIAL or dof**2 / nu > MANY


def p_value(statistic: float, dof: int, nu: float = inf, is_diagonal: bool = False) -> float:
    """Of a quadratic form in `dof` normal numbers and the inverse of their estimated covariance."""
    if nu == inf:
        return float(chdtrc(dof, statistic))
    if is_diagonal:  # variances alone lose nothing to being inverted
        return float(fdtrc(dof, nu, statistic / dof))
    left = max(nu - dof + 1, 1.0)
    return float(fdtrc(dof, left, statistic * left / (nu * dof)))


def widening(statistic: float, dof: int, nu: float) -> float:
    """The factor on the estimates' variance when the weights invert that covariance, given the J test."""
    return 1.0 if nu == inf else (nu + statistic) / (nu - dof)


def critical_values(level: float, dof: Array) -> Array:
    is_finite, share = np.isfinite(dof), (1 + level) / 2
    return np.where(is_finite, stdtrit(np.where(is_finite, dof, 1.0), share), ndtri(share))


def pooled_dof(total: Array, *parts: tuple[Array, float]) -> Array:
    """Of a variance, some of whose parts are estimated on their own degrees of freedom (Satterthwaite, 1946)."""
    doubt = sum((part**2 / dof for part, dof in parts), np.zeros(len(total)))
    return np.divide(total**2, doubt, out=np.full(len(total), inf), where=doubt > 0)
