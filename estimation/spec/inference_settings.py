"""The spec's `inference:` block."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

FEWEST_DRAWS = 10


class InferenceSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    enabled: bool = Field(True, description="Whether to compute slopes, errors, tests and sensitivity.")
    level: float = Field(0.95, gt=0, lt=1, description="The coverage of confidence intervals.")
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

    @field_validator("bootstrap", "monte_carlo")
    @classmethod
    def _enough_draws(cls, draws: int) -> int:
        if 0 < draws < FEWEST_DRAWS:
            raise ValueError(f"give the number of draws, at least {FEWEST_DRAWS}; 200 is usual")
        return draws
