"""The spec's keys and their types. What needs files or the model is checked in `build`."""

import re
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from estimation.errors import suggestion
from estimation.spec.inference_settings import InferenceSettings
from estimation.spec.search_settings import SearchSettings
from estimation.tables.target_rows import COLUMNS, OPTIONAL_COLUMNS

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

    bounds: tuple[Number, Number] | None = Field(None, description="[lower, upper].")
    start: Number | None = Field(None, description="A first guess.")
    scale: Literal["linear", "log"] = Field("linear", description="log searches evenly over orders of magnitude.")
    value: Number | None = Field(None, description="Holds the parameter fixed.")
    label: Annotated[str, Field(coerce_numbers_to_str=True)] | None = Field(
        None, description="Its name in tables and figures."
    )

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


class MatrixFile(Block):
    """A file, and where in it the numbers are."""

    file: Any = Field(description="The file's path.")
    sheet: Annotated[str, Field(coerce_numbers_to_str=True)] | None = Field(None, description="A workbook's sheet.")
    variable: str | None = Field(None, description="A variable of a .mat, .npz or JSON file; a.b is a field of a.")


class TargetsFile(MatrixFile):
    """A file of targets, and where in it they are."""

    columns: dict[str, Any] = Field({}, description="For each of our columns, the file's heading or its position.")

    @field_validator("columns")
    @classmethod
    def _ours_to_theirs(cls, columns: dict[str, Any]) -> dict[str, Any]:
        for ours, theirs in columns.items():
            if ours not in COLUMNS:
                turned = f"Ours comes first, as in {{{theirs}: {ours}}}." if theirs in COLUMNS else ""
                raise ValueError(f"'{ours}' is not one of our columns. {turned or suggestion(ours, COLUMNS)}")
            headings = list(theirs) if ours == "moment" and isinstance(theirs, list | tuple) and theirs else [theirs]
            is_left_out = theirs is None and ours in OPTIONAL_COLUMNS
            if not is_left_out and not all(type(each) in (str, int) for each in headings):
                raise ValueError(f"give '{ours}' a heading of the file, or a position counting from 1")
        return {ours: list(theirs) if isinstance(theirs, tuple) else theirs for ours, theirs in columns.items()}


class EvaluationSettings(Block):
    timeout: Annotated[Number, Field(gt=0)] | None = Field(None, description="Seconds; compiling is not counted.")
    cpus: int = Field(1, ge=1, description="Threads for one evaluation.")
    replications: int = Field(1, ge=1, le=100_000, description="Seeds to average each point's moments over.")


class Counterfactual(Block):
    parameters: dict[str, Number] = Field({}, description="Other values for parameters of the spec.")
    options: dict[str, Any] = Field({}, description="Other keywords for the model.")


class Axis(Block):
    """The values that a sweep gives one target or parameter."""

    scale: Numbers | None = Field(None, description="Multiples of the baseline's value.")
    values: Numbers | None = Field(None, description="The values themselves.")
    se: Numbers | None = Field(None, description="Moves, in the target's standard errors.")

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
    values: list[Any] = Field(min_length=1, description="The option's values.")

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, given: Any) -> Any:
        return {"values": list(given)} if isinstance(given, list | tuple | range) or hasattr(given, "shape") else given


class Case(Counterfactual):
    """One cell of a sweep that changes several things together."""

    parameters: dict[str, Number] = Field({}, description="Values at which to hold parameters.")
    targets: dict[str, Number] = Field({}, description="Other values for targets.")


class SweepSettings(Block):
    targets: dict[str, Axis] = Field({}, description="By target: the values to try.")
    parameters: dict[str, Axis] = Field({}, description="By parameter: the values at which to hold it.")
    options: dict[str, OptionAxis] = Field({}, description="By option: the values to try.")
    tables: dict[str, Any] = Field({}, description="By name: other tables of targets.")
    cases: dict[str, Case] = Field({}, description="By name: cells that change several things together.")
    leave_one_out: bool = Field(False, description="Drop each target in turn.")
    weighting: Annotated[list[Any], BeforeValidator(_listed)] = Field([], description="Other weightings.")
    seeds: list[Seed] = Field([], description="Other seeds.")
    combine: Literal["one_at_a_time", "grid"] = Field(
        "one_at_a_time", description="Change one thing at a time, or try every combination."
    )


class Spec(Block):
    name: Annotated[str, Field(min_length=1, max_length=200, coerce_numbers_to_str=True)] | None = Field(
        None, description="Names the run's folder and the MLflow experiment. Default: the file's stem."
    )
    labels: Texts = Field([], description="Sentences about the model's standing, which are printed with every result.")
    model: Any = Field(
        description="my_model.py:moments, a package's folder, package.module:name, or {command: [program, file]}."
    )
    workdir: Any = Field(None, description="The folder in which the model runs. Default: the spec's.")
    data: Annotated[list[Any], BeforeValidator(_listed)] = Field(
        [], description="Files and folders that the model reads. They are fingerprinted, and sent to the workers."
    )
    options: dict[str, Any] = Field({}, description="Keywords for the model.")
    parameters: dict[str, Parameter] = Field(
        description="By name: [lower, upper] to estimate it, or one number to hold it fixed."
    )
    constraints: Texts = Field([], description="Linear inequalities among the parameters, such as rho < beta.")
    targets: Any = Field(description="A table's file, {file, columns, sheet, variable}, or values by name.")
    covariance: Any = Field(
        None,
        description="Of the targets themselves, so already divided by N: a matrix file, or model.py:function.",
    )
    weighting: Any = Field(
        None, description="A scheme or a matrix file. Default: diagonal if standard errors are known, else relative."
    )
    simulation_ratio: Annotated[Number, Field(gt=0)] | None = Field(
        None, description="S, the simulated sample over the data's. Variances carry 1 + 1/S. Omit if exact."
    )
    search: SearchSettings = Field(SearchSettings(), description="How the minimum is looked for.")
    evaluation: EvaluationSettings = Field(EvaluationSettings(), description="Limits on one call of the model.")
    inference: InferenceSettings = Field(
        InferenceSettings(), description="Standard errors, tests, profiles and the bootstrap; or off."
    )
    seed: Seed = Field(0, description="Reaches every evaluation, and seeds the search.")
    after: Any = Field(
        None, description="An earlier stage's spec or finished run. Its estimates become fixed parameters here."
    )
    counterfactuals: dict[str, Counterfactual] = Field({}, description="By name: changes to evaluate at the estimate.")
    sweep: SweepSettings = Field(SweepSettings(), description="What `smm sweep` varies.")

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
