"""One item under the spec's `parameters`: a number, or a block of them."""

from math import isfinite, isnan
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from estimation.limits import MAX_PARAMETERS
from estimation.spec.values import Section, number
from estimation.symbols import symbol


def _numbers(given: Any) -> Any:
    """One finite number, or lists or a mapping of them. Which shape fits is for the parameter to say."""
    given = given.to_dict() if getattr(given, "ndim", 0) == 1 and hasattr(given, "to_dict") else given
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, list | tuple):
        return [_numbers(item) for item in given]
    if isinstance(given, dict):
        return {str(key): _numbers(item) for key, item in given.items()}
    if not isinstance(number(given), Real) or not abs(given) < 1e308:
        raise ValueError(f"expected a finite number, not {given!r:.60}")
    return float(given)


def _not_nan(bound: float) -> float:
    if isnan(bound):
        raise ValueError("a bound cannot be NaN. For an open side, write .inf or -.inf")
    return bound


Values = Annotated[Any, BeforeValidator(lambda given: None if given is None else _numbers(given))]
Bound = Annotated[float, BeforeValidator(number), AfterValidator(_not_nan)]
Text = Annotated[str, Field(coerce_numbers_to_str=True)]


class Prior(Section):
    """A normal prior."""

    mean: Annotated[Any, BeforeValidator(_numbers)] = Field(description="Its mean.")
    sd: Annotated[Any, BeforeValidator(_numbers)] = Field(description="Its standard deviation.")


class Parameter(Section):
    """Free, with `bounds`; or fixed, with `value`. With `size` or `names`, or a list as its value, it is a block."""

    bounds: tuple[Bound, Bound] | None = Field(None, description="[lower, upper]. A side may be .inf, given a start.")
    start: Values = Field(None, description="A first guess.")
    scale: Literal["linear", "log"] = Field("linear", description="log searches evenly over orders of magnitude.")
    value: Values = Field(None, description="Holds the parameter fixed.")
    se: Values = Field(None, description="The standard error of a fixed value, which is carried into all errors.")
    prior: Prior | None = Field(None, description="What is known of a free parameter from elsewhere.")
    size: Annotated[int, BeforeValidator(number), Field(ge=1, le=MAX_PARAMETERS)] | None = Field(
        None, description="The model gets an array of this length."
    )
    names: Annotated[list[Text], Field(min_length=1)] | None = Field(
        None, description="The model gets a dict with these keys."
    )
    order: Literal["increasing", "decreasing"] | None = Field(None, description="The entries are strictly so.")
    simplex: bool = Field(False, description="The entries are not negative, and sum to one.")
    covariance: bool = Field(
        False, description="A positive definite matrix. The bounds are of its standard deviations."
    )
    label: Text | None = Field(None, description="Its name in tables and figures.")
    latex: Annotated[Text, AfterValidator(lambda given: symbol(given).latex)] | None = Field(
        None, description=r"Its symbol, as plain mathematics in single quotes: '\rho_\eta'."
    )
    group: Text | None = Field(None, description="The panel of a table that it stands in.")

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        given = given.tolist() if hasattr(given, "tolist") else given
        if isinstance(given, list | tuple):
            if len(given) != 2:
                raise ValueError("bounds are two numbers, as in [0, 1]. A fixed vector is written {value: [1, 2, 3]}")
            return {"bounds": given}
        if isinstance(given, Real | str):
            return {"value": number(given)}
        if given is None:
            raise ValueError("give bounds, as in [0, 1], or one number to hold it fixed")
        return given

    @property
    def rule(self) -> Literal["increasing", "decreasing", "simplex", "covariance"] | None:
        return "simplex" if self.simplex else "covariance" if self.covariance else self.order

    @property
    def limits(self) -> tuple[float, float] | None:
        """None if it is fixed."""
        return self.bounds or ((0.0, 1.0) if self.simplex and self.value is None else None)

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if bool(self.order) + self.simplex + self.covariance > 1:
            raise ValueError("a block has one rule: order, simplex or covariance. Write the other under `constraints`")
        if self.names and (self.size not in (None, len(self.names)) or self.covariance):
            raise ValueError("give `names` or `size`, and for a covariance `size`")
        if self.names and (len(set(self.names)) < len(self.names) or not all(self.names)):
            raise ValueError("each of its `names` must be a word of its own")
        if self.rule and not (self.size or self.names or isinstance(self.value, list | dict)):
            raise ValueError("say how many entries it has, as in {size: 3}, or give their `names`")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.limits is None:
            if self.value is None or self.start is not None:
                raise ValueError("give it bounds, as in {bounds: [0, 1]}, or write one number to hold it fixed")
            if self.prior is not None:
                raise ValueError("a fixed parameter has no prior. Give it bounds, or give its value an `se`")
            return self
        lower, upper = self.limits
        if self.value is not None:
            raise ValueError("it has both bounds and a fixed value. For a first guess, write `start`")
        if self.se is not None:
            raise ValueError("`se` belongs to a fixed value. For a free parameter, write prior: {mean: ..., sd: ...}")
        if not lower < upper:
            raise ValueError(
                f"the lower bound {lower:g} is not below the upper bound {upper:g}. "
                "Put the lower one first, or write one number to hold the parameter fixed"
            )
        if self.scale == "log" and lower <= 0:
            raise ValueError(f"a log scale needs a lower bound above 0, not {lower:g}")
        if self.covariance and not lower > 1e-150:
            raise ValueError(
                f"the bounds are of its standard deviations, so the lower one must be above 0, not {lower:g}"
            )
        if self.simplex and not 0 <= lower < upper <= 1:
            raise ValueError("the bounds of shares lie within [0, 1]. Narrow them, or leave them out")
        if not (isfinite(lower) and isfinite(upper)) and self.start is None:
            raise ValueError(
                "an infinite bound needs a `start`, which tells the search its size. Give one, or a finite bound"
            )
        return self
