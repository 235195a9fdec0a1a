"""Parameters that a model gets together under one name: as an array, or as a dict."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np

from estimation import result_types as types
from estimation.arrays import symmetric
from estimation.errors import Infeasible
from estimation.model.flatten import Keys, name_of

Rule = Literal["increasing", "decreasing", "simplex", "covariance"]

SUM_ROUNDING = 1e-9  # shares that were typed to ten digits still sum to one


@dataclass(frozen=True)
class Block:
    name: str
    shape: tuple[int, ...]
    keys: tuple[str, ...] = ()  # of a named vector
    rule: Rule | None = None

    @cached_property
    def positions(self) -> list[tuple[int, ...]]:
        """Of its entries in the array. A covariance has no entries below its diagonal, which mirror those above."""
        every = product(*map(range, self.shape))
        return [at for at in every if self.rule != "covariance" or at[0] <= at[1]]

    @cached_property
    def entries(self) -> tuple[str, ...]:
        """Their names everywhere but in the model: `age[0]`, `wage[low]`, `shock[0,1]`."""
        inner: list[Keys] = [(key,) for key in self.keys] or [tuple(map(str, at)) for at in self.positions]
        return tuple(name_of((self.name, *keys)) for keys in inner)

    def array(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        return (
            symmetric(values, self.shape[0])
            if self.rule == "covariance"
            else np.array(values, float).reshape(self.shape)
        )

    def breach(self, values: Sequence[float] | np.ndarray) -> str:
        """How these values of its entries break its rule, as the end of a sentence. Empty if they keep to it."""
        array = self.array(values)
        match self.rule:
            case "increasing" | "decreasing" if not (
                np.diff(array) * (1 if self.rule == "increasing" else -1) > 0
            ).all():
                return f"is not strictly {self.rule}"
            case "simplex" if not (array >= 0).all():
                return "has a share below 0"
            case "simplex" if not abs(array.sum() - 1) <= SUM_ROUNDING:
                return f"sums to {array.sum():.12g}, and not to 1"
            case "covariance" if not _is_positive_definite(array):
                return "is not positive definite"
        return ""

    def described(self) -> types.Block:
        """As JSON, which `from_description` reads."""
        return {"shape": list(self.shape), "names": list(self.keys), "rule": self.rule}

    @classmethod
    def from_description(cls, name: str, described: types.Block) -> "Block":
        return cls(name, tuple(described["shape"]), tuple(described["names"]), described["rule"])


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def gathered(values: dict[str, float], blocks: Sequence[Block]) -> dict[str, Any]:
    """What a model is given. Every call passes through here, so no model sees values that break a block's rule."""
    if not blocks:
        return values
    owners = {entry: block for block in blocks for entry in block.entries}
    params: dict[str, Any] = {}
    for name, value in values.items():
        if (block := owners.get(name)) is None:
            params[name] = value
        elif block.name not in params:
            own = [values[entry] for entry in block.entries]
            if breach := block.breach(own):
                raise Infeasible(f"'{block.name}' {breach}, so the model was not called.")
            params[block.name] = dict(zip(block.keys, own, strict=True)) if block.keys else block.array(own)
    return params
