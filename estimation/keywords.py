"""The keywords of the public functions, so that an editor offers them and a type checker finds a mistyped one.

They are the spec's keys, whose values `spec` checks when the call is made.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypedDict

from estimation.result import Result

PathLike = str | os.PathLike[str]
Overrides = Mapping[str, Any] | Iterable[str] | None  # values by name, or the flag's KEY=VALUE words


class TableKeys(TypedDict, total=False):
    name: str | None
    labels: str | Iterable[str] | None
    evaluation: Mapping[str, Any] | None


class Settings(TableKeys, total=False):
    """Every key of a spec but the model, its parameters and its targets."""

    workdir: PathLike | None
    data: PathLike | Iterable[PathLike] | None
    options: Mapping[str, Any] | None
    constraints: str | Iterable[str] | None
    equilibrium: Mapping[str, str] | None
    covariance: Any
    covariance_dof: float | None
    weighting: Any
    simulation_ratio: float | None
    search: str | Mapping[str, Any] | None
    inference: bool | Literal["on", "off"] | Mapping[str, Any] | None
    seed: int | None
    after: PathLike | Result | Mapping[str, Any] | None
    counterfactuals: Mapping[str, Any] | None
    outputs: Any
    sweep: Mapping[str, Any] | None


class SweepKeys(Settings, total=False):
    model: Any


class SpecKeys(SweepKeys, total=False):
    parameters: Mapping[str, Any] | PathLike
    targets: Any


class EstimateKeywords(Settings, total=False):
    out: PathLike | None
    workers: int | None
    address: str | None
    tracking: PathLike | None
    reuse: PathLike | Result | None
    start_from: PathLike | Result | None
    set: Overrides
