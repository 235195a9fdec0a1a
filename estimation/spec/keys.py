"""The spec's keys and their types. What needs files or the model is checked in `build`."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from estimation.errors import suggestion
from estimation.spec.inference_settings import InferenceSettings
from estimation.spec.parameter import Parameter
from estimation.spec.policy import Policy
from estimation.spec.search_settings import SearchSettings
from estimation.spec.values import Number, Numbers, Section, Seed, Texts, listed, number
from estimation.tables.target_rows import COLUMNS, OPTIONAL_COLUMNS


class MatrixFile(Section):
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


class EvaluationSettings(Section):
    timeout: Annotated[Number, Field(gt=0)] | None = Field(None, description="Seconds; compiling is not counted.")
    cpus: int = Field(1, ge=1, description="Threads for one evaluation.")
    gpus: int = Field(0, ge=0, description="GPUs that each worker has to itself.")
    replications: int = Field(1, ge=1, le=100_000, description="Seeds to average each point's moments over.")
    warm_start: bool = Field(False, description="In searches, give the model's `state` what a nearby point left there.")


class Counterfactual(Section):
    parameters: dict[str, Number] = Field({}, description="Other values for parameters of the spec.")
    options: dict[str, Any] = Field({}, description="Other keywords for the model.")


class Axis(Section):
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


class OptionAxis(Section):
    values: list[Any] = Field(min_length=1, description="The option's values.")

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, given: Any) -> Any:
        return {"values": list(given)} if isinstance(given, list | tuple | range) or hasattr(given, "shape") else given


class Case(Counterfactual):
    """One cell of a sweep that changes several things together."""

    parameters: dict[str, Number] = Field({}, description="Values at which to hold parameters.")
    targets: dict[str, Number] = Field({}, description="Other values for targets.")


class SweepSettings(Section):
    targets: dict[str, Axis] = Field({}, description="By target, or family such as wealth[*]: the values to try.")
    parameters: dict[str, Axis] = Field({}, description="By parameter: the values at which to hold it.")
    options: dict[str, OptionAxis] = Field({}, description="By option: the values to try.")
    tables: dict[str, Any] = Field({}, description="By name: other tables of targets.")
    cases: dict[str, Case] = Field({}, description="By name: cells that change several things together.")
    leave_one_out: bool | Literal["families"] = Field(False, description="Drop each target in turn, or each family.")
    weighting: Annotated[list[Any], BeforeValidator(listed)] = Field([], description="Other weightings.")
    seeds: list[Seed] = Field([], description="Other seeds.")
    combine: Literal["one_at_a_time", "grid"] = Field(
        "one_at_a_time", description="Change one thing at a time, or try every combination."
    )
    inference: bool = Field(False, description="Standard errors and the J test in every cell.")
    breakdown: dict[str, Annotated[Texts, Field(min_length=1)]] = Field(
        {},
        description="By counterfactual: the moments whose change the least move of the targets is to reverse.",
    )

    @field_validator("leave_one_out", mode="wrap")
    @classmethod
    def _one_message(cls, given: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            return handler(given)
        except ValueError:
            raise ValueError(f"write true, false or families, and not {given!r:.60}") from None


class Spec(Section):
    name: Annotated[str, Field(min_length=1, max_length=200, coerce_numbers_to_str=True)] | None = Field(
        None, description="Names the run's folder and the MLflow experiment. Default: the file's stem."
    )
    labels: Texts = Field([], description="Sentences about the model's standing, which are printed with every result.")
    model: Any = Field(
        description="my_model.py:moments, a package's folder, package.module:name, or {command: [program, file]}."
    )
    workdir: Any = Field(None, description="The folder in which the model runs. Default: the spec's.")
    data: Annotated[list[Any], BeforeValidator(listed)] = Field(
        [], description="Files and folders that the model reads. They are fingerprinted, and sent to the workers."
    )
    options: dict[str, Any] = Field({}, description="Keywords for the model.")
    parameters: dict[str, Parameter] = Field(
        description="By name: [lower, upper] to estimate it, or one number to hold it fixed. Or a table's file."
    )
    constraints: Texts = Field([], description="Linear in parameters and moments, such as rho < beta or a + b == 1.")
    equilibrium: dict[str, str] = Field(
        {}, description="By free parameter, such as a price: the moment that it makes zero."
    )
    targets: Any = Field(description="A table's file, {file, columns, sheet, variable}, or values by name.")
    covariance: Any = Field(
        None,
        description="Of the targets themselves, so already divided by N: a matrix file, or model.py:function.",
    )
    covariance_dof: Annotated[float, BeforeValidator(number), Field(ge=1)] | None = Field(
        None, description="Of an estimated covariance: its observations, clusters or draws, less one. .inf if known."
    )
    weighting: Any = Field(
        None,
        description="A scheme, a matrix file or model.py:function. Default: diagonal given errors, else relative.",
    )
    simulation_ratio: Annotated[Number, Field(gt=0)] | None = Field(
        None, description="S, the simulated sample over the data's. Variances carry 1 + 1/S. Default: measured."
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
    counterfactuals: dict[str, Policy] = Field({}, description="By name: changes to evaluate at the estimate.")
    outputs: Any = Field(
        None,
        description="model.py:outputs, for tables, arrays and figures at the estimate and in counterfactuals.",
    )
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
