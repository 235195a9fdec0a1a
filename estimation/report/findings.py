"""What every view of a result says alike: the terminal, the CSV files, the report and the paper's tables."""

from collections.abc import Mapping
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
