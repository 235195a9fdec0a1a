"""The national downturn (Figure 4), its decomposition (Table 5) and the policies (Tables 8, 9 and 25)."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#555555"
STYLES = [(BLUE, "-"), (ORANGE, "--"), (GREEN, "-."), (GREY, ":")]
YEARS = 12

VARIANTS = {
    "full": "Full model",
    "no_rationing": "No lender rationing",
    "flag_only": "No rationing or choosey buyers",
    "no_default": "No default",
}
POLICIES = {
    "none": "No policy (25% bailout)",
    "bailout_30": "30% bailout",
    "bailout_40": "40% bailout",
    "bailout_50": "50% bailout",
    "principal_5": "$5,000 off the principal",
    "principal_10": "$10,000 off the principal",
    "facility": "Facility holds REO houses",
    "relief_10": "Payment relief: 10% fewer shocks",
    "relief_20": "Payment relief: 20% fewer shocks",
    "relief_40": "Payment relief: 40% fewer shocks",
    "cap": "Local cap, no cure",
    "cap_cure_3_years": "Local cap, cure in 3 years",
    "cap_cure_2_years": "Local cap, cure in 2 years",
    "cap_cure_1_year": "Local cap, cure in 1 year",
}

Paths = dict[str, np.ndarray]


def draw_downturn(path: Paths, folder: Path, labels: list[str]) -> None:
    figure = Figure(figsize=(9, 7), layout="constrained")
    prices, sales, market, foreclosures = figure.subplots(2, 2).flat
    lines = {"All sales": path["price"], "Non-distressed": path["nondistressed_price"], "REO": path["reo_price"]}
    _plot(prices, "Prices, relative to before", lines, before=(1, 1, np.nan))
    lines = {"All sales": path["sales"], "Non-distressed": path["nondistressed_sales"]}
    _plot(sales, "Sales, relative to before", lines | {"REO": path["sales"] * path["reo_share"]}, (1, 1, 0))
    lines = {"Tightness, relative to before": path["tightness"], "Chance of loan approval": path["approval_rate"]}
    _plot(market, "Buyers and credit", lines)
    _plot(foreclosures, "Foreclosures a year, percent of houses", {"": 5200 * path["foreclosures"]}, [0])
    _save(figure, "The national downturn", folder / "downturn", labels)


def draw_decomposition(paths: dict[str, Paths], folder: Path, labels: list[str]) -> None:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    for axis, series in zip(figure.subplots(1, 2), ("price", "sales"), strict=True):
        lines = {name: paths[variant][f"nondistressed_{series}"] for variant, name in VARIANTS.items()}
        _plot(axis, f"Non-distressed {series}, relative to before", lines)
    _save(figure, "How foreclosures deepen the downturn", folder / "decomposition", labels)


def draw_policies(outcomes: dict[str, dict[str, float]], folder: Path, labels: list[str]) -> None:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    panels = [
        ("log_nondistressed_price_decline", -100, "Fall in non-distressed prices, log points"),
        ("total_foreclosures", 100, "Foreclosures 2006-13, percent of houses"),
    ]
    for axis, (moment, scale, title) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        sizes = [scale * outcomes[policy][moment] for policy in POLICIES]
        bars = axis.barh(list(POLICIES.values()), sizes, color=[GREY] + [BLUE] * (len(sizes) - 1))
        axis.bar_label(bars, fmt="%.1f", label_type="center", color="white", fontsize=8)
        axis.axvline(sizes[0], color=GREY, linestyle=":")
        axis.set_title(title, loc="left", fontsize=10)
        axis.set_ylim(len(sizes) - 0.4, -0.6)
        axis.spines[["top", "right"]].set_visible(False)
    _save(figure, "Policies against foreclosure", folder / "policies", labels)


def _plot(axis: Any, title: str, lines: Paths, before: Sequence[float] = (1, 1, 1, 1)) -> None:
    """Each line starts with a year at its level `before` the shock."""
    years = np.arange(-52, 52 * YEARS) / 52
    for (name, line), level, (colour, dashes) in zip(lines.items(), before, STYLES, strict=False):
        axis.plot(years, np.append(np.full(52, level), line[: 52 * YEARS]), dashes, color=colour, label=name)
    axis.set_title(title, loc="left", fontsize=10)
    axis.set(xlabel="Years since the shock", xlim=(-1, YEARS))
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(alpha=0.25)
    if len(lines) > 1:
        axis.legend(frameon=False, fontsize=9)


def _save(figure: Figure, title: str, stem: Path, labels: list[str]) -> None:
    figure.suptitle(title, fontweight="bold")
    figure.supxlabel(textwrap.fill(" ".join(labels), 150), fontsize=8, color=GREY)
    stem.parent.mkdir(parents=True, exist_ok=True)
    for suffix in (".png", ".pdf"):
        figure.savefig(stem.with_suffix(suffix), dpi=150)
