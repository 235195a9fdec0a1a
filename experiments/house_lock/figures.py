"""The paper's figures of the bust."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#555555"
SCENARIOS = {"factual": ("With the fall in prices", "-", BLUE), "no_price_fall": ("Without it", "--", ORANGE)}
MONTHS = np.arange(-11, 25)

# The paper's own results, by scenario: Tables VII and VIII for years 1 and 2, and Section 4 for the rest.
PAPER = {
    "gross_migration": {"factual": [3.6, 3.3], "no_price_fall": [np.nan, 5.3]},
    "net_migration": {"factual": [0.3, 0.2], "no_price_fall": [1.6, 1.1]},
    "unemployment_a": {"factual": [np.nan, 1.5], "no_price_fall": [np.nan, 2.0]},
    "unemployment_b": {"factual": [np.nan, 4.0], "no_price_fall": [np.nan, 2.5]},
    "unemployment": {"factual": [np.nan, 2.5], "no_price_fall": [np.nan, 2.0]},
    "unemployment_gap": {"factual": [np.nan, 2.5], "no_price_fall": [np.nan, 0.5]},
}
TITLES = {
    "gross_migration": "Gross migration, % a year (Figure I)",
    "net_migration": "Net migration from B to A, % a year",
    "unemployment": "Rise in unemployment, points (Figure V)",
    "unemployment_a": "Rise in A (Figure III)",
    "unemployment_b": "Rise in B (Figure III)",
    "unemployment_gap": "Unemployment in B less A (Figure IV)",
}


def draw_bust(bust: Mapping[str, float], folder: Path, labels: list[str]) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    figure.suptitle("The housing bust at the fit to all ten targets", fontweight="bold")
    for axis, (name, title) in zip(figure.subplots(2, 3).flat, TITLES.items(), strict=True):
        _panel(axis, bust, name, title)
    _save(figure, folder / "bust", labels)


def draw_presets(busts: Mapping[str, Mapping[str, float]], folder: Path, labels: list[str]) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    figure.suptitle("The housing bust at each preset", fontweight="bold")
    axes = figure.subplots(2, len(busts), sharey="row")
    for row, name in zip(axes, ("gross_migration", "unemployment"), strict=True):
        for axis, (preset, bust) in zip(row, busts.items(), strict=True):
            _panel(axis, bust, name, preset)
        row[0].set_ylabel(TITLES[name])
    _save(figure, folder / "bust_by_preset", labels)


def _path(bust: Mapping[str, float], name: str, scenario: str) -> np.ndarray:
    if name == "unemployment_gap":
        return _path(bust, "unemployment_b", scenario) - _path(bust, "unemployment_a", scenario)
    path = np.array([bust[f"{name}[{scenario},{t}]" if t > 0 else f"{name}[before,{t + 12}]"] for t in MONTHS])
    return path - path[:12].mean() if name.startswith("unemployment") else path


def _panel(axis: Any, bust: Mapping[str, float], name: str, title: str) -> None:
    for scenario, (label, dashes, colour) in SCENARIOS.items():
        axis.plot(MONTHS, _path(bust, name, scenario), dashes, color=colour, label=label)
        marker = "o" if scenario == "factual" else "s"
        axis.plot([6.5, 18.5], PAPER[name][scenario], marker, color=colour, fillstyle="none", label="The paper's")
    axis.set_title(title, loc="left", fontsize=10)
    axis.set(xlabel="Months since the bust", xticks=[-12, 0, 12, 24])
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(alpha=0.25)


def _save(figure: Figure, stem: Path, labels: list[str]) -> None:
    figure.axes[0].legend(frameon=False, fontsize=8)
    figure.supxlabel(textwrap.fill(" ".join(labels), 170), fontsize=8, color=GREY)
    stem.parent.mkdir(parents=True, exist_ok=True)
    for suffix in (".png", ".pdf"):
        figure.savefig(stem.with_suffix(suffix), dpi=150)
