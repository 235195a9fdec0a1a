"""An estimation problem, checked and ready to run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.model.evaluation import Limits, Setup
from estimation.model.source import ModelSource
from estimation.problem.parameters import Parameters
from estimation.problem.space import Focus, Space
from estimation.problem.targets import Targets
from estimation.problem.weighting import Weighting, build_weighting, standard_errors
from estimation.result_types import Record
from estimation.spec.document import Document
from estimation.spec.inference_settings import InferenceSettings
from estimation.spec.keys import Counterfactual, EvaluationSettings, SweepSettings
from estimation.spec.search_settings import SearchSettings


@dataclass(frozen=True)
class FinishedStage:
    """An earlier stage that is loaded from its run directory and not estimated again."""

    name: str
    result: Record  # its result.json

    @property
    def passes_on(self) -> dict[str, float]:
        return {**self.result.get("inherited", {}), **self.result["estimates"]}


@dataclass(frozen=True, eq=False)
class Problem:
    """Variants are made with `dataclasses.replace`, or with `retargeted` when the weighting must follow."""

    name: str
    model: ModelSource
    options: Mapping[str, Any]
    parameters: Parameters
    targets: Targets
    covariance: Array | None  # of the targets, as the user gave it; None if unknown or a function
    covariance_function: ModelSource | None
    weighting_choice: str | Array | None  # as in the spec
    first_step: str | Array | None  # the weighting that two_step and iterated begin with
    weighting: Weighting  # the one in force
    simulation_ratio: float | None
    search: SearchSettings
    evaluation: EvaluationSettings
    inference: InferenceSettings
    seed: int
    sweep: SweepSettings
    document: Document  # for the place of a key in a message
    labels: tuple[str, ...] = ()
    parameter_labels: Mapping[str, str] = field(default_factory=dict)
    counterfactuals: Mapping[str, Counterfactual] = field(default_factory=dict)
    earlier: "Problem | FinishedStage | None" = None
    inherited: tuple[str, ...] = ()  # fixed parameters that are an earlier stage's estimates; NaN until it has run
    depth: int = 0  # how many stages follow this one

    @property
    def space(self) -> Space:
        return self.parameters.space

    @property
    def budget(self) -> int:
        """How many points the search may try. Each costs one evaluation for each replication."""
        if self.search.max_evaluations is None:
            return self.search.budget(len(self.parameters.free))
        return self.search.max_evaluations // self.evaluation.replications

    @property
    def inflation(self) -> float:
        """1 + 1/S: the factor by which simulating the moments raises every variance."""
        return 1.0 if self.simulation_ratio is None else 1 + 1 / self.simulation_ratio

    @property
    def stages(self) -> list["Problem"]:
        """This problem and the earlier ones that are estimated with it, earliest first."""
        return [*self.earlier.stages, self] if isinstance(self.earlier, Problem) else [self]

    @property
    def passes_on(self) -> tuple[str, ...]:
        """The parameters that a later stage takes from this one."""
        return (*self.inherited, *self.parameters.free)

    @property
    def models(self) -> dict[str, tuple[ModelSource, Limits]]:
        """Every function that workers may be asked to call, by the name that a `Setup` uses."""
        models = {}
        for stage in self.stages:
            models[stage.role("model")] = stage.model, stage.limits
            if stage.covariance_function is not None:
                models[stage.role("covariance")] = stage.covariance_function, stage.limits
        return models

    @property
    def limits(self) -> Limits:
        return Limits(**self.evaluation.model_dump())

    def role(self, name: str) -> str:
        return "after." * self.depth + name

    @cached_property
    def setups(self) -> tuple[Setup, ...]:
        """One for each replication. The first has the run's seed and the others seeds drawn from it."""
        count = self.evaluation.replications
        drawn = np.random.default_rng(self.seed).choice(2**31 - 1, count - 1, replace=False)
        options = self.model.accepted(self.options)
        seeds = [self.seed, *map(int, drawn)]
        needed = frozenset(
            name for name, is_used in zip(self.targets.names, self.weighting.used, strict=True) if is_used
        )
        return tuple(Setup(self.role("model"), self.parameters.names, seed, options, needed) for seed in seeds)

    def retargeted(self, **changes: Any) -> "Problem":
        """This problem with other targets, covariance or choice of weighting, and the weighting that they imply."""
        problem = replace(self, **changes)
        weighting = build_weighting(problem.weighting_choice, problem.targets, problem.covariance, problem.first_step)
        return replace(problem, weighting=weighting)

    def focused(self, focus: Mapping[str, Focus]) -> "Problem":
        """The same problem, with its parameters laid out in the unit cube as a search found them best resolved."""
        return (
            self if focus == self.parameters.focus else replace(self, parameters=replace(self.parameters, focus=focus))
        )

    @property
    def residual_sizes(self) -> Array:
        """How large each weighted moment is: as its target, or ten standard errors if that is more."""
        errors = standard_errors(self.targets, self.covariance)
        return self.weighting.sizes(np.fmax(np.abs(self.targets.values), 10 * errors))

    def shares_moments_with(self, other: "Problem") -> bool:
        """Whether the same free parameters give the same moments in both problems."""
        return (
            self.model is other.model
            and self.parameters.fixed == other.parameters.fixed
            and [s.key for s in self.setups] == [s.key for s in other.setups]
        )
