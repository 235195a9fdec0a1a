"""Everything that follows from the slopes at an estimate, as arrays. NaN stands for what is not known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from estimation.arrays import Array
from estimation.inference.jacobian import Jacobian
from estimation.inference.linearisation import Linearisation
from estimation.inference.overidentification import JTest, j_test
from estimation.inference.sandwich import Inputs, delta_method, undetermined
from estimation.problem.covariance import Spectrum, spectrum
from estimation.problem.problem import Problem
from estimation.problem.weighting import standard_errors


@dataclass(frozen=True, eq=False)
class Inheritance:
    """The q estimates of earlier stages whose errors are known."""

    names: tuple[str, ...]
    covariance: Array
    worst_case_se: Array


@dataclass(frozen=True, eq=False)
class Analysis:
    problem: Problem
    x: Array
    moment_names: tuple[str, ...]  # the m targets, and then the model's other moments
    moments: Array
    jacobian: Jacobian  # of all those moments, in the n free parameters and then the q inherited ones
    covariance: Array | None  # the targets', at the estimate, if more than their standard errors is known
    inherited: Inheritance
    noise_radius: float

    @property
    def m(self) -> int:
        return len(self.problem.targets.names)

    @property
    def n(self) -> int:
        return len(self.x)

    @cached_property
    def misfit(self) -> Array:
        return self.moments[: self.m] - self.problem.targets.values

    @cached_property
    def V(self) -> Array:
        """The targets' covariance, with NaN on the diagonal where a standard error is not known."""
        return np.diag(standard_errors(self.problem.targets, None) ** 2) if self.covariance is None else self.covariance

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of V among the targets in the loss, whose errors must be known."""
        used = self.problem.weighting.used
        return spectrum(self.V[np.ix_(used, used)])

    @property
    def has_errors(self) -> bool:
        """Whether the error of every target in the loss is known."""
        return not np.isnan(np.diag(self.V)[self.problem.weighting.used]).any()

    @cached_property
    def linear(self) -> Linearisation:
        problem, own = self.problem, self.jacobian.part(slice(self.m), slice(self.n))
        return Linearisation.at(problem.space, self.x, self.misfit, own, problem.weighting, self.noise_radius)

    @cached_property
    def D(self) -> Array:
        """The slopes of the targeted moments in the inherited estimates, shape (m, q). Zero if not measured."""
        return np.where(np.isnan(self.jacobian.steps), 0.0, self.jacobian.slopes[: self.m])[:, self.n :]

    def response(self, slopes: Array) -> Array:
        """-ΛD: d estimate / d fixed parameter, from the moments' slopes D in those parameters (Jørgensen, 2023)."""
        used = self.problem.weighting.used
        return -self.linear.sensitivity[:, used] @ slopes[used]

    def forced_move(self, name: str) -> Array:
        """A move of the estimate that keeps the binding constraints binding when this fixed parameter rises by one."""
        linear, n = self.linear, self.n
        if not (binding := linear.binding[2 * n :]).any():
            return np.zeros(n)
        A = self.problem.space.A[binding] * ~linear.on_bound
        return np.linalg.pinv(A) @ self.problem.parameters.slack_slopes(name, self.x)[binding]

    def fixed_sensitivity(self, name: str, slopes: Array) -> Array:
        """d estimate / d fixed parameter: its `forced_move`, and the response to what both do to g."""
        forced_move = self.forced_move(name)
        return forced_move + self.response(slopes + self.linear.G @ forced_move)

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.of(self.V * self.problem.inflation, self.inherited.covariance, self.inherited.worst_case_se)

    @cached_property
    def L(self) -> Array:
        """The slopes of the estimates, own and then inherited, in the `inputs`."""
        L = linalg.block_diag(self.linear.sensitivity, np.eye(len(self.inherited.names)))
        L[: self.n, self.m :] = self.response(self.D)
        return L

    @cached_property
    def sandwich(self) -> Array:
        """The joint covariance, shape (n + q, n + q). Of unidentified parameters, only combinations are meant."""
        return self.inputs.sandwich(self.L)

    @cached_property
    def blind(self) -> Array:
        """The unidentified directions, shape (n + q, d)."""
        return np.pad(self.linear.directions.blind, ((0, len(self.inherited.names)), (0, 0)))

    @cached_property
    def _blank(self) -> Array:
        unknown = self.linear.held | self.linear.unidentified | (not self.has_errors)
        return np.append(np.where(unknown, np.nan, 0.0), np.zeros(len(self.inherited.names)))

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.sandwich), 0)) + self._blank

    @property
    def worst_case_se(self) -> Array:
        return self.inputs.worst_case_se(self.L) + self._blank

    @cached_property
    def slope_doubt(self) -> Array:
        """Roughly the relative error that the slopes' own errors put into each estimate's standard error."""
        linear, used = self.linear, self.problem.weighting.used
        T = linear.factors[0]
        shape = T @ T.T
        errors = np.where(linear.unmeasured, 0.0, linear.jacobian.errors[used])
        spread = np.sqrt(np.sum(linear.sensitivity[:, used] ** 2 @ errors**2 * shape**2, axis=1))
        return np.divide(spread, np.diag(shape), out=np.zeros(self.n), where=~(linear.held | linear.unidentified))

    @cached_property
    def j_test(self) -> JTest | None:
        if not self.has_errors:
            return None
        # After two steps J is, by convention, that of the covariance which gave the weights.
        V = self.V if self.problem.weighting.inverts is None else self.problem.weighting.inverts
        return j_test(self.linear, self.misfit, *self.with_earlier_stages(V), self.problem.inflation)

    def with_earlier_stages(self, V: Array) -> tuple[Array, bool]:
        """Among the targets in the loss, Ω / (1 + 1/S) for Ω = (1 + 1/S) V + DΣD'; and whether D adds anything."""
        used = self.problem.weighting.used
        V, F = V[np.ix_(used, used)], self.D[used] @ square_root(self.inherited.covariance)
        if not F.any():
            return V, False
        F = np.hstack([spectrum(V).root, F / np.sqrt(self.problem.inflation)])
        return F @ F.T, True

    @cached_property
    def _moment_blank(self) -> Array:
        blank = undetermined(self.jacobian, self.moments, np.nan_to_num(self.sandwich), self.blind)
        blank[: self.m][self.problem.weighting.used] = 0.0  # these are what defines the estimate
        return blank + (0.0 if self.has_errors else np.nan)

    @cached_property
    def _slopes(self) -> Array:
        return np.where(np.isnan(self.jacobian.steps), 0.0, self.jacobian.slopes)

    @property
    def moment_se(self) -> Array:
        """Of every moment of the model, from the uncertainty in the estimates."""
        return delta_method(self._slopes, self.sandwich) + self._moment_blank

    @property
    def misfit_errors(self) -> tuple[Array, Array]:
        """The ordinary and the worst-case standard error of model - target, whose slopes are GΛ - I."""
        L = self._slopes[: self.m] @ self.L - np.eye(self.m, self.L.shape[1])
        errors = np.array([self.inputs.se(L), self.inputs.worst_case_se(L)]) + self._moment_blank[: self.m]
        # A target that is matched by construction has no error but rounding.
        errors[errors < 1e-9 * self.inputs.largest_se[: self.m]] = 0.0
        return errors[0], errors[1]

    @property
    def loss_shares(self) -> Array:
        """e_k (We)_k / e'We. They sum to one, and can be negative if W is not diagonal."""
        weighting = self.problem.weighting
        parts = np.where(weighting.used, self.misfit, 0.0) * weighting.pull_back(weighting.residuals(self.misfit))
        return parts / parts.sum() if parts.sum() > 0 else np.full(self.m, np.nan)


def square_root(covariance: Array) -> Array:
    """F with FF' = covariance, for a matrix of our own making."""
    return spectrum(covariance, exact=True).root if covariance.any() else covariance[:, :0]
