"""From a point's parameters and moments to the residuals that a search sees, and to the conditions that must hold.

A point has one *gap* in each row: first model - target for every target, then value - mean for every prior, and then
the excess of every other condition. The loss is a weighted sum of squared gaps. A condition's gap must be zero, or for
an inequality at most zero, and takes no part in the loss.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from estimation.arrays import Array
from estimation.problem.constraints import Written
from estimation.problem.parameters import Parameters
from estimation.problem.targets import Targets
from estimation.problem.weighting import Weighting

Mask = NDArray[np.bool_]


class Points(Protocol):
    """One evaluated point, or many along a first axis."""

    @property
    def values(self) -> Array: ...
    @property
    def matched(self) -> Array: ...  # the objective's `moments`
    @property
    def matrix(self) -> Array | None: ...  # what a weighting that follows the parameters goes by


class Stack(NamedTuple):
    """Points and nothing else."""

    values: Array
    matched: Array
    matrix: Array | None = None


class Pushed(NamedTuple):
    """What a unit rise in a fixed parameter does while the coordinates and the moments stay as they are."""

    values: Array
    gaps: Array
    slack: Array  # of the space's constraints


class Clearing(NamedTuple):
    """In equilibrium, its price makes this moment zero."""

    moment: str
    place: str


class _Row(NamedTuple):
    """A gap that is no target's: constant + the slopes times the parameters and moments of those names."""

    written: Written
    parameters: Mapping[str, float]
    moments: Mapping[str, float]
    constant: float
    sign: str  # "=", "<=" or "<"; empty for a prior


@dataclass(frozen=True, eq=False)
class Penalty:
    """How a search is drawn to the conditions: each adds a residual of scale * (gap + shift).

    The shift is the condition's Lagrange multiplier over the scale squared. With the right one, the least sum of
    squares meets the condition exactly, at a moderate scale (Hestenes, 1969; Powell, 1969).
    """

    scale: Array
    shift: Array
    binds: Mask  # the others are inequalities, whose residual is zero wherever it would be negative
    typical: Array  # how much each gap changes across the box
    is_alone: bool = False  # the search is for the conditions, whatever the loss

    def residuals(self, gaps: Array) -> Array:
        shifted = self.scale * (gaps + self.shift)
        return np.where(self.binds, shifted, np.maximum(shifted, 0.0))


