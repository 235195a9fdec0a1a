"""What every view of a result says alike: the terminal, the CSV files, the report and the paper's tables."""

from collections.abc import Mapping
from math import inf, isfinite
from typing import NamedTuple

from estimation.result_types import Effect, Record

NO_EFFECT = Effect(value=None, se=None, change=None, change_se=None)


class Estimate(NamedTuple):
    name: str
    value: float
    se: float | None
    interval: list[float] | None
    worst_case_se: float | None
    remark: str


def is_finished(result: Record) -> bool:
    return result["status"] in ("converged", "budget")


def estimate_rows(result: Record) -> list[Estimate]:
    errors, worst = result["standard_errors"] or {}, result["worst_case_standard_errors"] or {}
    intervals = result["confidence_intervals"] or {}
    return [
        Estimate(name, value, errors.get(name), intervals.get(name), worst.get(name), remark(result, name))
        for name, value in result["estimates"].items()
    ]


def estimate_headings(result: Record) -> list[str]:
    """One for each field of an `Estimate`."""
    value, level = "Estimate" if is_finished(result) else "Best so far", 100 * (result["confidence_level"] or 0)
    value = "Provisional" if result.get("provisional") else value
    return ["Parameter", value, "Std. error", f"{level:g}% interval", "Worst-case s.e.", ""]


def remark(result: Record, name: str) -> str:
    if not (found := result["identification"]):
        return ""
    if name in found["unidentified"]:
        return "not identified"
    if side := found["on_bound"].get(name):
        return f"on {side} bound"
    return "on a constraint" if name in found["on_constraint"] else ""


def effect_on(moment: str, policy: str, counterfactuals: Mapping[str, Mapping[str, Effect]]) -> Effect:
    """All null where the run or the cell lacks that counterfactual or moment."""
    return counterfactuals.get(policy, {}).get(moment, NO_EFFECT)


def bounds_of(result: Record, name: str) -> tuple[float, float]:
    """An open side is infinite here, and null in result.json."""
    lower, upper = result["bounds"][name]
    return -inf if lower is None else lower, inf if upper is None else upper


def shown_range(result: Record, name: str) -> tuple[float, float]:
    """The bounds, with an open side drawn in to where it leaves the estimate and its interval room."""
    (lower, upper), value = bounds_of(result, name), result["estimates"].get(name, 0.0)
    ends = [value, *((result["confidence_intervals"] or {}).get(name) or ()), *filter(isfinite, (lower, upper))]
    room = max(max(ends) - min(ends), abs(value)) or 1.0
    return min(ends) - room if lower == -inf else lower, max(ends) + room if upper == inf else upper


def loss_parts(result: Record) -> str:
    """With priors: the data's part of the loss, and theirs."""
    if not result.get("priors") or result["loss"] is None:
        return ""
    priors = sum(prior["loss"] for prior in result["priors"].values())
    return f"Of the loss, {max(result['loss'] - priors, 0):.4g} is the data's and {priors:.4g} the priors'."


def exact_targets(result: Record) -> set[str]:
    return {each["target"] for each in result.get("conditions", {}).values() if each["target"]}


def prices(result: Record, policy: str) -> list[tuple[str, Effect]]:
    """The parameters that a counterfactual solved for."""
    return list(result.get("counterfactual_parameters", {}).get(policy, {}).items())
