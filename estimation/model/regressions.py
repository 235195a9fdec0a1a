"""Fitted regressions of statsmodels, linearmodels and pyfixest. None of the three is imported."""

from typing import Any

import numpy as np

from estimation.arrays import Array

# By library: the attribute with the coefficients, and the one with their covariance. Either may be a method.
ATTRIBUTES = {
    "statsmodels": ("params", "cov_params"),
    "linearmodels": ("params", "cov"),
    "pyfixest": ("coef", "_vcov"),  # it has no public name for the matrix
}


def _attributes(value: object) -> tuple[str, str] | None:
    libraries = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((ATTRIBUTES[name] for name in libraries if name in ATTRIBUTES), None)


def is_regression(value: object) -> bool:
    return _attributes(value) is not None


def _read(fit: Any, which: int) -> Any:
    attributes = _attributes(fit)
    assert attributes is not None
    found = getattr(fit, attributes[which], None)
    return found() if callable(found) else found


def coefficients(fit: Any) -> Any:
    """A Series by name, or an array if the regression was given arrays. TypeError if it has none."""
    if (found := _read(fit, 0)) is None or not np.size(found):
        raise TypeError(
            f"A {type(fit).__name__} has no coefficients. Give one fitted regression, as .fit() returns it."
        )
    return found


def covariance(fit: Any) -> Array | None:
    """Of the coefficients, in their order. None if the fit has none, or has several equations."""
    try:
        matrix, values = _read(fit, 1), coefficients(fit)
    except (ValueError, NotImplementedError):
        return None
    return np.asarray(matrix, float) if np.ndim(values) == 1 and np.shape(matrix) == (len(values),) * 2 else None
