"""One item under the spec's `counterfactuals`, as it is written."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from estimation.spec.parameter import Bound
from estimation.spec.values import Section


def _plain(given: Any) -> Any:
    """Arrays and Series as the lists and mappings that a spec would hold."""
    given = given.to_dict() if getattr(given, "ndim", 0) == 1 and hasattr(given, "to_dict") else given
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, Mapping):
        return {key: _plain(item) for key, item in given.items()}
    return [_plain(item) for item in given] if isinstance(given, list | tuple | range) else given


def _range(given: Any) -> Any:
    given = _plain(given)
    given = given["bounds"] if isinstance(given, dict) and given.keys() == {"bounds"} else given
    if not (isinstance(given, list) and len(given) == 2):
        raise ValueError("give its range as [lower, upper]")
    return given


Range = Annotated[tuple[Bound, Bound], BeforeValidator(_range)]


class Market(Section):
    """What a parameter is solved for."""

    moment: str = Field(description="The moment that it makes zero.")
    bounds: Range | None = Field(None, description="Default: a free parameter's own, or outwards from a fixed value.")

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, given: Any) -> Any:
        return {"moment": given} if isinstance(given, str) else given


class Policy(Section):
    """A counterfactual as it is written."""

    parameters: Annotated[dict[str, Any], BeforeValidator(_plain)] = Field(
        {}, description="By parameter or block: another value, {scale: 1.1}, or {values: [...]} for a curve."
    )
    options: dict[str, Any] = Field({}, description="Other keywords for the model.")
    maximize: str | None = Field(None, description="The moment that the parameters in `over` make greatest.")
    minimize: str | None = Field(None, description="The moment that the parameters in `over` make least.")
    over: dict[str, Range] = Field({}, description="By parameter or block to choose: [lower, upper].")
    equilibrium: dict[str, Market] = Field(
        {}, description="By parameter, free or fixed: the moment that it makes zero here. It adds to the spec's."
    )

    @model_validator(mode="after")
    def _has_a_goal_and_the_means(self) -> Self:
        if self.maximize is not None and self.minimize is not None:
            raise ValueError("give `maximize` or `minimize`, and not both")
        has_goal = self.maximize is not None or self.minimize is not None
        if has_goal and not self.over:
            raise ValueError("say which parameters to choose, as in over: {tax: [0, 0.5]}")
        if self.over and not has_goal:
            raise ValueError("say what `over` is to achieve, as in maximize: welfare")
        return self
