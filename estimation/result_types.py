"""The shapes of what a result holds, for editors and type checkers. At run time each is a plain dict.

A number that is not known is None, with the reason among the result's warnings.
"""

from collections.abc import Mapping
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


class Selection(TypedDict):
    """An estimate from the few targets that give it the least worst-case error."""

    estimate: float
    se: float
    targets: list[str]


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


class Draws(TypedDict):
    draws: int
    estimates: dict[str, list[float]]
    standard_errors: Numbers


class Spread(TypedDict):
    """Of one moment or price under a counterfactual, and of its change, over the draws."""

    se: float | MaybeNone
    change_se: float | MaybeNone
    interval: list[float] | MaybeNone
    change_interval: list[float] | MaybeNone


class Bootstrap(Draws):
    confidence_intervals: Intervals
    counterfactuals: dict[str, dict[str, Spread]]
    counterfactual_parameters: dict[str, dict[str, Spread]]


class MonteCarlo(Draws):
    bias: Numbers
    coverage: Numbers
    loss_p_value: float | MaybeNone


class Block(TypedDict):
    shape: list[int]
    names: list[str]  # of a named vector
    rule: Literal["increasing", "decreasing", "simplex", "covariance"] | None


class Condition(TypedDict):
    gap: float | MaybeNone  # zero if it binds, and below zero for an inequality with room
    binds: bool
    target: str | None  # its name, if the condition is an exact target
    price: str | None  # the parameter that clears it, if it is an equilibrium condition


class Prior(TypedDict):
    mean: float
    sd: float
    loss: float | MaybeNone  # its part of the result's loss


class Coarse(TypedDict):
    options: dict[str, Any]
    evaluations: int
    loss: float
    estimates: dict[str, float]
    changes: dict[str, float]  # the real model's estimates less these


class Effect(TypedDict):
    """One moment or price under a counterfactual, and its change from the estimate."""

    value: float | MaybeNone
    se: float | MaybeNone
    change: float | MaybeNone
    change_se: float | MaybeNone


Limit = Literal["lower", "upper", "constraint", "edge"]  # the edge is that of where the model has a solution


class CounterfactualSettings(TypedDict):
    """Of a best policy, or of a point of a curve."""

    maximize: str | MaybeNone
    minimize: str | MaybeNone
    over: list[str]
    equilibrium: dict[str, str]
    lies_on: list[str]  # the curves that run through this best policy
    on_limit: dict[str, Limit]
    curve: str | MaybeNone
    along: str | MaybeNone  # the curve's parameter
    value: float | MaybeNone  # of that, here
    scale: float | MaybeNone  # or else its multiple of the baseline's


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
    counterfactual_parameters: dict[str, dict[str, Effect]]
    standard_errors: Numbers | MaybeNone  # these two are None without `sweep.inference`
    j_test: JTest | MaybeNone


class Breakdown(TypedDict):
    """The shortest move of the targets that was found to reverse the sign of a counterfactual's change."""

    status: Literal["reversed", "none", "failed"]
    reason: str
    change: float | MaybeNone  # in the baseline
    distance: float | MaybeNone  # in the targets' standard errors
    change_there: float | MaybeNone
    moves: dict[str, float]  # of each target, in its own standard errors, the largest first
    targets: dict[str, float]  # these two are those there
    estimates: dict[str, float]
    evaluations: int


class Record(TypedDict, total=False):
    """result.json, or a part of it. `Result` says what each key holds. An earlier release stored fewer keys."""

    format: int
    name: str
    status: Status
    reason: str
    provisional: bool
    ended_by: Literal["max_time", "finish"] | None
    loss: float | MaybeNone
    labels: list[str]
    warnings: list[str]
    estimates: dict[str, float]
    bounds: dict[str, list[float | MaybeNone]]
    log_scale: list[str]
    fixed: dict[str, float]
    inherited: dict[str, float]
    moments: Numbers
    targets: dict[str, float]
    untargeted: list[str]
    target_labels: dict[str, str]
    target_standard_errors: Numbers | MaybeNone
    target_latex: dict[str, str]
    target_groups: dict[str, str]
    parameter_labels: dict[str, str]
    parameter_latex: dict[str, str]
    parameter_groups: dict[str, str]
    weighting: str
    loss_formula: str
    evaluations: int
    rounds: int
    failures: dict[str, int]
    failure_regions: dict[str, FailureRegion]
    minima: list[Minimum]
    standard_errors: Numbers | MaybeNone
    uncorrected_standard_errors: Numbers | MaybeNone
    worst_case_standard_errors: Numbers | MaybeNone
    confidence_level: float | MaybeNone
    confidence_intervals: Intervals | MaybeNone
    confidence_sets: dict[str, list[list[float]]] | MaybeNone
    interval_methods: dict[str, Literal["wald", "profile"]] | MaybeNone
    interval_note: str | MaybeNone
    degrees_of_freedom: Numbers | MaybeNone
    covariance_dof: float | MaybeNone
    simulation_ratio: float | MaybeNone
    estimate_covariance: Table | MaybeNone
    correlations: Table | MaybeNone
    inherited_errors: dict[str, InheritedError] | MaybeNone
    j_test: JTest | MaybeNone
    worst_case_j_test: JTest | MaybeNone
    efficient_selection: dict[str, Selection] | MaybeNone
    tests: dict[str, JTest | MaybeNone] | MaybeNone
    moment_fit: dict[str, MomentFit] | MaybeNone
    sensitivity: Table | MaybeNone
    elasticities: Table | MaybeNone
    fixed_sensitivity: Table | MaybeNone
    fixed_elasticities: Table | MaybeNone
    informativeness: Informativeness | MaybeNone
    identification: Identification | MaybeNone
    jacobian: Jacobian | MaybeNone
    profiles: dict[str, Profile] | MaybeNone
    bootstrap: Bootstrap | MaybeNone
    monte_carlo: MonteCarlo | MaybeNone
    counterfactuals: dict[str, dict[str, Effect]]
    counterfactual_parameters: dict[str, dict[str, Effect]]
    counterfactual_settings: dict[str, CounterfactualSettings]
    blocks: dict[str, Block]
    conditions: dict[str, Condition]
    priors: dict[str, Prior]
    coarse: Coarse | MaybeNone
    nothing_to_resume: bool
    cells: dict[str, Cell]
    breakdown: dict[str, dict[str, Breakdown]]


def status_words(result: Mapping[str, Any]) -> str:
    """The status of a run or a cell, as every view gives it."""
    if result.get("provisional"):
        return "provisional"
    cut_short = {"max_time": "out of time", "finish": "finished early"}.get(
        result.get("ended_by") or "", "out of budget"
    )
    return cut_short if result["status"] == "budget" else str(result["status"])
