"""An estimation problem, checked and ready to run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.model.blocks import Block
from estimation.model.evaluation import Limits, Point, Setup
from estimation.model.fingerprint import digest
from estimation.model.outputs import OUTPUTS
from estimation.model.source import ModelSource
from estimation.problem.joint_covariance import Joint
from estimation.problem.objective import Clearing, Objective, Penalty
from estimation.problem.parameters import Parameters
from estimation.problem.scenario import Scenario
from estimation.problem.space import Focus, Space
from estimation.problem.targets import NO_TARGETS, Targets
from estimation.problem.weighting import NO_WEIGHTING, Weighting, build_weighting, standard_errors
from estimation.result_types import Record
from estimation.spec.document import Document
from estimation.spec.inference_settings import InferenceSettings
from estimation.spec.keys import EvaluationSettings, Spec, SweepSettings
from estimation.spec.search_settings import SearchSettings


@dataclass(frozen=True)
class FinishedStage:
    """An earlier stage that is loaded from its run directory and not estimated again."""

    name: str
    result: Record  # its result.json

    @property
    def passes_on(self) -> dict[str, float]:
        return {**self.result.get("inherited", {}), **self.result["estimates"]}

    @property
    def fixed(self) -> dict[str, float]:
        return self.result.get("fixed", {})

    @property
    def equilibrium(self) -> list[str]:
        """Its prices."""
        return [each["price"] for each in self.result.get("conditions", {}).values() if each["price"]]

    @property
    def blocks(self) -> tuple[Block, ...]:
        """Those that it passes on, in whole or in part."""
        blocks = tuple(Block.from_description(*item) for item in self.result.get("blocks", {}).items())
        return tuple(block for block in blocks if self.passes_on.keys() & set(block.entries))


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
    declared: Spec  # as it was written, with no block written out
    labels: tuple[str, ...] = ()
    parameter_labels: Mapping[str, str] = field(default_factory=dict)
    counterfactuals: Mapping[str, Scenario] = field(default_factory=dict)  # a curve has one for each point
    earlier: "Problem | FinishedStage | None" = None
    inherited: tuple[str, ...] = ()  # fixed parameters that are an earlier stage's estimates; NaN until it has run
    depth: int = 0  # how many stages follow this one
    weighting_function: ModelSource | None = None
    outputs: ModelSource | None = None
    equilibrium: Mapping[str, Clearing] = field(default_factory=dict)  # by price
    needs_rows: str = ""  # why the spec cannot be run unless the model returns `Rows`, if so
    penalty: Penalty | None = None  # the one in force, while a search is drawn to the conditions
    covariance_dof: float | None = None  # None if the spec does not say whether the covariance is an estimate
    joint: Joint | None = None
    takes_seed: bool = True  # False if the model is sure not to see the seed
    is_warm: bool = False  # whether its points get warm starts: see `searched`

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.targets, self.weighting, self.parameters, self.equilibrium, self.inflation, self.penalty)

    @property
    def functions(self) -> dict[str, ModelSource]:
        """The user's functions that give a matrix over the targets, by the spec's key."""
        given = {"covariance": self.covariance_function, "weighting": self.weighting_function}
        return {key: source for key, source in given.items() if source is not None}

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
    def fixed(self) -> dict[str, float]:
        return self.parameters.fixed

    @property
    def blocks(self) -> tuple[Block, ...]:
        """Those that it passes on, in whole or in part."""
        return tuple(block for block in self.parameters.blocks if set(self.passes_on) & set(block.entries))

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
            models |= {stage.role(key): (source, stage.limits) for key, source in stage.functions.items()}
            if stage.outputs is not None:
                models[stage.role(OUTPUTS)] = stage.outputs, stage.limits._replace(warm_start=False)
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
        needed, parameters = frozenset(self.objective.needed_names), self.parameters
        role, blocks = self.role("model"), parameters.blocks
        return tuple(Setup(role, parameters.names, seed, options, needed, blocks, self.is_warm) for seed in seeds)

    @property
    def searched(self) -> "Problem":
        """As a search evaluates it: with warm starts, if the spec asks for them. All else is evaluated from cold."""
        return replace(self, is_warm=True) if self.evaluation.warm_start and not self.is_warm else self

    @cached_property
    def coarse(self) -> "Problem | None":
        """With the options of `search.coarse`, unless they change nothing."""
        options = {**self.options, **self.search.coarse}
        if not (self.search.coarse and self.parameters.free) or digest(options) == digest(dict(self.options)):
            return None
        return replace(self, options=options, search=self.search.model_copy(update={"coarse": {}}))

    @property
    def local(self) -> "Problem":
        """For a run that does not search the box, so that no later step does, or takes it as done."""
        kept = self.search.model_dump(include={"max_evaluations", "width", "max_time"})
        return replace(self, search=SearchSettings(method="least_squares", **kept))

    def setup_of(self, function: str) -> Setup:
        """For a call of one of the `functions`."""
        options = self.functions[function].accepted(self.options)
        return Setup(self.role(function), self.parameters.names, self.seed, options, blocks=self.parameters.blocks)

    def outputs_at(self, values: Array, options: Mapping[str, Any] = {}) -> Point:
        """The call of `outputs` with the first replication's seed. It is not recorded."""
        assert self.outputs is not None
        options, parameters = self.outputs.accepted({**self.options, **options}), self.parameters
        setup = Setup(self.role(OUTPUTS), parameters.names, self.seed, options, blocks=parameters.blocks)
        return Point(setup, tuple(values.tolist()), repeat=-1)

    def retargeted(self, **changes: Any) -> "Problem":
        """This problem with other targets, covariance or choice of weighting, and the weighting that they imply."""
        problem = replace(self, **changes)
        weighting = build_weighting(problem.weighting_choice, problem.targets, problem.covariance, problem.first_step)
        return replace(problem, weighting=weighting)

    def focused(self, focus: Mapping[str, Focus]) -> "Problem":
        """The same problem, with its parameters laid out in the unit cube as a search found them best resolved."""
        is_same = focus == self.parameters.focus
        return self if is_same else replace(self, parameters=replace(self.parameters, focus=focus))

    @property
    def residual_sizes(self) -> Array:
        return self.objective.sizes(standard_errors(self.targets, self.covariance))

    def solving(self, scenario: Scenario, values: Array) -> "Problem":
        """The problem of finding what a counterfactual solves for, at these values of the other parameters."""
        return replace(
            self,
            parameters=scenario.freed(self.parameters, values),
            equilibrium=scenario.equilibrium,
            options={**self.options, **scenario.options},
            targets=NO_TARGETS,
            covariance=None,
            weighting=NO_WEIGHTING,
            needs_rows="",
            search=SearchSettings(width=self.search.width),
        )

    def penalised(self, penalty: Penalty | None) -> "Problem":
        return self if penalty is self.penalty else replace(self, penalty=penalty)

    def shares_moments_with(self, other: "Problem") -> bool:
        """Whether the same free parameters give the same moments in both problems."""
        return (
            self.model is other.model
            and self.parameters.fixed == other.parameters.fixed
            and [s.key for s in self.setups] == [s.key for s in other.setups]
        )
