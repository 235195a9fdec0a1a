"""The kinds of value that the spec's keys take."""

import re
from numbers import Real
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

NUMBER_SLIPS = {
    r"^\(.*,": "Bounds go in square brackets, as in [0, 1]",
    r"(?i)^[-+]?inf": "Only a bound may be infinite, and it is written .inf or -.inf",
    r"[−–]": "Type its minus sign again, as a plain -",
    r"\d *[/*^]": "A spec does no arithmetic, so write the result",
    r"\d *(%|[a-zA-Z]+)$": "Leave out the unit: times are in seconds, and 5% is 0.05",
    r"\d": "Write it with a decimal point and without quotes",
}


def number(value: Any) -> Any:
    if isinstance(value, bool | str):
        cures = (cure for slip, cure in NUMBER_SLIPS.items() if re.search(slip, str(value)[:100]))
        raise ValueError(f"expected a number, not {value!r}. {next(cures, 'Write it in digits')}")
    return value


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str | Real) else value


Number = Annotated[float, BeforeValidator(number), Field(allow_inf_nan=False)]
Numbers = Annotated[list[Number], BeforeValidator(listed), Field(min_length=1)]
Texts = Annotated[list[str], BeforeValidator(listed)]
Seed = Annotated[int, BeforeValidator(number), Field(ge=0, lt=2**63)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)
