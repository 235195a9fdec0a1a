"""The paper's Tables 4 and 5 as pictures: bars are computed, and black marks are published."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

CITIES = {
    "san_francisco": "San Francisco",
    "los_angeles": "Los Angeles",
    "san_diego": "San Diego",
    "sacramento": "Sacramento",
}
POLICIES = {"voucher": "Voucher", "general": "General landlord subsidy", "targeted": "Targeted landlord subsidy"}
COLOURS = ("#0072B2", "#E69F00", "#009E73")
Values = Mapping[str, float]


def draw_policies(computed: Values, published: Values, folder: Path, labels: Sequence[str]) -> None:
    def fall(values: Values) -> list[list[float]]:
        return [[-values[f"{city}.{policy}_homeless_change_pct"] for city in CITIES] for policy in POLICIES]

    def waste(values: Values) -> list[list[float]]:
        return [
            [100 - 100 * values[f"{city}.{policy}_gross_benefit"] / values[f"{city}.{policy}_cost"] for city in CITIES]
            for policy in POLICIES
        ]

    figure = Figure(figsize=(12, 4.6), layout="constrained")
    titles = ("Fall in homelessness (%)", "Cost that benefits nobody (% of the budget)")
    for axes, measure, title in zip(figure.subplots(1, 2), (fall, waste), titles, strict=True):
        bars(axes, measure(computed), measure(published), list(CITIES.values()))
        axes.set_title(title)
    save(figure, folder / "policies", "Three policies of equal cost", labels)


def draw_rents(computed: Values, published: Values, folder: Path, labels: Sequence[str]) -> None:
    def changes(values: Values, city: str) -> list[list[float]]:
        return [[values[f"{city}.{policy}_rent_change_{k}"] for k in range(1, 5)] for policy in POLICIES]

    figure = Figure(figsize=(12, 4.6), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True)
    for axes, (city, name) in zip(panels, CITIES.items(), strict=True):
        bars(axes, changes(computed, city), changes(published, city), ["1", "2", "3", "4"])
        axes.set(title=name, xlabel="Quality (4 is best)")
    panels[0].set_ylabel("Change in yearly rent ($)")
    save(figure, folder / "rents", "Landlord subsidies are passed on in rents; vouchers hardly raise them", labels)


def bars(axes: Axes, computed: list[list[float]], published: list[list[float]], groups: list[str]) -> None:
    x = np.arange(len(groups))
    for i, (name, colour) in enumerate(zip(POLICIES.values(), COLOURS, strict=True)):
        axes.bar(x + 0.27 * (i - 1), computed[i], 0.25, color=colour, label=name)
        axes.plot(x + 0.27 * (i - 1), published[i], "kD", markersize=3.5, label="Published" if i == 0 else None)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_xticks(x, groups)
    axes.spines[["top", "right"]].set_visible(False)


def save(figure: Figure, path: Path, title: str, labels: Sequence[str]) -> None:
    figure.suptitle(title, fontweight="bold")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.supxlabel(fill(" ".join(labels), 200), x=0.01, ha="left", fontsize=7.5, color="0.3")
    path.parent.mkdir(parents=True, exist_ok=True)
    for suffix in (".png", ".pdf"):
        figure.savefig(path.with_suffix(suffix), dpi=150)