@dataclass(frozen=True, eq=False)
class Objective:
    targets: Targets
    weighting: Weighting  # over the targets
    parameters: Parameters
    equilibrium: Mapping[str, Clearing]  # by price
    inflation: float  # 1 + 1/S. The weights leave it out of the targets' variance, so the priors' weights carry it
    penalty: Penalty | None = None

    @cached_property
    def _others(self) -> list[_Row]:
        parameters, rows = self.parameters, []
        for name, entry in parameters.free.items():
            if entry.prior is not None:
                rows.append(_Row(Written(f"the prior of '{name}'", ""), {name: 1.0}, {}, -entry.prior.mean, ""))
        for moment, place in self.equilibrium.values():
            rows.append(_Row(Written(f"the equilibrium condition '{moment}'", place), {}, {moment: 1.0}, 0.0, "="))
        for written, (excess, sign, _) in parameters.kept.conditions:
            slopes = {name: float(slope) for name, slope in excess.slopes.items()}
            moments = {name: slopes.pop(name) for name in list(slopes) if name not in parameters.free}
            rows.append(_Row(written, slopes, moments, float(excess.constant), sign))
        return rows

    @property
    def m(self) -> int:
        return len(self.targets.names)

    @cached_property
    def moments(self) -> tuple[str, ...]:
        """The targets, and then the other moments that conditions name."""
        return tuple(dict.fromkeys([*self.targets.names, *(name for row in self._others for name in row.moments)]))

    @cached_property
    def exact(self) -> Mask:
        """Which targets must be met exactly."""
        return self.targets.held

    @cached_property
    def targeted(self) -> Mask:
        """Which targets count, in the loss or as exact."""
        return self.weighting.used | self.exact

    @cached_property
    def needed(self) -> Mask:
        """Which of the `moments` a point fails without."""
        return self._by_moment.any(axis=0) | np.pad(self.targeted, (0, len(self.moments) - self.m))

    @property
    def named_by_conditions(self) -> Mask:
        """Which of the `moments` are."""
        return self._by_moment.any(axis=0) | np.pad(self.exact, (0, len(self.moments) - self.m))

    @property
    def origin(self) -> Stack:
        """The point at which every parameter and moment is zero."""
        return Stack(np.zeros(len(self.parameters.names)), np.zeros(len(self.moments)))

    @property
    def targeted_names(self) -> list[str]:
        return [name for name, counts in zip(self.targets.names, self.targeted, strict=True) if counts]

    @cached_property
    def needed_names(self) -> dict[str, str]:
        """Each with the place of the target or the condition that names it."""
        places = {name: row.written.place for row in self._others for name in row.moments}
        own = zip(self.targets.names, self.targets.places, self.targeted, strict=True)
        return places | {name: place for name, place, counts in own if counts}

    def lines_up_as(self, other: "Objective") -> bool:
        """Whether a trial has the same matched moments, matrix and status under both."""
        is_alike = self.weighting.kind == other.weighting.kind or not self.weighting.is_continuous
        return is_alike and self.moments == other.moments and np.array_equal(self.needed, other.needed)

    def _rows(self, *signs: str) -> Mask:
        return np.array([False] * self.m + [row.sign in signs for row in self._others], bool)

    @cached_property
    def priors(self) -> Mask:
        return self._rows("")

    @cached_property
    def prior_sd(self) -> Array:
        return np.array([entry.prior.sd for entry in self.parameters.free.values() if entry.prior is not None])

    @cached_property
    def equalities(self) -> Mask:
        return self._rows("=") | np.pad(self.exact, (0, len(self._others)))

    @cached_property
    def conditions(self) -> Mask:
        return self.equalities | self._rows("<", "<=")

    @cached_property
    def written(self) -> list[Written]:
        """What each row is, for a message."""
        targets = zip(self.targets.names, self.targets.places, self.exact, strict=True)
        own = [Written(f"the {'exact ' * bool(is_exact)}target '{name}'", place) for name, place, is_exact in targets]
        return [*own, *(row.written for row in self._others)]

    @cached_property
    def _by_moment(self) -> Array:
        slopes = [[row.moments.get(name, 0.0) for name in self.moments] for row in self._others]
        return np.reshape(slopes, (len(self._others), len(self.moments)))

    @cached_property
    def _by_parameter(self) -> Array:
        slopes = [[row.parameters.get(name, 0.0) for name in self.parameters.names] for row in self._others]
        return np.reshape(slopes, (len(self._others), len(self.parameters.names)))

    def gaps(self, points: Points) -> Array:
        """Shape (..., rows)."""
        misfit = points.matched[..., : self.m] - self.targets.values
        if not self._others:
            return misfit
        others = self._linear(points.values, points.matched) + [row.constant for row in self._others]
        return np.concatenate([misfit, others], axis=-1)

    def _linear(self, values: Array, matched: Array) -> Array:
        """Summed by row, and over what each names alone: another moment may be NaN."""
        pairs = (self._by_parameter, values), (self._by_moment, matched)
        first, second = (np.where(slopes != 0, slopes * at[..., None, :], 0.0).sum(axis=-1) for slopes, at in pairs)
        return first + second

    def slopes(self, of_values: Array, of_moments: Array) -> Array:
        """The gaps' slopes, shape (rows, n), from those of the parameters' values and of the `moments`."""
        return np.vstack([of_moments[: self.m], self._linear(of_values.T, of_moments.T).T])

    def pushed(self, name: str, x: Array, matched: Array) -> Pushed:
        """Constraints that name a fixed parameter, or are multiplied by it, move with it."""
        parameters, value = self.parameters, self.parameters.fixed[name]
        step, sides = 1e-6 * (abs(value) or 1.0), []
        for change in (step, -step):
            moved = parameters.moved({name: value + change})
            values = moved.values(x)
            sides.append((values, replace(self, parameters=moved).gaps(Stack(values, matched)), moved.space.slack(x)))
        sizes = len(parameters.names), len(self.conditions), len(parameters.space.slack(x))
        # A constraint whose every coefficient is 0 at this value has no row, and does not bind.
        slopes = ((a - b) / (2 * step) if len(a) == n else np.zeros(n) for a, b, n in zip(*sides, sizes, strict=True))
        return Pushed(*map(np.nan_to_num, slopes))

    def slope_errors(self, of_moments: Array) -> Array:
        """Likewise for the errors of the moments' slopes."""
        spread = np.where(self._by_moment[:, :, None] != 0, np.abs(self._by_moment)[:, :, None] * of_moments, 0.0)
        return np.vstack([of_moments[: self.m], spread.sum(axis=1)])

    @cached_property
    def data_weights(self) -> Weighting:
        """The weighting over all rows, with none on the priors."""
        return replace(self.weighting, used=np.pad(self.weighting.used, (0, len(self._others))))

    @cached_property
    def weights(self) -> Weighting:
        """The weighting over all rows."""
        data, own = self.data_weights, self.inflation**0.5 / self.prior_sd
        if not len(own):
            return data
        root = np.append(data.root, own) if data.root.ndim == 1 else linalg.block_diag(data.root, np.diag(own))
        return replace(data, used=data.used | self.priors, root=root)

    def _weighted(self, gaps: Array, matrix: Array | None) -> Array:
        if not self.weighting.is_continuous:
            return self.weights.residuals(gaps)
        priors = gaps[..., self.priors] * self.inflation**0.5 / self.prior_sd
        return np.concatenate([self.weighting.continuous_residuals(gaps[..., : self.m], matrix), priors], axis=-1)

    def residuals(self, points: Points) -> Array:
        """What a search minimises the squares of: the weighted gaps, and then the `penalty`'s. NaN for a failure."""
        with np.errstate(all="ignore"):
            gaps, penalty = self.gaps(points), self.penalty
            r = self._weighted(gaps, points.matrix)
            if penalty is not None:
                r = np.concatenate([r * (not penalty.is_alone), penalty.residuals(gaps[..., self.conditions])], axis=-1)
            is_usable = np.isfinite((r * r).sum(axis=-1) + gaps[..., self.conditions].sum(axis=-1))
            return np.where(is_usable[..., None], r, np.nan)

    def merit(self, points: Points) -> Array:
        """The loss and the penalty together."""
        return (self.residuals(points) ** 2).sum(axis=-1)

    def loss(self, points: Points) -> Array:
        return self.merit(points) if self.penalty is None else replace(self, penalty=None).merit(points)

    def data_loss(self, moments: Array) -> Array:
        """Of the targeted moments alone, under the weighting in force."""
        with np.errstate(all="ignore"):
            return (self.weighting.residuals(moments - self.targets.values) ** 2).sum(axis=-1)

    def sizes(self, errors: Array) -> Array:
        """How large each residual's moment is: its target, or ten standard `errors` if that is more. 0 if unknown."""
        own = np.fmax(np.abs(self.targets.values), 10 * errors)
        sizes = np.concatenate([own, 10 * self.prior_sd, np.zeros(len(self._others) - len(self.prior_sd))])
        weighted = np.zeros(self.weights.used.sum()) if self.weighting.is_continuous else self.weights.sizes(sizes)
        if self.penalty is None:
            return weighted
        return np.append(weighted * (not self.penalty.is_alone), self.penalty.scale * sizes[self.conditions])

    def misses(self, gaps: Array, rows: Sequence[int]) -> str:
        """By how much these conditions fail, as part of a sentence."""
        return "; ".join(f"{self.written[i].text} is off by {gaps[i]:.3g}" for i in rows[:5])
