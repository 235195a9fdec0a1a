"""Corbae, Glover and Nattinger (2024), Section 2.2: Table 3 and Figure 2, and the inference that the paper omits."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import employment
import estimation

HERE = Path(__file__).parent
SAMPLE_SIZE = 10_000
LABELS = [
    "Table 3 is a true replication. The paper does not state its loss or how earnings are averaged; squared relative "
    "errors and averages over months of work were chosen because they match.",
    "The paper reports no sample size, standard errors or J test. Ours rest on the covariance that the model itself "
    "implies, as if it were true. They are scaled to one person: divide errors by the root of a sample size, and "
    "multiply J by it.",
]


def replicate(out: Path, **flags: Any) -> dict[str, float]:
    def run(spec: str, name: str, **overrides: Any) -> Any:
        # The table has no intervals, so none is worth a confidence set.
        return estimation.run(HERE / spec, out=out / name, set={"inference.sets": False}, **overrides, **flags)

    options = {"sample_size": SAMPLE_SIZE}
    exact = run("spec.yaml", "exact", options=options)
    efficient = run("efficient.yaml", "efficient", options=options)
    simulated = run("simulated.yaml", "simulated")
    one_type = run("one_type.yaml", "one_type")
    at_published = estimation.evaluate(HERE / "spec.yaml", at=employment.PUBLISHED)
    omega = employment.covariance(exact.estimates, sample_size=1)

    groups = {
        "estimate": {**exact.estimates, "loss": exact.loss},
        "simulated": {**simulated.estimates, "loss": simulated.loss},
        "at_published": {**at_published["moments"], "loss": at_published["loss"]},
        "at_estimate": exact.moments,
        "sd": {name: math.sqrt(omega.loc[name, name]) for name in exact.moments},
        "se": {name: se * math.sqrt(SAMPLE_SIZE) for name, se in exact.uncorrected_standard_errors.items()},
        "j_test": {"per_person": exact.j_test["statistic"] / SAMPLE_SIZE, "dof": exact.j_test["dof"]},
        "efficient": {**efficient.estimates, "loss_per_person": efficient.loss / SAMPLE_SIZE},
        "one_type": {**one_type.estimates, "loss": one_type.loss},
    }
    draw_fit({"Data": exact.targets, "Two types": exact.moments, "One type": one_type.moments}, out / "figures")
    return {f"{group}.{name}": value for group, values in groups.items() for name, value in values.items()}


def draw_fit(series: Mapping[str, Mapping[str, float]], folder: Path) -> None:
    """The paper's Figure 2: months employed and transition rates, in the data and in each model."""
    from matplotlib.figure import Figure

    months = {f"share_employed_{n}": str(n) for n in range(9)}
    rates = {
        "find_rate_1m": "Finds job\n1 month",
        "keep_rate_1m": "Keeps job\n1 month",
        "find_rate_gap": "Finds job\n9 months",
        "keep_rate_gap": "Keeps job\n9 months",
    }
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    for axes, ticks in ((left, months), (right, rates)):
        for k, (label, colour) in enumerate(zip(series, ("#444444", "#0072b2", "#e69f00"), strict=True)):
            heights = [100 * series[label][name] for name in ticks]
            axes.bar([i + 0.27 * (k - 1) for i in range(len(ticks))], heights, 0.27, label=label, color=colour)
        axes.set_xticks(range(len(ticks)), ticks.values())
        axes.spines[["top", "right"]].set_visible(False)
    left.set(title="Interviews in work, out of eight", ylabel="Percent of people")
    right.set(title="Transition rates", ylabel="Percent")
    left.legend(frameon=False)
    caption = "Data: Table 2 of Corbae, Glover and Nattinger (2024). Both models minimise squared relative errors."
    figure.supxlabel(caption, fontsize=8)
    folder.mkdir(parents=True, exist_ok=True)
    for suffix in ("png", "pdf"):
        figure.savefig(folder / f"fit.{suffix}", dpi=150)
