"""The paper's figures of the two policies and of a crisis."""

import textwrap
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#555555"


def draw_eviction_rule(rules: dict[float, pd.DataFrame], folder: Path, label: str) -> None:
    """Figures 4 to 6."""
    panels = {
        "gain": "Welfare gain over λ = 0.5, percent",
        "finding_rate[low,1]": "Chance of finding a home in a month",
        "quality[low,1]": "Quality",
        "rent[low,1]": "Rent",
    }
    figure, axes = _figure("The eviction rule and an employed low-type searcher", list(panels.values()))
    for (alpha, table), colour, dashes in zip(rules.items(), (BLUE, ORANGE), ("-", "--"), strict=True):
        best = table["gain"].idxmax()
        for axis, column in zip(axes, panels, strict=True):
            axis.plot(table[column], dashes, color=colour, label=f"Subsistence α = {alpha:g}: best λ = {best:.2f}")
            axis.plot(best, table[column].loc[best], "o", color=colour)
            axis.set(xlabel="Chance λ that an eviction is allowed", xlim=(0, 1))
    _save(figure, folder / "eviction_rule", label)


def draw_rent_support(table: pd.DataFrame, folder: Path, label: str) -> None:
    """Figure 7, with the welfare measure of Table 14."""
    titles = ["Aggregate welfare gain, percent", "Share of the low type housed"]
    titles += ["Low type's chance of finding a home", "Quality of a new low-type lease"]
    figure, axes = _figure("Rent support for landlords of the jobless low type", titles)
    axes[0].plot(table["gain"], color=GREY)
    axes[1].plot(table["housed_share_low"], color=GREY)
    for axis, term in zip(axes[2:], ("finding_rate", "quality"), strict=True):
        axis.plot(table[f"{term}[low,1]"], color=BLUE, label="Searching while employed")
        axis.plot(table[f"{term}[low,0]"], "--", color=ORANGE, label="Searching while jobless")
    for axis in axes:
        axis.set(xlabel="Support S, in units of the low type's rent", xlim=(0, 1))
    _save(figure, folder / "rent_support", label)


def draw_crisis(crises: dict[str, dict[str, float]], folder: Path, label: str) -> None:
    figure, (axis,) = _figure("A four-month crisis", ["Low type housed, relative to before"])
    axis.axvspan(-0.5, 3.5, color="#eeeeee", label="Crisis")
    for case, name, style in [("baseline", "No moratorium", "o-"), ("moratorium", "Moratorium from month 1", "s--")]:
        path = [1.0] + [crises[case][f"housed_low[{month}]"] for month in range(25)]
        axis.plot(range(-1, 25), path, style, color=BLUE if case == "baseline" else ORANGE, markersize=4, label=name)
    axis.set(xlabel="Months since the onset", ylim=(0, 1.05))
    _save(figure, folder / "crisis", label)


def _figure(title: str, panels: list[str]) -> tuple[Figure, list[Any]]:
    side = 2 if len(panels) > 1 else 1
    figure = Figure(figsize=(9, 2.5 + 2.25 * side), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    axes = list(figure.subplots(side, side, squeeze=False).flat)
    for axis, panel in zip(axes, panels, strict=True):
        axis.set_title(panel, loc="left", fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    return figure, axes


def _save(figure: Figure, stem: Path, label: str) -> None:
    figure.axes[-1].legend(frameon=False, fontsize=9)
    figure.supxlabel(textwrap.fill(label, 140), fontsize=8, color=GREY)
    stem.parent.mkdir(parents=True, exist_ok=True)
    for suffix in (".png", ".pdf"):
        figure.savefig(stem.with_suffix(suffix), dpi=150)
