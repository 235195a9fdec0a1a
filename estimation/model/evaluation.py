"""One call of a model: what goes in and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf, isnan
from typing import Any, Literal, NamedTuple

from estimation.arrays import Array
from estimation.model.blocks import Block
from estimation.model.fingerprint import digest

Status = Literal["ok", "infeasible", "error", "timeout", "crashed"]
REFUSAL = "InputError: "  # begins the message of a model that refuses its options or data


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that an evaluation depends on, apart from the parameters' values."""

    model: str  # which of the run's models: see Problem.models
    parameters: tuple[str, ...]  # free and fixed, in the spec's order
    seed: int
    options: Mapping[str, Any] = field(default_factory=dict)
    needed: frozenset[str] = frozenset()  # the moments that count. They tell what is a failure, and change no call
    blocks: tuple[Block, ...] = ()  # the parameters that the model gets together
    is_warm: bool = False  # it may begin from a nearby point's state, so its last digits depend on what came before

    @cached_property
    def key(self) -> str:
        parts = [self.model, list(self.parameters), self.seed, dict(self.options)]
        parts += [self.layout] if self.blocks else []
        return digest([*parts, "warm"] if self.is_warm else parts)[:16]

    @cached_property
    def cold(self) -> "Setup":
        return replace(self, is_warm=False) if self.is_warm else self

    @property
    def layout(self) -> dict[str, Any]:
        return {block.name: block.described() for block in self.blocks}


class Point(NamedTuple):
    setup: Setup
    values: tuple[float, ...]
    repeat: int = 0  # not 0 to have a point evaluated again, as a check

    @property
    def is_recorded(self) -> bool:
        """A check that only timing or resuming calls for has a `repeat` below 0, and leaves no trace."""
        return self.repeat >= 0

    @property
    def key(self) -> "Key":
        return self.setup.key, self.values, self.repeat


Key = tuple[str, tuple[float, ...], int]


class Evaluation(NamedTuple):
    """What the model returned, whatever the targets are. Moments that are not finite are NaN.

    For a function that gives a matrix, `names` are its rows (none for a bare array) and `moments` its entries.
    """

    status: Status
    names: tuple[str, ...]
    moments: Array
    message: str = ""  # the reason, or the user's traceback
    seconds: float = 0.0
    covariance: Array | None = None  # of the moments, if the model returned `Rows`
    covariance_dof: float = inf

    @property
    def has_failed(self) -> bool:
        """Whatever the targets are. A model that catches its errors often returns NaN for everything."""
        return self.status != "ok" or (len(self.moments) > 0 and all(map(isnan, self.moments)))

    @property
    def has_gaps(self) -> bool:
        """Whether it is a failure under some targets."""
        return self.status != "ok" or isnan(self.moments.sum())

    def fails(self, setup: Setup) -> bool:
        """Whether it is one under this setup's."""
        if self.has_failed or not self.has_gaps:
            return self.has_failed
        moments = zip(self.names, self.moments, strict=False)
        return any(isnan(value) and name in setup.needed for name, value in moments)


class Limits(NamedTuple):
    """The spec's `evaluation:` block, in a form that workers can read without importing pydantic."""

    timeout: float | None = None
    cpus: int = 1
    replications: int = 1
    warm_start: bool = False
    gpus: int = 0
