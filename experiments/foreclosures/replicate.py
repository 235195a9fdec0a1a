"""Guren and McQuade (2019): both calibrations, the decomposition and its robustness, and every policy."""

import math
from pathlib import Path
from typing import Any

import estimation
import foreclosures

from . import figures

HERE = Path(__file__).parent
LABELS = [
    "The steady state is a true replication. The downturn is a replication conditional on a stand-in for the "
    "proprietary 2006 loan-to-value distribution, and that stand-in was partly fitted to the paper's own output.",
    "The unemployment series is a stand-in, interpolated from 13 BLS figures.",
]
TABLE_4 = {
    "valuation_fraction": 0.7525,
    "equity_freeze_weeks": 194,
    "private_equity_share": 0.390,
    "liquidity_scale": 0.328,
}
NONDISTRESSED = "log_nondistressed_price_decline"
NONDISTRESSED_IN_DATA = -0.298

Moments = dict[str, float]


def replicate(out: Path, **flags: Any) -> dict[str, float]:
    steady_state = estimation.run(HERE / "steady_state.yaml", out=out / "steady_state", **flags)

    def run(spec: str, name: str, **overrides: Any) -> Any:
        return estimation.run(HERE / spec, after=steady_state.directory, out=out / name, **overrides, **flags)

    # The paper's tables of results are at its own Table 4.
    channels = run("downturn.yaml", "decomposition", parameters=TABLE_4)
    policies = run("spec.yaml", "policies", parameters=TABLE_4)
    groups = {
        "steady_state": steady_state.estimates,
        "table4": channels.moments,
        **{f"table5.{case}": shares(m, channels.moments) for case, m in values(channels.counterfactuals).items()},
        **values(policies.counterfactuals),
        "table16": run("no_rationing.yaml", "no_rationing").moments,
    }
    changes: dict[str, dict[str, Any]] = {
        "floor_0.728": {"parameters": TABLE_4 | {"valuation_fraction": 0.728}},
        "unfitted_ltv": {"parameters": TABLE_4, "options": {"ltv_shares": "city_mean_stand_in"}},
        "full_retention": {"parameters": TABLE_4 | {"retention": 1.0}},
    }
    groups |= {name: run("downturn.yaml", name, **change).moments for name, change in changes.items()}

    robustness = estimation.sweep(HERE / "downturn.yaml", out=out / "robustness", **flags)
    fit = robustness.baseline
    groups["recalibrated"] = fit.estimates | fit.moments
    groups["unfitted_ltv_recalibrated"] = robustness.cells["unfitted_ltv"]["estimates"]
    for name, cell in robustness.cells.items():
        row = {case: shares(m, cell["moments"])[NONDISTRESSED] for case, m in values(cell["counterfactuals"]).items()}
        groups[f"table14.{name}"] = row | {"to_data": 100 * cell["moments"][NONDISTRESSED] / NONDISTRESSED_IN_DATA}

    paths = {variant: foreclosures.paths(TABLE_4, variant=variant) for variant in foreclosures.VARIANTS}
    figures.draw_downturn(paths["full"], out / "figures", LABELS)
    figures.draw_decomposition(paths, out / "figures", LABELS)
    figures.draw_policies({"none": policies.moments, **values(policies.counterfactuals)}, out / "figures", LABELS)

    computed = {f"{group}.{name}": value for group, moments in groups.items() for name, value in moments.items()}
    quantities = estimation.read_table(HERE / "published.csv", text=["quantity"])["quantity"]
    return {quantity: float(computed[quantity]) for quantity in quantities}


def values(counterfactuals: dict[str, Any]) -> dict[str, Moments]:
    return {case: {name: m["value"] for name, m in moments.items()} for case, moments in counterfactuals.items()}


def shares(part: Moments, full: Moments) -> Moments:
    """Each moment in percent of the full model's. Table 5 is consistent only if falls are in levels, not logs."""

    def level(moments: Moments, name: str) -> float:
        return 1 - math.exp(moments[name]) if name.startswith("log_") else moments[name]

    return {name: 100 * level(part, name) / level(full, name) for name in full}
