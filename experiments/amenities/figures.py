"""The Monte Carlo tables as a picture, and the invented city's counterparts of the appendix's Figures 5 and 6."""

from collections.abc import Mapping
from pathlib import Path
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from amenities.city import TYPES

from .labels import INVENTED_CITY, MONTE_CARLO

COLOURS = ("#0072B2", "#E69F00", "#009E73")
STAGES = {"true": "True probabilities", "logit": "Logit", "frequency": "Frequencies"}
PANELS = {"table_4": ("Table 4: year and location effects", 2.5), "table_5": ("Table 5: location effects only", 3.5)}


def draw_monte_carlo(computed: Mapping[str, float], published: pd.Series, folder: Path) -> None:
    cells = pd.DataFrame({"computed": pd.Series(computed), "published": published}).dropna()
    cells = cells[cells["published"] > 1e-9]
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    line = np.array([2e-6, 4])
    for axes, (table, (title, factor)) in zip(figure.subplots(1, 2, sharey=True), PANELS.items(), strict=True):
        axes.fill_between(line, line / factor, line * factor, color="0.9", label=f"Within a factor of {factor}")
        for (ccp, name), colour in zip(STAGES.items(), COLOURS, strict=True):
            points = cells.filter(regex=rf"^{table}\..*\.{ccp}\.", axis=0)
            axes.loglog(points["published"], points["computed"], "o", color=colour, markersize=4, label=name)
        axes.set(title=title, xlabel="Published", xlim=line, ylim=line)
        axes.legend(frameon=False, loc="upper left")
    figure.axes[0].set_ylabel("Computed")
    save(figure, folder / "monte_carlo", "Mean absolute error of the estimator, where it is not zero", MONTE_CARLO)


def draw_sampling(estimates: pd.DataFrame, se: pd.Series, truth: Mapping[str, float], folder: Path) -> None:
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    z = np.linspace(-4, 4, 200)
    for axes, name in zip(figure.subplots(2, 4).flat, estimates, strict=True):
        axes.hist(estimates[name], bins=18, density=True, color=COLOURS[0], alpha=0.6)
        axes.plot(truth[name] + se[name] * z, np.exp(-(z**2) / 2) / (se[name] * np.sqrt(2 * np.pi)), color="black")
        axes.set(title=name, yticks=[])
        axes.locator_params(axis="x", nbins=4)
    title = f"Invented city: estimates from {len(estimates)} samples, and the normal curve of our standard error"
    save(figure, folder / "sampling", title, INVENTED_CITY)


def draw_moving_costs(entropy: pd.Series, folder: Path) -> None:
    figure = Figure(figsize=(6.5, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(entropy[True], color=COLOURS[0], label="Endogenous amenities")
    axes.plot(entropy[False], "--", color=COLOURS[1], label="Amenities equal everywhere")
    axes.set(xlabel="Multiple of moving costs and the tenure bonus", ylabel="Segregation (entropy index)")
    axes.legend(frameon=False)
    save(figure, folder / "moving_costs", "Invented city: moving costs and segregation", INVENTED_CITY)


def draw_taxes(moments: pd.DataFrame, shares: np.ndarray, folder: Path) -> None:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    welfare, sorting = figure.subplots(1, 2)
    taxes = moments.loc[True].index
    for name, colour, share in zip(TYPES, COLOURS, shares, strict=True):
        gain = -moments[f"compensation_pct_{name}"]
        welfare.plot(gain[True], color=colour, label=name.replace("_", " ").capitalize())
        welfare.plot(gain[False], "--", color=colour)
        sorting.plot(taxes, share, color=colour, linewidth=0.8)
    welfare.plot([], "--", color="0.4", label="With amenities held at the baseline")
    welfare.legend(frameon=False)
    welfare.set(title="Households' gain (% of income)", xlabel="Tax on short-term rentals")
    sorting.set(title="Each type's share of each location", xlabel="Tax on short-term rentals")
    save(figure, folder / "taxes", "Invented city: taxing short-term rentals", INVENTED_CITY)


def save(figure: Figure, path: Path, title: str, label: str) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title, fontweight="bold")
    figure.supxlabel(fill(label, int(16 * figure.get_figwidth())), x=0.01, ha="left", fontsize=7.5, color="0.3")
    path.parent.mkdir(parents=True, exist_ok=True)
    for suffix in (".png", ".pdf"):
        figure.savefig(path.with_suffix(suffix), dpi=150)
