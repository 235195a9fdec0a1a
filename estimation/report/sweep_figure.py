"""A sweep's figure: for each estimate, the cells that move it most, each beside its first-order prediction."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimation.record.files import replacing
from estimation.report.sweep_summary import Move, moves

MOST_PANELS, MOST_ROWS, LONGEST_LABEL = 12, 8, 42
BLUE, ORANGE = "#0072B2", "#D55E00"  # Okabe and Ito's, which colour-blind readers can tell apart


def save_sweep_figure(folder: Path, result: Mapping[str, Any]) -> None:
    panels = {
        name: found[:MOST_ROWS] for name in list(result["estimates"])[:MOST_PANELS] if (found := moves(result, name))
    }
    if not panels:
        return
    columns = min(len(panels), 2)
    rows, height = math.ceil(len(panels) / columns), 0.9 + 0.22 * max(map(len, panels.values()))
    with rc_context({"font.size": 9, "text.parse_math": False}):
        figure = Figure(figsize=(5.5 * columns, height * rows + 0.5), layout="constrained")
        for i, (name, found) in enumerate(panels.items(), 1):
            _panel(figure.add_subplot(rows, columns, i), result, name, found)
        entries = {label: h for axes in figure.axes for h, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        figure.legend(
            entries.values(), entries.keys(), loc="outside lower center", ncols=2 * columns + 1, frameon=False
        )
        for suffix in ("png", "pdf"):
            with replacing(folder / f"sweep.{suffix}", durable=False) as temporary:
                figure.savefig(temporary, dpi=130)


def _panel(axes: Axes, result: Mapping[str, Any], name: str, found: list[Move]) -> None:
    baseline, se = result["estimates"][name], (result["standard_errors"] or {}).get(name)
    if se:
        axes.axvspan(baseline - se, baseline + se, color="0.9", label="± one standard error")
    axes.axvline(baseline, color="0.3", linewidth=1, label="baseline")
    axes.hlines(range(len(found)), baseline, [move.value for move in found], color="0.6", linewidth=1)
    marks = {
        "estimate": ([(m.value, i) for i, m in enumerate(found) if not m.jumped], "o", BLUE),
        "in another basin": ([(m.value, i) for i, m in enumerate(found) if m.jumped], "D", ORANGE),
        "first-order prediction": (
            [(m.predicted, i) for i, m in enumerate(found) if m.predicted is not None],
            "x",
            "k",
        ),
    }
    for label, (points, marker, colour) in marks.items():
        if points:
            axes.plot(*zip(*points, strict=True), marker, color=colour, markersize=5, label=label)
    labels = [m.cell if len(m.cell) <= LONGEST_LABEL else m.cell[: LONGEST_LABEL - 1] + "…" for m in found]
    axes.set_yticks(range(len(found)), labels)
    axes.set_ylim(len(found) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=5)
    axes.set_title(name, loc="left", fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)
