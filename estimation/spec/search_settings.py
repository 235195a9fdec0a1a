"""The spec's `search:` block."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

DEFAULT_WIDTH = 16
SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_PART = r"(\d+\.?\d*|\.\d+) *(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?) *"


def _seconds(value: Any) -> Any:
    if not isinstance(value, bool | str):
        return value.total_seconds() if hasattr(value, "total_seconds") else value
    text = str(value).strip().lower()
    if re.fullmatch(r"\d+\.?\d*", text):
        return float(text)
    if len(text) > 100 or not re.fullmatch(f"(?:{_PART})+", text):
        raise ValueError(f"{value!r} is not a length of time. Give seconds, or add s, m, h or d, as in 90m or 1h30m")
    return sum(float(count) * SECONDS_IN[unit[0]] for count, unit in re.findall(_PART, text))


Duration = Annotated[
    float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_seconds, json_schema_input_type=float | str)
]


class SearchSettings(BaseModel):
    """How the minimum is looked for. All of it is part of the problem: none depends on the number of workers."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    method: Literal["auto", "least_squares", "nelder_mead", "optuna"] = Field(
        "auto", description="auto samples the box, then runs local searches until no new minimum is likely."
    )
    max_evaluations: int | None = Field(None, ge=1, description="Cap on the search's model evaluations.")
    max_time: Duration | None = Field(
        None, description="The run ends within this time, inference included: seconds, or with s, m, h or d."
    )
    width: int | None = Field(None, ge=1, description="How many points may be proposed at once. Default 16.")
    starts: int | None = Field(None, ge=1, description="Local searches to run. Default: auto decides, others run 1.")
    local: Literal["least_squares", "nelder_mead", "cmaes", "none"] | None = Field(
        None, description="The local stage. Default: least_squares after auto and optuna, none after the others."
    )
    sampler: Literal["tpe", "cmaes", "sobol"] = Field("tpe", description="The sampler of method optuna.")
    sampler_settings: dict[str, Any] = Field({}, description="Keywords for the sampler, as Optuna names them.")
    trials: int | None = Field(None, ge=1, description="Optuna's trials before the local stage.")
    coarse: dict[str, Any] = Field(
        {}, description="Options for a cheaper version of the model, which searches the box."
    )

    @model_validator(mode="after")
    def _every_key_has_an_effect(self) -> Self:
        if self.method != "optuna" and (self.sampler != "tpe" or self.sampler_settings or self.trials):
            raise ValueError(
                f"sampler, sampler_settings and trials belong to method optuna, but the method is {self.method}. "
                "Set method to optuna, or remove them."
            )
        if self.local == "none" and self.method == "auto":
            raise ValueError("auto needs a local stage. For sampling alone, use method optuna with sampler sobol.")
        if self.local == "none" and self.method == "optuna" and self.starts:
            raise ValueError("starts counts local searches, but local is none. Remove one of the two.")
        return self

    @property
    def batch_size(self) -> int:
        """The width in force."""
        return self.width or DEFAULT_WIDTH

    def budget(self, n: int) -> int:
        """The cap in force for n free parameters. The default is a safeguard: most searches end far short of it."""
        return self.max_evaluations or max(5000 * (n + 1), 100 * self.batch_size) + (self.trials or 0)
