"""Charts of a sweep: for each estimate and each counterfactual, the cells that move it most."""

from collections.abc import Sequence
from itertools import chain, zip_longest

import numpy as np

from estimation.report import policies
from estimation.report.chart import BLUE, GREY, INK, ORANGE, PALE, Chart, Panel, marks
from estimation.report.digits import ROUNDING
from estimation.report.exhibits import first_of, moment_label, parameter_label
from estimation.report.sweep_findings import Move, changes, moves
from estimation.result_types import Record

MOST_ROWS = 6


def _panel(title: str, baseline: float, se: float | None, found: Sequence[Move]) -> Panel:
    found = [m for m in found[:MOST_ROWS] if abs(m.value - baseline) > ROUNDING * abs(baseline)] or found[:1]
    rows = range(len(found))
    shown = [marks("band", PALE, "± one standard error", baseline - se, 0, baseline + se)] if se else []
    values, own = (np.array([getattr(move, key) for move in found], float) for key in ("value", "se"))
    shown += [
        marks("rule", INK, "baseline", baseline),
        marks("bar", BLUE, "± one of the cell's own", values - own, rows, values + own)
        if np.isfinite(own).any()
        else marks("bar", GREY, "", baseline, rows, values),
        marks("dot", BLUE, "in the cell", [None if move.jumped else move.value for move in found], rows),
        marks("diamond", ORANGE, "in another basin", [move.value if move.jumped else None for move in found], rows),
        marks("cross", INK, "first-order prediction", [move.predicted for move in found], rows),
    ]
    return Panel(shown, title=title, rows=[move.cell for move in found])


def estimates(result: Record, most: int) -> Chart | None:
    names, errors = list(result["estimates"]) if "cells" in result else [], result["standard_errors"] or {}
    panels = [
        _panel(parameter_label(result, name), result["estimates"][name], errors.get(name), found)
        for name in names[:most]
        if (found := moves(result, name))
    ]
    caption = "For each estimate, the cells that move it most."
    return Chart("sweep", caption, panels, first_of(most, len(names), "parameters")) if panels else None


def _ranked(result: Record, baseline: float, values: Sequence[float | None]) -> list[Move]:
    """`values` has one entry for each cell."""
    found = [
        Move(name, value, None, cell["jumped"])
        for (name, cell), value in zip(result["cells"].items(), values, strict=True)
        if name != "baseline" and value is not None
    ]
    return sorted(found, key=lambda move: -abs(move.value - baseline))


def counterfactuals(result: Record, most: int) -> Chart | None:
    """Every policy's first outcome comes before any policy's second."""
    if "cells" not in result:
        return None
    by_policy = policies.effects(result)
    pairs, panels = [pair for pair in chain(*zip_longest(*by_policy)) if pair], []
    for policy, outcome in pairs[:most]:
        entry = outcome.under(policy, result)
        if entry["change"] is not None and (
            found := _ranked(result, entry["change"], changes(result, policy, outcome))
        ):
            title = f"{policy}: change in {outcome.label(result)}"
            panels.append(_panel(title, entry["change"], entry["change_se"], found))
    caption = "For each counterfactual's effect, the cells that move it most."
    return Chart("sweep_counterfactuals", caption, panels, first_of(most, len(pairs), "effects")) if panels else None


def outcomes(result: Record, most: int) -> Chart | None:
    """For a sweep that estimates nothing, the moments take the estimates' place."""
    if "cells" not in result or result["estimates"]:
        return None
    panels = []
    for name, baseline in result["moments"].items():
        values = [cell["moments"].get(name) for cell in result["cells"].values()]
        found = [] if baseline is None else _ranked(result, baseline, values)
        if found and found[0].value != baseline:
            panels.append(_panel(moment_label(result, name), baseline, None, found))
    caption = "For each moment, the cells that move it most."
    return Chart("sweep", caption, panels[:most], first_of(most, len(panels), "moments")) if panels else None
