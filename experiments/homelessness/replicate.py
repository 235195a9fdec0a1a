"""Mansur, Quigley, Raphael and Smolensky (2002): Tables 1 to 5 and C.1, and our two estimation problems."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import estimation

from .figures import POLICIES, draw_policies, draw_rents

HERE = Path(__file__).parent
LABELS = [
    "San Francisco: a replication conditional on one inferred number (the land supply elasticity), on stand-in asset "
    "values, and on two calibration rules that the paper does not print and that were chosen because they match.",
    "Los Angeles, San Diego and Sacramento: replications conditional on a stand-in for their unpublished "
    "income-by-quality tables, with one fitted number each.",
    "The paper estimates nothing. The rows 'estimated' and 'dispersions' are ours, and their targets are the paper's "
    "own output.",
]


def replicate(out: Path, **flags: Any) -> dict[str, float]:
    results: dict[str, Mapping[str, float]] = {}

    sorting = estimation.sweep(HERE / "sorting.yaml", out=out / "sorting", **flags)
    exponents = {"san_francisco": 1.0, "los_angeles": sorting.baseline.estimates["sorting_exponent"]}
    exponents |= {city: sorting.cells[city]["estimates"]["sorting_exponent"] for city in ("san_diego", "sacramento")}
    for city, exponent in exponents.items():
        settings: dict[str, Any] = {"options": {"city": city}, "parameters": {"sorting_exponent": exponent}}
        sweep = estimation.sweep(HERE / "sensitivity.yaml", **settings, out=out / city, **flags)
        base = estimation.evaluate(HERE / "policies.yaml", **settings)["moments"]
        results[city] = {"sorting_exponent": exponent, **base, **in_other_units(base), **table_c1(sweep)}
        unfitted = estimation.evaluate(HERE / "policies.yaml", options={"city": city})
        results[f"{city}_unfitted"] = unfitted["moments"]

    for name, spec in {"estimated": "spec.yaml", "dispersions": "dispersion.yaml"}.items():
        fit = estimation.run(HERE / spec, out=out / name, **flags)
        results[name] = {**fit.moments, **fit.estimates, "loss": fit.loss}

    table = estimation.read_table(HERE / "published.csv", text=["quantity"], optional=["published"])
    published = dict(zip(table["quantity"], table["published"], strict=True))
    everything = {f"{group}.{name}": value for group, values in results.items() for name, value in values.items()}
    computed = {quantity: everything[quantity] for quantity in published}
    draw_policies(computed, published, out / "figures", LABELS[:2])
    draw_rents(computed, published, out / "figures", LABELS[:2])
    return computed


def in_other_units(m: Mapping[str, float]) -> dict[str, float]:
    """Table 4's rent changes in percent, and footnote 14's useful life of the lowest quality."""
    life = 100 / m["base_demolition_rate_pct"]
    extended = life / (1 + m["targeted_demolition_change_pct"] / 100)
    return {
        f"{policy}_rent_change_{k}_pct": 100 * m[f"{policy}_rent_change_{k}"] / m[f"base_rent_{k}"]
        for policy in POLICIES
        for k in range(1, 5)
    } | {
        "base_life_years": life,
        "targeted_life_years": extended,
        "targeted_life_change_pct": 100 * (extended / life - 1),
    }


def table_c1(sweep: estimation.Sweep) -> dict[str, float]:
    """Reductions in homelessness. The printed ones fit only if measured from the unperturbed baseline."""
    return {
        f"{policy}_reduction_{case}": sweep.baseline.moments["homeless"] - outcome["homeless"]["value"]
        for case, cell in sweep.cells.items()
        for policy, outcome in cell["counterfactuals"].items()
    }
