"""What a sweep's cells say: which move each estimate, which need a look, and whether each effect keeps its sign."""

import math
from typing import NamedTuple

from estimation.report.findings import bounds_of
from estimation.report.policies import Outcome
from estimation.report.text import counted
from estimation.result_types import Cell, Numbers, Record

ON_BOUND = 1e-9  # of the baseline's distance. Cells have no slopes to tell by, and some searches stop just short


class Move(NamedTuple):
    cell: str
    value: float
    predicted: float | None
    jumped: bool
    se: float | None = None  # the cell's own


class Effect(NamedTuple):
    """A counterfactual's change in one outcome: in the baseline, and its range over the cells."""

    change: float
    lowest: float
    highest: float
    same_sign: str


def moves(result: Record, parameter: str) -> list[Move]:
    """The cells that estimate this parameter, the farthest from the baseline first."""
    found = [
        Move(
            name,
            value,
            cell["predicted"].get(parameter),
            cell["jumped"],
            cell_errors(cell).get(parameter),
        )
        for name, cell in result["cells"].items()
        if name != "baseline" and (value := cell["estimates"].get(parameter)) is not None
    ]
    return sorted(found, key=lambda move: -abs(move.value - result["estimates"][parameter]))


def has_inference(result: Record) -> bool:
    return any(cell.get("standard_errors") is not None for cell in result.get("cells", {}).values())


def cell_errors(cell: Cell) -> Numbers:
    return cell.get("standard_errors") or {}


def j_p_value(cell: Cell) -> float | None:
    test = cell.get("j_test")
    return None if test is None else test["p_value"]


def changes(result: Record, policy: str, outcome: Outcome) -> list[float | None]:
    """A counterfactual's change in each cell, if it has one there."""
    return [outcome.under(policy, cell)["change"] for cell in result["cells"].values()]


def effect(result: Record, policy: str, outcome: Outcome) -> Effect | None:
    """None if the baseline has no change to compare with."""
    if not (change := outcome.under(policy, result)["change"]):
        return None
    known = [other for other in changes(result, policy, outcome) if other is not None]
    counts = {"not": sum(other * change <= 0 for other in known), "unknown": len(result["cells"]) - len(known)}
    doubts = [f"{what} in {counted(count, 'cell')}" for what, count in counts.items() if count]
    return Effect(change, min(known), max(known), ", ".join(doubts) or "always")


def _bound(result: Record, name: str, value: float) -> str:
    """Which of its bounds a parameter is on at this value, if any."""
    ends = (value, result["estimates"][name], *bounds_of(result, name))
    x, start, lower, upper = map(math.log, ends) if name in result["log_scale"] else ends
    if x - lower <= ON_BOUND * (start - lower) < math.inf:
        return "lower"
    return "upper" if upper - x <= ON_BOUND * (upper - start) < math.inf else ""


def _new_bounds(result: Record, cell: Cell) -> dict[str, str]:
    """The parameters that the cell has on a bound and the baseline does not, and which bound."""
    known = (result["identification"] or {}).get("on_bound", {})
    sides = {name: _bound(result, name, value) for name, value in cell["estimates"].items() if value is not None}
    return {
        name: side
        for name, side in sides.items()
        if side and side != known.get(name, _bound(result, name, result["estimates"][name]))
    }


def finding(result: Record, cell: Cell) -> str:
    """What is unusual about a cell, if anything."""
    if cell["jumped"]:
        return "another basin"
    if cell["status"] == "converged":
        return "reaches a bound" * bool(_new_bounds(result, cell))
    return str({"budget": "out of budget", "unidentified": "not identified"}.get(cell["status"], cell["status"]))


def unusual_cells(result: Record) -> list[tuple[str, str, str]]:
    """The name of each, its `finding`, and why."""
    rows = []
    for name, cell in result["cells"].items():
        if name != "baseline" and (found := finding(result, cell)):
            bounds = (f"{parameter} is on its {side} bound." for parameter, side in _new_bounds(result, cell).items())
            rows.append((name, found, " ".join([*bounds, cell["reason"]]).strip()))
    return rows
