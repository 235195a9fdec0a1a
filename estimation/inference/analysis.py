"""The errors of an estimate, and of all that follows from it, as arrays. NaN stands for what is not known.

Each is linear in a few sources of noise: the targets, priors, fixed parameters with errors, and the simulation's seed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from estimation.arrays import Array
from estimation.inference import finite_sample
from estimation.inference.first_order import FirstOrder
from estimation.inference.jacobian import Jacobian
from estimation.inference.linearisation import Linearisation, carried
from estimation.inference.overidentification import JTest, unexplained
from estimation.inference.sandwich import Inputs, delta_method, undetermined
from estimation.inference.simulation import SeedNoise, Share, chi_square
from estimation.problem.covariance import Spectrum, spectrum
from estimation.problem.objective import Mask
from estimation.problem.weighting import standard_errors

SIZE = 0.05  # of the J test, unless the intervals' level asks for less
FIRMLY = 3.0  # a constraint that holds the estimate back by so many standard errors would bind in any sample


@dataclass(frozen=True, eq=False)
class Analysis(FirstOrder):
    covariance: Array | None  # the targets', at the estimate, if more than their standard errors is known
    of_rows: Array | None = None  # the covariance of the objective's moments, if the model's `Rows` give the errors
    covariance_dof: float = inf
    noise: SeedNoise | None = None  # if the seed moves the moments

    @cached_property
    def V(self) -> Array:
        """The targets' covariance, with NaN on the diagonal where a standard error is not known."""
        return np.diag(standard_errors(self.problem.targets, None) ** 2) if self.covariance is None else self.covariance

    def over_rows(self, V: Array, factor: float = 1.0) -> Array:
        """The gaps' covariance: `factor` times the targets', and the priors' own.

        An exact target with no error is taken as known. So is every other condition, unless `Rows` give it noise.
        """
        objective = self.objective
        gaps = np.zeros((len(objective.priors),) * 2)
        if self.of_rows is not None and len(gaps) > self.m:
            k = len(self.of_rows)
            B = objective.slopes(np.zeros((len(self.values), k)), np.eye(k))
            gaps += B @ np.nan_to_num(self.of_rows) @ B.T
        gaps[: self.m, : self.m] = np.where(np.isnan(V), np.diag(np.where(objective.exact, 0.0, np.nan)), V)
        gaps *= factor
        gaps[objective.priors, objective.priors] = objective.prior_sd**2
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

    @property
    def noisy_holds(self) -> Mask:
        """The exact targets that have an error."""
        return self.objective.exact & (np.diag(self.V) > 0)

    @cached_property
    def by_seed(self) -> Array:
        """The gaps' deviations between seeds, shape (rows, seeds)."""
        if self.noise is None:
            return np.zeros((len(self.gaps), 0))
        F = np.nan_to_num(self.noise.deviations[: len(self.objective.moments)])
        return self.objective.slopes(np.zeros((len(self.values), F.shape[1])), F)

    @cached_property
    def measured(self) -> Share:
        """1/S, by the seeds. If their noise falls mostly where the J test looks, that is what counts."""
        if self.noise is None or not self.has_errors or not self.objective.targeted.any():
            return Share(0.0, 1.0)
        whitened = self.spectrum.inverse_root @ self.by_seed[: self.m][self.objective.targeted]
        overall = Share.of(whitened, len(whitened))
        counted = self.tested.counted
        found = unexplained(self.tested, self.by_seed, self.over_rows(self.V)[np.ix_(counted, counted)], False)
        if found is None:
            return overall
        tested = Share.of(*found)
        return tested if tested.is_above(overall.value) else overall

    @property
    def is_measured(self) -> bool:
        """Whether the seeds' noise stands in for `simulation_ratio`: there is none, or it is too hopeful."""
        is_stated = self.problem.simulation_ratio is not None
        return self.noise is not None and (not is_stated or self.measured.is_above(self.problem.inflation - 1))

    @property
    def inflation(self) -> float:
        """1 + 1/S, as stated or as measured."""
        return 1 + self.measured.value if self.is_measured else self.problem.inflation

    @property
    def of_targets(self) -> tuple[Array | None, float]:
        """Ω among the targets, as a covariance (None if their errors say all) and a factor on it."""
        if not self.is_measured:
            return self.covariance, self.problem.inflation
        return self.V + self.by_seed[: self.m] @ self.by_seed[: self.m].T, 1.0

    def with_earlier_stages(self, V: Array, rows: Mask, inflation: float | None = None) -> tuple[Array, bool]:
        """Ω among these gaps, with what the inherited parameters add; and whether they add anything."""
        inherited, D = self.inherited, self.D[rows]
        own = self.over_rows(V, inflation or self.inflation)[np.ix_(rows, rows)]
        if not (F := D @ square_root(inherited.covariance)).any():
            return own, False
        root = spectrum(own).root if own.any() else own[:, :0]
        shared = self._with_inherited[rows] @ D.T
        return root @ root.T + F @ F.T - shared - shared.T, True

    @cached_property
    def _with_inherited(self) -> Array:
        cross = np.zeros((len(self.gaps), len(self.inherited.names)))
        if self.inherited.with_targets is not None:
            cross[: self.m] = self.inherited.with_targets
        return cross

    @cached_property
    def tested(self) -> Linearisation:
        """The data's fit, in which the priors take no part."""
        return replace(self.flat, weighting=self.objective.data_weights) if self.objective.priors.any() else self.flat

    @property
    def _unbiasing(self) -> float:
        """The covariance of `Rows` has no small-sample factor."""
        return 1 + 1 / self.covariance_dof if self.of_rows is not None else 1.0

    @cached_property
    def j_test(self) -> JTest | None:
        """Is the misfit more than sampling error can explain?"""
        if not self.has_errors:
            return None
        objective, weighting, counted = self.objective, self.problem.weighting, self.tested.counted
        # After two steps J is, by convention, that of the covariance which gave the weights.
        V = self.V if weighting.inverts is None else weighting.inverts
        stated = 1.0 if self.is_measured else self.problem.inflation
        Omega, is_staged = self.with_earlier_stages(V, counted, stated)
        own = Omega if is_staged else self.over_rows(V)[np.ix_(counted, counted)]  # a factor would hide its digits
        if (found := unexplained(self.tested, np.column_stack([self.gaps, self.by_seed]), own, is_staged)) is None:
            return None
        misses, dof = found[0][:, 0], found[1]
        statistic = float(misses @ misses) / (1.0 if is_staged else stated)
        is_own_loss = weighting.kind == "cue" and np.all(weighting.factors == 1)
        if self.is_measured:
            statistic = chi_square(misses, found[0][:, 1:], dof)
        elif is_own_loss and not (is_staged or objective.priors.any() or own[self.holds[counted]].any()):
            statistic = float(objective.data_loss(self.moments[: self.m])) / stated
        unbiased = statistic / self._unbiasing
        return JTest(statistic, dof, finite_sample.p_value(unbiased, dof, self.covariance_dof, self.is_diagonal))

    @property
    def is_diagonal(self) -> bool:
        return self.covariance is None or np.count_nonzero(self.covariance) == np.count_nonzero(
            np.diag(self.covariance)
        )

    @property
    def is_rejected(self) -> bool:
        return self.j_test is not None and self.j_test.p_value < min(SIZE, 1 - self.problem.inference.level)

    @cached_property
    def loose(self) -> Linearisation:
        """What the errors go by. Another sample might leave a bound, so its parameter's uncertainty still counts.

        So it might leave an inequality, unless that binds firmly. The curvature counts if J rejects.
        """
        flat, parameters, space = self.flat, self.problem.parameters, self.problem.space
        sides = [[getattr(parameters.free[name], side) for name in space.names] for side in ("lower", "upper")]
        limits, holds = np.append(np.isfinite(sides), np.ones(len(space.b), bool)), ~self.objective.equalities
        loose = flat.released(limits, holds)
        if loose is not flat and self.has_errors:
            slopes = np.vstack([space.limits[0], flat.G])
            errors = np.nan_to_num(self.over_rows(self.V, self.problem.inflation))
            spread = delta_method(np.nan_to_num(slopes) @ loose.sensitivity, errors)
            is_firm = slopes @ loose.step(self.gaps) > FIRMLY * spread
            is_bound = [True] * 2 * self.n + [bound is not None for bound in parameters.kept.bounds]
            loose = flat.released(limits & (is_bound | ~is_firm[: len(limits)]), holds & ~is_firm[len(limits) :])
        return loose.with_curvature(self.curvature.matrix if self.curvature and self.is_rejected else None)

    @cached_property
    def L(self) -> Array:
        """The loadings: the slopes of the coordinates, and then of the inherited parameters, in the `inputs`."""
        responses = [self.response(self.loose, *pair) for pair in zip(self.inherited.names, self.D.T, strict=True)]
        own = np.column_stack([self.to_targets(self.loose), *responses])
        return np.vstack([own, np.eye(len(responses), own.shape[1], len(self.gaps))])

    @property
    def _spent_dof(self) -> int:
        """Weights that invert an estimated covariance use up the J test's degrees of freedom."""
        is_inverted = self.problem.weighting.scheme.is_efficient and not self.is_diagonal
        return self.j_test.dof if is_inverted and self.j_test and self.j_test.dof < self.covariance_dof else 0

    def _data(self, inflation: float) -> Array:
        """The gaps' covariance, widened for what it does not know of itself."""
        factor, weighting = self._unbiasing, self.problem.weighting
        if self._spent_dof and self.j_test:
            factor *= finite_sample.widening(self.j_test.statistic / factor, self._spent_dof, self.covariance_dof)
        V = self.V if self.reweighting is None or weighting.inverts is None else weighting.inverts
        return self.over_rows(V, factor * inflation)

    def _inputs(self, V: Array) -> Inputs:
        return Inputs.of(V, self.inherited.covariance, self.inherited.worst_case_se, self._with_inherited)

    @cached_property
    def _unstated(self) -> Array:
        """The seeds' deviations in the rows that no `simulation_ratio` speaks for."""
        is_spoken_for = (np.diag(self._data(1.0)) != 0) & (not self.is_measured)
        return np.where(is_spoken_for[:, None], 0.0, self.by_seed)

    @cached_property
    def inputs(self) -> Inputs:
        V = self._data(1.0 if self.is_measured else self.problem.inflation)
        return self._inputs(V + self._unstated @ self._unstated.T if self._unstated.any() else V)

    @cached_property
    def sandwich(self) -> Array:
        """Their joint covariance, shape (n + q, n + q). Of unidentified parameters, only combinations are meant."""
        return self.inputs.sandwich(self.L)

    @cached_property
    def joint(self) -> Array:
        """The same for the estimates, shape (k + q, k + q)."""
        return self.inputs.sandwich(self.H @ self.L)

    def errors_of(self, slopes: Array, deviations: Array | None = None) -> Array:
        """Of quantities with these slopes, shape (c, n + q), and these `deviations` of their own between the seeds.

        A seed moves them both directly and through the estimate, and what cancels between the two is credited.
        """
        plain = delta_method(slopes, self.sandwich)
        if deviations is None:
            return plain
        if self.noise is None:
            return np.hypot(plain, np.linalg.norm(np.nan_to_num(deviations), axis=1))
        loadings = slopes @ self.L
        by_seed = np.linalg.norm(deviations - loadings[:, : len(self.gaps)] @ self.by_seed, axis=1)
        has_hidden_draws = self.measured.is_below(self.problem.inflation - 1)  # which no seed reaches
        rest = self._inputs(self._data(self.problem.inflation if has_hidden_draws else 1.0)).se(loadings)
        return np.where(np.isnan(by_seed) | ~deviations.any(axis=1), plain, np.hypot(rest, by_seed))

    @cached_property
    def pinned(self) -> Mask:
        """The estimates that conditions without noise decide alone. What is left of their errors is rounding."""
        if not (self.holds.any() and self.has_errors and self.n):
            return np.zeros(self.k, bool)
        steps = np.nan_to_num(self.jacobian.steps[: self.n])
        spread = np.sqrt(np.abs(np.diag(self.sandwich)[: self.n]))
        most = np.max(np.divide(spread, steps, out=np.zeros(self.n), where=steps > 0))
        rounding = 1e-8 * most * np.abs(self.H[: self.k, : self.n]) @ steps
        return (np.sqrt(np.abs(np.diag(self.joint)[: self.k])) < rounding) & ~self.unidentified

    @cached_property
    def _blank(self) -> Array:
        """An estimate has no error if it is cornered by limits, unmeasured or unidentified."""
        H = self.H[: self.k]
        moves = carried(H[:, : self.n], self.loose.directions.seen).any(axis=1) | H[:, self.n :].any(axis=1)
        unknown = ~moves | self.pinned | self.unidentified | (not self.has_errors)
        return np.append(np.where(unknown, np.nan, 0.0), np.zeros(len(self.inherited.names)))

    @property
    def se(self) -> Array:
        """Of the estimates, and then of the inherited parameters."""
        return np.sqrt(np.maximum(np.diag(self.joint), 0)) + self._blank

    @property
    def uncorrected_se(self) -> Array:
        """The textbook's, which other programs report: for a true model, a known covariance and the stated noise."""
        return self.amended(curvature=None, reweighting=None, covariance_dof=inf, noise=None).se

    @property
    def worst_case_se(self) -> Array:
        return self.inputs.worst_case_se(self.H @ self.L) + self._blank

    @cached_property
    def dof(self) -> Array:
        """Of each estimate's variance. Infinite unless it rests on an estimated covariance or on a few seeds."""
        L = (self.H @ self.L)[: self.k, : len(self.gaps)]
        parts = [(np.sum((L @ self._unstated) ** 2, axis=1), self.noise.dof if self.noise else inf)]
        if self.covariance_dof < inf:
            own = np.nan_to_num(self._data(1.0 if self.is_measured else self.problem.inflation) - self._data(0.0))
            parts.append((delta_method(L, own) ** 2, self.covariance_dof - self._spent_dof))
        return finite_sample.pooled_dof(np.nan_to_num(np.diag(self.joint)[: self.k]), *parts)

    @property
    def half_widths(self) -> Array:
        """Of the estimates' Wald intervals, before they are cut at the bounds."""
        return finite_sample.critical_values(self.problem.inference.level, self.dof) * self.se[: self.k]

    @property
    def wald_intervals(self) -> Array:
        """Shape (k, 2), within the bounds."""
        bounds = np.reshape([(entry.lower, entry.upper) for entry in self.problem.parameters.free.values()], (-1, 2))
        ends = self.estimates[:, None] + self.half_widths[:, None] * [-1, 1]
        return np.clip(ends, bounds[:, :1], bounds[:, 1:])

    @cached_property
    def slope_doubt(self) -> Array:
        """Roughly the relative error that the slopes' own errors put into each coordinate's standard error."""
        linear, counted = self.loose, self.loose.counted
        L = linear.sensitivity * linear.holds * np.nan_to_num(self.inputs.largest_se[: len(counted)])
        T = linear.factors[0]
        shape = T @ T.T + L @ L.T
        errors = np.where(linear.unmeasured, 0.0, linear.jacobian.errors[counted])
        spread = np.sqrt(np.sum(linear.sensitivity[:, counted] ** 2 @ errors**2 * shape**2, axis=1))
        is_judged = ~(linear.held | linear.unidentified) & (np.diag(shape) > 0)
        return np.divide(spread, np.diag(shape), out=np.zeros(self.n), where=is_judged)

    def unless_for_want(self, errors: Array, slopes: Jacobian) -> Array:
        """NaN in place of an error of 0, if that may be only because an estimate on a bound has none to pass on."""
        is_stuck = np.isin(self.names, list(self.on_bound)) & np.isnan(self.se[: self.k]) & ~self.pinned
        may_move = (slopes.slopes != 0).any(axis=1) | slopes.errors.any(axis=1)
        return np.where((errors == 0) & may_move & is_stuck.any(), np.nan, errors)

    @cached_property
    def _moment_blank(self) -> Array:
        blank = undetermined(self.jacobian, self.moments, np.nan_to_num(self.sandwich), self.blind)
        blank[np.flatnonzero(self.objective.needed)] = 0.0  # these are what defines the estimate
        return blank + (0.0 if self.has_errors else np.nan)

    @cached_property
    def moment_se(self) -> Array:
        """Of every moment of the model, from the estimates' errors; and for an untargeted one, from the seed too."""
        se = self.errors_of(self.slopes)
        if self.holds.any():  # one that a condition pins down has no error but rounding
            se[se < 1e-6 * np.abs(self.slopes) @ np.sqrt(np.abs(np.diag(self.sandwich)))] = 0.0
        others = ~np.pad(self.objective.needed, (0, len(se) - len(self.objective.moments)))
        if self.noise is not None:
            se[others] = self.errors_of(self.slopes[others], self.noise.deviations[others])
        return np.where(others, self.unless_for_want(se, self.jacobian), se) + self._moment_blank

    @property
    def misfit_errors(self) -> tuple[Array, Array]:
        """The ordinary and the worst-case standard error of model - target, whose slopes are GΛ - I."""
        L = self.slopes[: self.m] @ self.L - np.eye(self.m, self.L.shape[1])
        errors = np.array([self.inputs.se(L), self.inputs.worst_case_se(L)]) + self._moment_blank[: self.m]
        # A target that is matched by construction has no error but rounding.
        errors[(errors < 1e-9 * self.inputs.largest_se[: self.m]) | (self.objective.exact & (errors > 0))] = 0.0
        return errors[0], errors[1]


def square_root(covariance: Array) -> Array:
    """F with FF' = covariance, for a matrix of our own making."""
    return spectrum(covariance, exact=True).root if covariance.any() else covariance[:, :0]
