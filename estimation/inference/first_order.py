"""The estimate and the slopes there: how it answers to its targets and its fixed parameters. No error enters here."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from estimation.arrays import Array
from estimation.inference.jacobian import Jacobian
from estimation.inference.linearisation import Linearisation, carried
from estimation.problem.objective import Mask, Objective, Pushed, Stack
from estimation.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Inheritance:
    """The q fixed parameters whose errors are known: an earlier stage's estimates, and those given with an `se`."""

    names: tuple[str, ...]
    covariance: Array
    worst_case_se: Array
    with_targets: Array | None = None  # (m, q): their covariance with this stage's targets, if the spec gives it


class Curvature(NamedTuple):
    """Second derivatives of w'g, where w is the `pull` at the estimate and is held fixed."""

    matrix: Array  # (n, n)
    across: Mapping[str, Array] = {}  # in the coordinates and one fixed parameter


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """The linear algebra is in the n coordinates and the q inherited parameters. Results are in the k estimates."""

    problem: Problem
    values: Array  # of all the parameters
    moment_names: tuple[str, ...]  # the objective's, which begin with the m targets, and then the model's others
    moments: Array
    jacobian: Jacobian  # of all those moments, in the coordinates and then the inherited parameters
    inherited: Inheritance
    noise_radius: float
    holds: Mask  # the objective's rows that the estimate keeps at zero
    curvature: Curvature | None = field(default=None, kw_only=True)
    # (n, rows): how each target moves the slope of half the loss through weights that an earlier estimate gave.
    reweighting: Array | None = field(default=None, kw_only=True)

    def amended(self, **measured: Any) -> Self:
        """With more that was measured at the same estimate. What follows from the slopes alone is kept."""
        other = replace(self, **measured)
        vars(other).update({key: vars(self)[key] for key in ("flat", "H", "D", "_pushed") if key in vars(self)})
        return other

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
    def flat(self) -> Linearisation:
        """Without the curvature, as if the model fitted."""
        problem, objective = self.problem, self.objective
        own = self.jacobian.part(slice(len(objective.moments)), slice(self.n))
        slopes = objective.slopes(problem.parameters.slopes(self.x), own.slopes)
        own = replace(own, slopes=slopes, errors=objective.slope_errors(own.errors))
        return Linearisation.at(problem.space, self.x, self.gaps, own, objective.weights, self.noise_radius, self.holds)

    @cached_property
    def linear(self) -> Linearisation:
        return self.flat.with_curvature(None if self.curvature is None else self.curvature.matrix)

    def to_targets(self, linear: Linearisation) -> Array:
        """d x / d target, shape (n, rows). With the curvature, weights that follow the targets' values count too."""
        moves, weighting = linear.sensitivity, self.problem.weighting
        if linear.curvature is not None and weighting.scheme.by_values:
            used = np.flatnonzero(weighting.used)
            moves = moves.copy()
            moves[:, used] *= 1 + 2 * self.gaps[used] / self.problem.targets.values[used]
        return linear.bent(moves, self.reweighting)

    def _gap_slopes(self, pushed: Pushed, slopes: Array) -> Array:
        """Of the gaps in one fixed parameter, from those of the objective's moments."""
        return self.objective.slopes(0 * pushed.values[:, None], slopes[:, None])[:, 0] + pushed.gaps

    @cached_property
    def D(self) -> Array:
        """The slopes of the gaps in the inherited parameters, shape (rows, q). Zero if not measured."""
        columns = self.slopes[: len(self.objective.moments), self.n :].T
        D = [self._gap_slopes(*pair) for pair in zip(self._pushed, columns, strict=True)]
        return np.reshape(D, (len(D), len(self.gaps))).T

    def response(self, linear: Linearisation, name: str, slopes: Array, forced: Array | float = 0.0) -> Array:
        """-ΛD: d x / d fixed parameter, from the gaps' slopes D in it (Jørgensen, 2023).

        The curvature counts only if it was measured across that parameter too, as the two parts often cancel.
        """
        move: Array = forced - linear.sensitivity[:, linear.counted] @ slopes[linear.counted]
        across = None if self.curvature is None or linear.curvature is None else self.curvature.across.get(name)
        return move if across is None else linear.bent(move, across)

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
        move = self.response(self.linear, name, self._gap_slopes(pushed, slopes) + self.linear.G @ forced, forced)
        return self.in_estimates(move) + pushed.values[self.problem.parameters.is_free]

    def in_estimates(self, moves: Array) -> Array:
        """Moves of the coordinates, shape (n, ...), as moves of the estimates."""
        H = self.H[: self.k, : self.n]
        moved: Array = H @ np.nan_to_num(moves)
        return np.where((H != 0) @ np.isnan(moves), np.nan, moved)

    @cached_property
    def blind(self) -> Array:
        """The unidentified directions, shape (n + q, d)."""
        return np.pad(self.flat.directions.blind, ((0, len(self.inherited.names)), (0, 0)))

    @cached_property
    def unidentified(self) -> Mask:
        return np.asarray(carried(self.H[: self.k], self.blind).any(axis=1))

    @cached_property
    def on_bound(self) -> dict[str, Literal["lower", "upper"]]:
        linear, names, n = self.flat, self.problem.space.names, self.n
        found: dict[str, Literal["lower", "upper"]] = {
            names[j]: "lower" if linear.binding[j] else "upper" for j in np.flatnonzero(linear.on_bound).tolist()
        }
        rows = zip(self.problem.parameters.kept.bounds, linear.binding[2 * n :], strict=True)
        found |= dict(bound for bound, binds in rows if binds and bound is not None)
        return {name: found[name] for name in self.names if name in found}

    @cached_property
    def slopes(self) -> Array:
        return np.where(np.isnan(self.jacobian.steps), 0.0, self.jacobian.slopes)

    @property
    def loss_shares(self) -> Array:
        """e_k (We)_k / e'We. They sum to one, and can be negative if W is not diagonal."""
        weighting, misfit = self.problem.weighting, self.gaps[: self.m]
        parts = np.where(weighting.used, misfit, 0.0) * weighting.pull_back(weighting.residuals(misfit))
        return parts / parts.sum() if parts.sum() > 0 else np.full(self.m, np.nan)
