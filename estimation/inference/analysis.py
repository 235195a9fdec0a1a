"""Everything that follows from the slopes at an estimate, as arrays. NaN stands for what is not known."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import linalg

from estimation.arrays import Array
from estimation.inference.jacobian import Jacobian
from estimation.inference.linearisation import Linearisation, carried
from estimation.inference.overidentification import JTest, j_test
from estimation.inference.sandwich import Inputs, delta_method, undetermined
from estimation.problem.covariance import Spectrum, spectrum
from estimation.problem.objective import Mask, Objective, Pushed, Stack
from estimation.problem.problem import Problem
from estimation.problem.weighting import standard_errors


@dataclass(frozen=True, eq=False)
class Inheritance:
    """The q fixed parameters whose errors are known: an earlier stage's estimates, and those given with an `se`."""

    names: tuple[str, ...]
    covariance: Array
    worst_case_se: Array


@dataclass(frozen=True, eq=False)
class Analysis:
    """The linear algebra is in the n coordinates and the q inherited parameters. Results are in the k estimates."""

    problem: Problem
    values: Array  # of all the parameters
    moment_names: tuple[str, ...]  # the objective's, which begin with the m targets, and then the model's others
    moments: Array
    jacobian: Jacobian  # of all those moments, in the coordinates and then the inherited parameters
    covariance: Array | None  # the targets', at the estimate, if more than their standard errors is known
    inherited: Inheritance
    noise_radius: float
    holds: Mask  # the objective's rows that the estimate keeps at zero
    of_rows: Array | None = None  # the covariance of the objective's moments, if the model's `Rows` give the errors

    @property
    def objective(self) -> Objective:
        return self.problem.objective

    @property
    def m(self) -> int:
        return self.objective.m

    @property
    def n(self) -> int:
        return self.problem.space.n

    @cached_property
    def x(self) -> Array:
        return self.problem.parameters.x(self.values)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.problem.parameters.free)

    @property
    def k(self) -> int:
        return len(self.problem.parameters.free)

    @property
    def estimates(self) -> Array:
        return self.values[self.problem.parameters.is_free]

    @property
    def _matched(self) -> Array:
        return self.moments[: len(self.objective.moments)]

    @cached_property
    def gaps(self) -> Array:
        return self.objective.gaps(Stack(self.values, self._matched))

    @cached_property
    def V(self) -> Array:
        """The targets' covariance, with NaN on the diagonal where a standard error is not known."""
        return np.diag(standard_errors(self.problem.targets, None) ** 2) if self.covariance is None else self.covariance

    def over_rows(self, V: Array) -> Array:
        """The gaps' covariance, before the factor 1 + 1/S, which a prior does not get.

        An exact target with no error is taken as known. So is every other condition, unless `Rows` give it noise.
        """
        objective = self.objective
        known = np.diag(np.where(objective.exact, 0.0, np.nan))
        own = np.zeros(len(objective.priors))
        own[objective.priors] = objective.prior_sd**2 / self.problem.inflation
        gaps: Array = np.diag(own)
        if self.of_rows is not None and len(own) > self.m:
            k = len(self.of_rows)
            B = objective.slopes(np.zeros((len(self.values), k)), np.eye(k))
            gaps += B @ np.nan_to_num(self.of_rows) @ B.T
        gaps[: self.m, : self.m] = np.where(np.isnan(V), known, V)
        return gaps

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of V among the targets that count, whose errors must be known."""
        targeted = np.flatnonzero(self.objective.targeted)
        return spectrum(self.over_rows(self.V)[np.ix_(targeted, targeted)])

    @property
    def has_errors(self) -> bool:
        """Whether the error of every target in the loss is known; or, with exact targets alone, that of any."""
        unknown, used = np.isnan(np.diag(self.V)), self.problem.weighting.used
        return not (
            unknown[used].any() if used.any() else self.objective.exact.any() and unknown[self.objective.exact].all()
        )

    @cached_property
    def _pushed(self) -> list[Pushed]:
        return [self.pushed(name) for name in self.inherited.names]

    def pushed(self, name: str) -> Pushed:
        return self.objective.pushed(name, self.x, self._matched)

    @cached_property
    def H(self) -> Array:
        """The slopes of the estimates, and then of the inherited parameters, in the coordinates and the inherited."""
        parameters, q = self.problem.parameters, len(self._pushed)
        own = np.column_stack([parameters.slopes(self.x), *(each.values for each in self._pushed)])
        return np.vstack([own[parameters.is_free], np.eye(q, self.n + q, self.n)])

    @cached_property
    def linear(self) -> Linearisation:
        problem, objective = self.problem, self.objective
        own = self.jacobian.part(slice(len(objective.moments)), slice(self.n))
        slopes = objective.slopes(problem.parameters.slopes(self.x), own.slopes)
        own = replace(own, slopes=slopes, errors=objective.slope_errors(own.errors))
        return Linearisation.at(problem.space, self.x, self.gaps, own, objective.weights, self.noise_radius, self.holds)

    def _gap_slopes(self, pushed: Pushed, slopes: Array) -> Array:
        """Of the gaps in one fixed parameter, from those of the objective's moments."""
        return self.objective.slopes(0 * pushed.values[:, None], slopes[:, None])[:, 0] + pushed.gaps

    @cached_property
    def D(self) -> Array:
        """The slopes of the gaps in the inherited parameters, shape (rows, q). Zero if not measured."""
        columns = self._slopes[: len(self.objective.moments), self.n :].T
        D = [self._gap_slopes(*pair) for pair in zip(self._pushed, columns, strict=True)]
        return np.reshape(D, (len(D), len(self.gaps))).T

    def response(self, slopes: Array) -> Array:
        """-ΛD: d x / d fixed parameter, from the gaps' slopes D in those parameters (Jørgensen, 2023)."""
        counted = self.linear.counted
        return -self.linear.sensitivity[:, counted] @ slopes[counted]

    def forced_move(self, pushed: Pushed) -> Array:
        """A move of x that keeps the binding constraints binding when a fixed parameter rises by one."""
        linear = self.linear
        if not (binding := linear.binding[2 * self.n :]).any():
            return np.zeros(self.n)
        return np.linalg.pinv(self.problem.space.normals(linear.binding) * ~linear.on_bound) @ pushed.slack[binding]

    def fixed_sensitivity(self, name: str, slopes: Array) -> Array:
        """d estimate / d fixed parameter: its `forced_move`, and the response to what both do to the gaps."""
        pushed = self.pushed(name)
        forced = self.forced_move(pushed)
        move = forced + self.response(self._gap_slopes(pushed, slopes) + self.linear.G @ forced)
        return self.in_estimates(move) + pushed.values[self.problem.parameters.is_free]

    def in_estimates(self, moves: Array) -> Array:
        """Moves of the coordinates, shape (n, ...), as moves of the estimates."""
        H = self.H[: self.k, : self.n]
        moved: Array = H @ np.nan_to_num(moves)
        return np.where((H != 0) @ np.isnan(moves), np.nan, moved)

    @cached_property
    def inputs(self) -> Inputs:
        V = self.over_rows(self.V) * self.problem.inflation
        return Inputs.of(V, self.inherited.covariance, self.inherited.worst_case_se)

    @cached_property
    def L(self) -> Array:
        """The loadings: the slopes of the coordinates, and then of the inherited parameters, in the `inputs`."""
        L = linalg.block_diag(self.linear.sensitivity, np.eye(len(self.inherited.names)))
        L[: self.n, len(self.gaps) :] = self.response(self.D)
        return L

    @cached_property
    def sandwich(self) -> Array:
        """Their joint covariance, shape (n + q, n + q). Of unidentified parameters, only combinations are meant."""
        return self.inputs.sandwich(self.L)

    @cached_property
    def joint(self) -> Array:
        """The same for the estimates, shape (k + q, k + q)."""
        return self.inputs.sandwich(self.H @ self.L)

    @cached_property
    def blind(self) -> Array:
        """The unidentified directions, shape (n + q, d)."""
        return np.pad(self.linear.directions.blind, ((0, len(self.inherited.names)), (0, 0)))

    @cached_property
    def unidentified(self) -> Mask:
        return np.asarray(carried(self.H[: self.k], self.blind).any(axis=1))

    @cached_property
    def on_bound(self) -> dict[str, Literal["lower", "upper"]]:
        linear, names, n = self.linear, self.problem.space.names, self.n
        found: dict[str, Literal["lower", "upper"]] = {
            names[j]: "lower" if linear.binding[j] else "upper" for j in np.flatnonzero(linear.on_bound).tolist()
        }
        rows = zip(self.problem.parameters.kept.bounds, linear.binding[2 * n :], strict=True)
        found |= dict(bound for bound, binds in rows if binds and bound is not None)
        return {name: found[name] for name in self.names if name in found}

    @cached_property
    def pinned(self) -> Mask:
        """The estimates that conditions without noise decide alone. What is left of their errors is rounding."""
        if not (self.holds.any() and self.has_errors and self.n):
            return np.zeros(self.k, bool)
        steps = np.nan_to_num(self.jacobian.steps[: self.n])
        spread = np.sqrt(np.abs(np.diag(self.sandwich)[: self.n]))
        most = np.max(np.divide(spread, steps, out=np.zeros(self.n), where=steps > 0))
        return np.sqrt(np.abs(np.diag(self.joint)[: self.k])) < 1e-8 * most * np.abs(self.H[: self.k, : self.n]) @ steps

    @cached_property
    def _blank(self) -> Array:
        """An estimate has no error if it is on a bound, cornered by constraints, unmeasured or unidentified."""
        H = self.H[: self.k]
        moves = carried(H[:, : self.n], self.linear.directions.seen).any(axis=1) | H[:, self.n :].any(axis=1)
        unknown = (
            ~moves | self.pinned | np.isin(self.names, list(self.on_bound)) | self.unidentified | (not self.has_errors)
        )
        return np.append(np.where(unknown, np.nan, 0.0), np.zeros(len(self.inherited.names)))

    @property
    def se(self) -> Array:
        """Of the estimates, and then of the inherited parameters."""
        return np.sqrt(np.maximum(np.diag(self.joint), 0)) + self._blank

    @property
    def worst_case_se(self) -> Array:
        return self.inputs.worst_case_se(self.H @ self.L) + self._blank

    @cached_property
    def slope_doubt(self) -> Array:
        """Roughly the relative error that the slopes' own errors put into each coordinate's standard error."""
        linear, counted = self.linear, self.linear.counted
        L = linear.sensitivity * linear.holds * np.nan_to_num(self.inputs.largest_se[: len(counted)])
        T = linear.factors[0]
        shape = T @ T.T + L @ L.T
        errors = np.where(linear.unmeasured, 0.0, linear.jacobian.errors[counted])
        spread = np.sqrt(np.sum(linear.sensitivity[:, counted] ** 2 @ errors**2 * shape**2, axis=1))
        is_judged = ~(linear.held | linear.unidentified) & (np.diag(shape) > 0)
        return np.divide(spread, np.diag(shape), out=np.zeros(self.n), where=is_judged)

    @cached_property
    def j_test(self) -> JTest | None:
        """Of the data's fit: the priors take no part."""
        if not self.has_errors:
            return None
        objective, weighting, inflation = self.objective, self.problem.weighting, self.problem.inflation
        linear = replace(self.linear, weighting=objective.data_weights) if objective.priors.any() else self.linear
        # After two steps J is, by convention, that of the covariance which gave the weights.
        V, is_staged = self.with_earlier_stages(
            self.V if weighting.inverts is None else weighting.inverts, linear.counted
        )
        test = j_test(linear, self.gaps, V, is_staged, inflation)
        is_own_loss = weighting.kind == "cue" and np.all(weighting.factors == 1)
        if (
            test is None
            or not is_own_loss
            or is_staged
            or objective.priors.any()
            or V[self.holds[linear.counted]].any()
        ):
            return test
        return JTest.of(float(objective.data_loss(self.moments[: self.m])) / inflation, test.dof)

    def with_earlier_stages(self, V: Array, rows: Mask) -> tuple[Array, bool]:
        """Among these gaps, Ω / (1 + 1/S) for Ω = (1 + 1/S) V + DΣD'; and whether D adds anything."""
        V, F = self.over_rows(V)[np.ix_(rows, rows)], self.D[rows] @ square_root(self.inherited.covariance)
        if not F.any():
            return V, False
        F = np.hstack([spectrum(V).root if V.any() else V[:, :0], F / np.sqrt(self.problem.inflation)])
        return F @ F.T, True

    @cached_property
    def _moment_blank(self) -> Array:
        blank = undetermined(self.jacobian, self.moments, np.nan_to_num(self.sandwich), self.blind)
        blank[np.flatnonzero(self.objective.needed)] = 0.0  # these are what defines the estimate
        return blank + (0.0 if self.has_errors else np.nan)

    @cached_property
    def _slopes(self) -> Array:
        return np.where(np.isnan(self.jacobian.steps), 0.0, self.jacobian.slopes)

    @property
    def moment_se(self) -> Array:
        """Of every moment of the model, from the uncertainty in the estimates."""
        se = delta_method(self._slopes, self.sandwich)
        if self.holds.any():  # one that a condition pins down has no error but rounding
            se[se < 1e-6 * np.abs(self._slopes) @ np.sqrt(np.abs(np.diag(self.sandwich)))] = 0.0
        return se + self._moment_blank

    @property
    def misfit_errors(self) -> tuple[Array, Array]:
        """The ordinary and the worst-case standard error of model - target, whose slopes are GΛ - I."""
        L = self._slopes[: self.m] @ self.L - np.eye(self.m, self.L.shape[1])
        errors = np.array([self.inputs.se(L), self.inputs.worst_case_se(L)]) + self._moment_blank[: self.m]
        # A target that is matched by construction has no error but rounding.
        errors[(errors < 1e-9 * self.inputs.largest_se[: self.m]) | (self.objective.exact & (errors > 0))] = 0.0
        return errors[0], errors[1]

    @property
    def loss_shares(self) -> Array:
        """e_k (We)_k / e'We. They sum to one, and can be negative if W is not diagonal."""
        weighting, misfit = self.problem.weighting, self.gaps[: self.m]
        parts = np.where(weighting.used, misfit, 0.0) * weighting.pull_back(weighting.residuals(misfit))
        return parts / parts.sum() if parts.sum() > 0 else np.full(self.m, np.nan)


def square_root(covariance: Array) -> Array:
    """F with FF' = covariance, for a matrix of our own making."""
    return spectrum(covariance, exact=True).root if covariance.any() else covariance[:, :0]
