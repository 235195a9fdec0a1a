"""The matrix W of the loss e'We, kept as a root R with R'R = W."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.problem.covariance import checked_semidefinite, dependences, spectrum
from estimation.problem.targets import Targets

SCHEMES = ("identity", "relative", "diagonal", "optimal", "two_step", "iterated")
STEPWISE = ("two_step", "iterated")


@dataclass(frozen=True, eq=False)
class Weighting:
    kind: str  # one of SCHEMES, or "matrix"
    used: NDArray[np.bool_]  # (m,): the moments that enter the loss
    root: Array  # over the k used moments: shape (k,) for a diagonal W, else (r, k)
    warnings: tuple[str, ...] = ()
    inverts: Array | None = None  # after a first step: the covariance, at that step's estimate, that gave these weights

    def residuals(self, errors: Array) -> Array:
        """Shape (..., m) to (..., r), so that the squares sum to e'We. Unused moments are ignored, even if NaN."""
        used = errors[..., self.used]
        if self.root.ndim == 1:
            return used * self.root
        # One product per row, so that a point's loss has the same last digit in whatever batch it is scored.
        return (self.root @ np.ascontiguousarray(used)[..., None])[..., 0]

    def sizes(self, moment_sizes: Array) -> Array:
        """The size of each residual, shape (r,), if the errors were independent and of these sizes, shape (m,)."""
        terms = self.root * moment_sizes[self.used]
        return np.abs(terms) if terms.ndim == 1 else np.linalg.norm(terms, axis=1)

    def pull_back(self, rows: Array) -> Array:
        """rows @ R: turns slopes in the residuals, shape (..., r), into slopes in the moments, shape (..., m)."""
        slopes = np.zeros((*rows.shape[:-1], len(self.used)))
        slopes[..., self.used] = rows * self.root if self.root.ndim == 1 else rows @ self.root
        return slopes

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of W, shape (m,)."""
        diagonal = np.zeros(len(self.used))
        diagonal[self.used] = self.root**2 if self.root.ndim == 1 else np.sum(self.root**2, axis=0)
        return diagonal


def build_weighting(
    choice: str | Array | None, targets: Targets, covariance: Array | None, first_step: str | Array | None = None
) -> Weighting:
    """The weighting that a spec asks for. `choice` is a scheme's name, a matrix, or None for the default.

    For `two_step` and `iterated` this is the weighting of the first step, `first_step`, under their own `kind`.
    A target's `weight` multiplies its diagonal entry of W, and its root the other entries in its row and column.
    The targets' notes are the first of its warnings.
    """
    weighting = _chosen(choice, targets, covariance, first_step)
    return replace(weighting, warnings=(*targets.notes, *weighting.warnings))


def _chosen(
    choice: str | Array | None, targets: Targets, covariance: Array | None, first_step: str | Array | None = None
) -> Weighting:
    weights = np.ones(len(targets.names)) if targets.weights is None else targets.weights
    used = weights > 0
    if not used.any():
        raise InputError("Every target has weight 0, so there is nothing to match. Give some a positive weight.")
    names = [name for name, is_used in zip(targets.names, used, strict=True) if is_used]
    values, scale = targets.values[used], np.sqrt(weights[used])
    se = standard_errors(targets, covariance)[used]

    if choice is None:
        return _default(targets, covariance, names, se)
    if not isinstance(choice, str):
        return _from_matrix(choice, targets.names, weights)
    if choice in STEPWISE:
        if isinstance(first_step, str) and first_step in STEPWISE:
            raise InputError(f"inference.first_step cannot be '{first_step}'. Choose a weighting of one step.")
        if first_step is None and np.isnan(se).any() and not values.all():
            first_step = "identity"
        return replace(_chosen(first_step, targets, covariance), kind=choice)
    if choice == "identity":
        return Weighting(choice, used, scale)
    if choice == "relative":
        for i in np.flatnonzero(values == 0).tolist():
            raise InputError(
                f"Target '{names[i]}' is 0, so its relative error is not defined. If it is 0 by construction, give it "
                "weight 0. If not, give every target a standard error (se), or set `weighting: identity`."
            )
        return Weighting(choice, used, scale / np.abs(values))
    if choice not in SCHEMES:
        raise InputError(f"There is no weighting called '{choice}'. {suggestion(choice, SCHEMES)}")

    _require_positive(se, names, choice)
    if choice == "diagonal":
        return Weighting(choice, used, scale / se)
    if covariance is None:
        warning = "No covariance was given, so optimal weighting takes the targets as independent: it is diagonal."
        return Weighting(choice, used, scale / se, (warning,))
    return _inverse(covariance[np.ix_(used, used)], names, used, scale)


def standard_errors(targets: Targets, covariance: Array | None) -> Array:
    """Each target's standard error, from the covariance if there is one. NaN where it is not known."""
    if covariance is not None:
        return np.sqrt(np.diag(covariance))
    return np.full(len(targets.names), np.nan) if targets.se is None else targets.se


def _default(targets: Targets, covariance: Array | None, names: Sequence[str], se: Array) -> Weighting:
    unknown = np.isnan(se)
    weighting = _chosen("relative" if unknown.any() else "diagonal", targets, covariance)
    if unknown.all() or not unknown.any():
        return weighting
    warning = (
        f"Target '{names[int(np.argmax(unknown))]}' has no standard error, so the weighting is relative and not "
        "diagonal. Give every target an se, or name the weighting."
    )
    return replace(weighting, warnings=(warning,))


def _require_positive(se: Array, names: Sequence[str], scheme: str) -> None:
    for i in np.flatnonzero(np.isnan(se)).tolist():
        raise InputError(
            f"Weighting '{scheme}' needs to know how precise the targets are, but '{names[i]}' has no standard "
            "error. Give it an se or weight 0, give a covariance, or choose relative or identity weighting."
        )
    for i in np.flatnonzero(se == 0).tolist():
        raise InputError(
            f"Target '{names[i]}' has standard error 0, so its weight would be infinite. Give it weight 0 to leave "
            "it out of the loss, or choose identity weighting."
        )


def _inverse(V: Array, names: Sequence[str], used: NDArray[np.bool_], scale: Array) -> Weighting:
    if np.count_nonzero(V) == len(V):
        return Weighting("optimal", used, scale / np.sqrt(np.diag(V)))
    factors = spectrum(V)
    return Weighting("optimal", used, factors.inverse_root * scale, tuple(dependences(factors, names)))


def _from_matrix(W: Array, names: Sequence[str], weights: Array) -> Weighting:
    W = checked_semidefinite(W, names, "The weighting matrix")
    used = (weights > 0) & (np.diag(W) > 0)
    if not used.any():
        raise InputError("The weighting matrix gives no weight to any target. Its diagonal needs positive entries.")
    W, scale = W[np.ix_(used, used)], np.sqrt(weights[used])
    if np.count_nonzero(W) == len(W):
        return Weighting("matrix", used, scale * np.sqrt(np.diag(W)))
    return Weighting("matrix", used, spectrum(W, exact=True).root.T * scale)
