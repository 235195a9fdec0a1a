"""A counterfactual, checked and ready to run: what it sets, what it solves for, and what it chooses."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.model.fingerprint import digest
from estimation.problem.objective import Clearing
from estimation.problem.parameters import Free, Parameters


class Goal(NamedTuple):
    moment: str
    sign: int  # 1 to maximise it, and -1 to minimise it
    place: str


class OnCurve(NamedTuple):
    """Which curve a counterfactual is a point of, and the first parameter that changes along it."""

    name: str
    parameter: str
    is_scaled: bool
    at: float  # its value here, or the multiple of the baseline's


@dataclass(frozen=True)
class Scenario:
    """Parameters are named by entry."""

    parameters: dict[str, float] = field(default_factory=dict)
    scales: Mapping[str, float] = field(default_factory=dict)  # multiples of the baseline's values
    options: Mapping[str, Any] = field(default_factory=dict)
    equilibrium: Mapping[str, Clearing] = field(default_factory=dict)  # by price, with the spec's own
    goal: Goal | None = None
    chosen: tuple[str, ...] = ()  # for the goal
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # where they are given here
    curve: OnCurve | None = None

    @property
    def solved(self) -> tuple[str, ...]:
        return (*self.chosen, *self.equilibrium)

    @property
    def moments(self) -> tuple[str, ...]:
        """Those that it cannot be solved without."""
        goal = () if self.goal is None else (self.goal.moment,)
        return (*goal, *(each.moment for each in self.equilibrium.values()))

    def lies_on(self, point: "Scenario") -> bool:
        """Whether it chooses the one parameter that changes along that point's curve, and is otherwise alike."""
        if point.curve is None or point.goal is not None or self.chosen != (point.curve.parameter,):
            return False
        held = {name: value for name, value in point.parameters.items() if name not in self.chosen}
        markets = [{price: each.moment for price, each in own.equilibrium.items()} for own in (self, point)]
        is_alike = held == self.parameters and point.scales == self.scales and markets[0] == markets[1]
        return is_alike and digest(dict(point.options)) == digest(dict(self.options))

    def applied(self, parameters: Parameters, values: Array) -> Array:
        """Rows of the baseline's values, with what it sets and scales."""
        values = values.copy()
        values[..., parameters.columns(list(self.parameters))] = list(self.parameters.values())
        values[..., parameters.columns(list(self.scales))] *= list(self.scales.values())
        return values

    def freed(self, parameters: Parameters, values: Array) -> Parameters:
        """What it solves for is free, and all else is held at `values`. InputError if that leaves one no freedom."""
        free = {}
        for name, value in zip(self.solved, values[parameters.columns(self.solved)].tolist(), strict=True):
            if name in parameters.free and name not in self.ranges:
                free[name] = parameters.free[name]
                continue
            lower, upper = self.ranges.get(name, (-np.inf, np.inf))
            is_open = not (isfinite(lower) and isfinite(upper))
            start = min(max(value, lower), upper)
            free[name] = Free(lower, upper, start if is_open or start == value else None)
        freed = parameters.freeing_only(free, values)
        for name, follows in freed.kept.dependents.items():
            if not follows.slopes:
                raise InputError(
                    f"An equality or a block's rule ties '{name}' to parameters that stay as they are, so it cannot "
                    "move. Let those move too, or make it a parameter of its own and compute the rest in the model."
                )
        return freed
