"""The matrix W of the loss e'We, kept as a root R with R'R = W."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.problem.covariance import checked_semidefinite, dependences, spectrum
from estimation.problem.targets import Targets

FUNCTION = "function"  # the kind of a weighting that the user's function gives at each point


class Scheme(NamedTuple):
    """All that other code needs to know of a kind of weighting."""

    by_errors: bool = False  # the loss is in units of the targets' errors
    by_values: bool = False  # the weights change with the targets' values
    is_efficient: bool = False  # W is the inverse of the targets' covariance
    updates: Literal["never", "between steps", "at each point"] = "never"
    term: str = ""  # of the loss, as the summary shows it, if W is diagonal


SCHEMES = {  # by the name that a spec gives
    "identity": Scheme(term="weight * (model - target)^2"),
    "relative": Scheme(by_values=True, term="weight * (model - target)^2 / target^2"),
    "diagonal": Scheme(by_errors=True, term="weight * (model - target)^2 / se^2"),
    "optimal": Scheme(by_errors=True, is_efficient=True),
    "two_step": Scheme(by_errors=True, is_efficient=True, updates="between steps"),
    "iterated": Scheme(by_errors=True, is_efficient=True, updates="between steps"),
    "cue": Scheme(by_errors=True, is_efficient=True, updates="at each point"),
}
KINDS = SCHEMES | {"matrix": Scheme(), FUNCTION: Scheme(updates="at each point")}
STEPWISE = tuple(kind for kind, scheme in KINDS.items() if scheme.updates == "between steps")
CONTINUOUS = tuple(kind for kind, scheme in KINDS.items() if scheme.updates == "at each point")
LEAST_PIVOT = 1e-5  # of a correlation matrix's root. Rounding alone leaves up to about 1e-6 of an exact dependence


@dataclass(frozen=True, eq=False)
class Weighting:
    kind: str  # one of KINDS
    used: NDArray[np.bool_]  # (m,): the moments that enter the loss
    root: Array  # over the k used moments: shape (k,) for a diagonal W, else (r, k)
    warnings: tuple[str, ...] = ()
    inverts: Array | None = None  # after a first step: the covariance, at that step's estimate, that gave these weights
    follows: "tuple[Array, Weighting] | None" = None  # that step's values of the parameters, and its weighting
    factors: Array | None = None  # of a continuous one: the roots of the used targets' own weights

    @property
    def is_continuous(self) -> bool:
        """Whether each point has weights of its own. `root` is then a stand-in until it is set `at` a point."""
        return self.kind in CONTINUOUS

    @property
    def is_provisional(self) -> bool:
        """Whether the weights depend on the estimate."""
        return self.scheme.updates != "never"

    @property
    def scheme(self) -> Scheme:
        return KINDS[self.kind]

    def root_at(self, matrix: Array) -> Array | None:
        """R from one point's covariance, for cue, or from its W. None unless that is positive definite.

        Cholesky's root moves smoothly with the matrix, and so do the residuals.
        """
        assert self.factors is not None
        own = matrix[np.ix_(self.used, self.used)]
        if not (np.isfinite(own).all() and (np.diag(own) > 0).all()):
            return None
        sd = np.sqrt(np.diag(own))
        lower, failed = lapack.dpotrf(own / np.outer(sd, sd), lower=True)
        if failed or np.diag(lower).min() < LEAST_PIVOT:
            return None
        root: Array = lower.T * sd if self.kind == FUNCTION else lapack.dtrtri(lower, lower=True)[0] / sd
        return root * self.factors

    def at(self, matrix: Array | None) -> "Weighting":
        """A continuous weighting with one point's weights in force. Any other stays as it is."""
        root = self.root_at(matrix) if self.is_continuous and matrix is not None else None
        return self if root is None else replace(self, root=root)

    def continuous_residuals(self, errors: Array, matrices: Array | None) -> Array:
        """`residuals`, each point under its own matrix, shape (..., m, m). NaN for one that has none."""
        used = errors[..., self.used]
        residuals = np.full(used.shape, np.nan)
        for i in np.ndindex(used.shape[:-1]):
            if matrices is not None and (root := self.root_at(matrices[i])) is not None:
                residuals[i] = root @ used[i]
        return residuals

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


NO_WEIGHTING = Weighting("identity", np.zeros(0, bool), np.zeros(0))  # of a problem without targets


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
    weights = np.where(targets.held, 0.0, weights)
    used = weights > 0
    if not used.any() and targets.held.any():  # there is nothing to weigh
        return Weighting("identity", used, np.zeros(0))
    if not used.any():
        raise InputError("Every target has weight 0, so there is nothing to match. Give some a positive weight.")
    names = [name for name, is_used in zip(targets.names, used, strict=True) if is_used]
    values, scale = targets.values[used], np.sqrt(weights[used])
    se = standard_errors(targets, covariance)[used]

    if choice is None:
        return _default(targets, covariance, names, se)
    if not isinstance(choice, str):
        return _from_matrix(choice, targets.names, weights)
    if choice in CONTINUOUS:
        return Weighting(choice, used, scale, factors=scale)
    if choice in STEPWISE:
        if isinstance(first_step, str) and first_step in (*STEPWISE, *CONTINUOUS):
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

    _require_positive(se, names, choice)  # the schemes below go by the errors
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
            "error. Give it an se or weight 0, give a covariance, or choose relative or identity weighting. For a "
            "model that returns Rows, choose two_step, iterated or cue."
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
