"""The spec's `inference:` block."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from estimation.spec.values import listed

FEWEST_DRAWS = 10
FEWEST_SEEDS = 2


class InferenceSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    enabled: bool = Field(True, description="Whether to compute slopes, errors, tests and sensitivity.")
    level: float = Field(0.95, gt=0, lt=1, description="The coverage of confidence intervals.")
    sets: Literal["auto"] | bool = Field(
        "auto", description="Confidence sets from the loss: where a check finds the usual interval wanting, or always."
    )
    seeds: int = Field(8, ge=0, le=10_000, description="Other seeds that measure the simulation's noise; 0 for none.")
    tests: dict[str, Annotated[list[str], BeforeValidator(listed)]] = Field(
        {}, description="By name: equalities to test together, such as a == b."
    )
    fixed_parameters: bool = Field(
        True, description="Whether to measure sensitivity to the fixed parameters, at two evaluations each."
    )
    profiles: bool | tuple[str, ...] = Field(
        False, description="Profile the loss along every free parameter (true), or along those listed."
    )
    bootstrap: int = Field(0, ge=0, description="How many re-estimations, with targets drawn around the data's.")
    monte_carlo: int = Field(0, ge=0, description="How many re-estimations, with targets drawn around the fit.")
    first_step: Any = Field(
        None, description="The first step's weighting under two_step and iterated: a name, or a matrix."
    )

    @field_validator("seeds", mode="before")
    @classmethod
    def _enough_seeds(cls, seeds: Any) -> Any:
        if isinstance(seeds, list | tuple) or seeds is True or seeds == 1:
            raise ValueError(f"give the number of other seeds, at least {FEWEST_SEEDS}, or 0 for none; 8 is usual")
        return seeds

    @field_validator("sets", mode="before")
    @classmethod
    def _three_choices(cls, sets: Any) -> Any:
        if sets not in ("auto", "on", "off", "true", "false", True, False):
            raise ValueError("write auto, true or false")
        return sets

    @field_validator("bootstrap", "monte_carlo")
    @classmethod
    def _enough_draws(cls, draws: int) -> int:
        if 0 < draws < FEWEST_DRAWS:
            raise ValueError(f"give the number of draws, at least {FEWEST_DRAWS}; 200 is usual")
        return draws
