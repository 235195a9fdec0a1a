"""The shapes of what a result holds, for editors and type checkers. At run time each is a plain dict.

A number that is not known is None, with the reason among the result's warnings.
"""

from typing import TYPE_CHECKING, Any, Literal, TypedDict

# As in typeshed: a checker accepts a test for None without demanding one, as the user knows what the run was asked for.
if TYPE_CHECKING:
    MaybeNone = Any
else:
    MaybeNone = None

Status = Literal["converged", "budget", "interrupted", "failed"]
Numbers = dict[str, float | MaybeNone]  # by the name of a parameter or a moment
Table = dict[str, Numbers]  # by row, then by column
Intervals = dict[str, list[float] | MaybeNone]  # [low, high] by parameter


class Minimum(TypedDict):
    loss: float
    starts: int
    estimates: dict[str, float]


class FailureRegion(TypedDict):
    points: int
    example: str
    where: dict[str, list[float]]


class InheritedError(TypedDict):
    se: float | MaybeNone
    worst_case_se: float | MaybeNone


class JTest(TypedDict):
    statistic: float
    dof: int
    p_value: float


class MomentFit(TypedDict):
    se: float | MaybeNone
    misfit: float | MaybeNone
    misfit_se: float | MaybeNone
    worst_case_misfit_se: float | MaybeNone
    loss_share: float | MaybeNone


class Informativeness(TypedDict):
    noise: Table
    noise_if_optimal: Table
    removal: Table
    removal_if_optimal: Table
    weight: Table


class Identification(TypedDict):
    unidentified: list[str]
    flat_directions: list[dict[str, float]]
    on_bound: dict[str, Literal["lower", "upper"]]
    on_constraint: list[str]


class Jacobian(TypedDict):
    slopes: Table
    steps: Numbers
    relative_errors: Numbers
    rough: list[str]


class Profile(TypedDict):
    values: list[float]
    loss: list[float | MaybeNone]


class _Draws(TypedDict):
    draws: int
    estimates: dict[str, list[float]]
    standard_errors: Numbers


class Bootstrap(_Draws):
    confidence_intervals: Intervals


class MonteCarlo(_Draws):
    bias: Numbers
    coverage: Numbers
    loss_p_value: float | MaybeNone


class Effect(TypedDict):
    """One moment under a counterfactual, and its change from the estimate."""

    value: float | MaybeNone
    se: float | MaybeNone
    change: float | MaybeNone
    change_se: float | MaybeNone


class Cell(TypedDict):
    status: Literal["converged", "budget", "failed", "unidentified"]
    reason: str
    loss: float | MaybeNone
    evaluations: int
    changes: dict[str, Any]
    estimates: Numbers
    parameters: Numbers
    targets: Numbers
    moments: Numbers
    predicted: Numbers
    jumped: bool
    counterfactuals: dict[str, dict[str, Effect]]
