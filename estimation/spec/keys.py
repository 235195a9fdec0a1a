"""The spec's keys and their types. What needs files or the model is checked in `build`."""

import re
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from estimation.spec.inference_settings import InferenceSettings
from estimation.spec.search_settings import SearchSettings

NUMBER_SLIPS = {
    r"^\(.*,": "Bounds go in square brackets, as in [0, 1]",
    r"(?i)^[-+]?inf": "It must be finite: give a generous limit",
    r"[−–]": "Type its minus sign again, as a plain -",
    r"\d *[/*^]": "A spec does no arithmetic, so write the result",
    r"\d *(%|[a-zA-Z]+)$": "Leave out the unit: times are in seconds, and 5% is 0.05",
    r"\d": "Write it with a decimal point and without quotes",
}


def _number(value: Any) -> Any:
    if isinstance(value, bool | str):
        cures = (cure for slip, cure in NUMBER_SLIPS.items() if re.search(slip, str(value)[:100]))
        raise ValueError(f"expected a number, not {value!r}. {next(cures, 'Write it in digits')}")
    return value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | Real) else value


Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Numbers = Annotated[list[Number], BeforeValidator(_listed), Field(min_length=1)]
Texts = Annotated[list[str], BeforeValidator(_listed)]
Seed = Annotated[int, BeforeValidator(_number), Field(ge=0, lt=2**63)]


class Block(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Parameter(Block):
    """Free, with `bounds`; or fixed, with `value`."""

    bounds: tuple[Number, Number] | None = None
    start: Number | None = None
    scale: Literal["linear", "log"] = "linear"
    value: Number | None = None
    label: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        given = given.tolist() if hasattr(given, "tolist") else given
        if isinstance(given, list | tuple):
            if len(given) != 2:
                raise ValueError("bounds are two numbers, as in [0, 1]")
            return {"bounds": given}
        if isinstance(given, Real | str):
            return {"value": _number(given)}
        if given is None:
            raise ValueError("give bounds, as in [0, 1], or one number to hold it fixed")
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bounds is None:
            if self.value is None or self.start is not None:
                raise ValueError("give it bounds, as in {bounds: [0, 1]}, or write one number to hold it fixed")
            return self
        lower, upper = self.bounds
        if self.value is not None:
            raise ValueError("it has both bounds and a fixed value. For a first guess, write `start`")
        if not lower < upper:
            raise ValueError(
                f"the lower bound {lower:g} is not below the upper bound {upper:g}. "
                "Put the lower one first, or write one number to hold the parameter fixed"
            )
        if self.scale == "log" and lower <= 0:
            raise ValueError(f"a log scale needs a lower bound above 0, not {lower:g}")
        if self.start is not None and not lower <= self.start <= upper:
            raise ValueError(f"the start {self.start:g} is outside [{lower:g}, {upper:g}]. Move it or widen the bounds")
        return self


class EvaluationSettings(Block):
    timeout: Annotated[Number, Field(gt=0)] | None = Field(None, description="Seconds; compiling is not counted.")
    cpus: int = Field(1, ge=1, description="Threads for one evaluation.")
    replications: int = Field(1, ge=1, le=100_000, description="Seeds to average each point's moments over.")


class Counterfactual(Block):
    parameters: dict[str, Number] = {}
    options: dict[str, Any] = {}


class Axis(Block):
    """The values that a sweep gives one target or parameter."""

    scale: Numbers | None = None
    values: Numbers | None = None
    se: Numbers | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, given: Any) -> Any:
        return {"values": list(given)} if isinstance(given, list | tuple | range) or hasattr(given, "shape") else given

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.scale or self.values or self.se):
            raise ValueError("give `scale`, `values` or `se`, each a list of numbers")
        return self


class OptionAxis(Block):
    values: list[Any] = Field(min_length=1)

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, given: Any) -> Any:
        return {"values": list(given)} if isinstance(given, list | tuple | range) or hasattr(given, "shape") else given


class Case(Counterfactual):
    """One cell of a sweep that changes several things together."""

    targets: dict[str, Number] = {}


class SweepSettings(Block):
    targets: dict[str, Axis] = {}
    parameters: dict[str, Axis] = {}
    options: dict[str, OptionAxis] = {}
    tables: dict[str, Any] = {}
    cases: dict[str, Case] = {}
    leave_one_out: bool = False
    weighting: Annotated[list[Any], BeforeValidator(_listed)] = []
    seeds: list[Seed] = []
    combine: Literal["one_at_a_time", "grid"] = "one_at_a_time"


class Spec(Block):
    name: Annotated[str, Field(min_length=1, max_length=200, coerce_numbers_to_str=True)] | None = None
    labels: Texts = []
    model: Any
    workdir: Any = None
    data: Annotated[list[Any], BeforeValidator(_listed)] = []
    options: dict[str, Any] = {}
    parameters: dict[str, Parameter]
    constraints: Texts = []
    targets: Any
    covariance: Any = None
    weighting: Any = None
    simulation_ratio: Annotated[Number, Field(gt=0)] | None = None
    search: SearchSettings = SearchSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    inference: InferenceSettings = InferenceSettings()
    seed: Seed = 0
    after: Any = None
    counterfactuals: dict[str, Counterfactual] = {}
    sweep: SweepSettings = SweepSettings()

    @model_validator(mode="before")
    @classmethod
    def _empty_keys_are_absent(cls, given: Any) -> Any:
        return {key: value for key, value in given.items() if value is not None or key not in cls.model_fields}

    @field_validator("inference", mode="before")
    @classmethod
    def _switch(cls, given: Any) -> Any:
        if isinstance(given, bool) or (isinstance(given, str) and given in ("on", "off")):
            return {"enabled": given in (True, "on")}
        return given

    @field_validator("search", mode="before")
    @classmethod
    def _method_alone(cls, given: Any) -> Any:
        return {"method": given} if isinstance(given, str) else given
