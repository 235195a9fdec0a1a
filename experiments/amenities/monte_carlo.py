"""Part A: Tables 4 and 5, and a search for the GMM estimate that has a closed form."""

from itertools import product
from pathlib import Path
from typing import Any

import estimation
from amenities.estimator import FIRST_STAGES
from amenities.simulation import TABLE_3

from .labels import MONTE_CARLO

HERE = Path(__file__).parent
TABLES = {"table_4": "two_way", "table_5": "location"}
POPULATIONS = {"50k": 50_000, "1m": 1_000_000}
DESIGNS = {
    f"{table}.{xi}.{size}": {"fe": TABLES[table], "xi": xi, "households": POPULATIONS[size]}
    for table, xi, size in product(TABLES, ("zero", "exogenous", "endogenous"), POPULATIONS)
}


def mean_absolute_errors(out: Path, replications: int = 100, **flags: Any) -> dict[str, float]:
    """Every cell of both tables. Each replication of each design has a seed of its own."""
    designs = [design for design in DESIGNS for _ in range(replications)]
    cases = [{"parameters": TABLE_3, "options": DESIGNS[design], "seed": seed} for seed, design in enumerate(designs)]
    model = f"{HERE / '../../models/amenities'}:monte_carlo"
    table = estimation.tabulate(model, cases, out=out, name="amenities_monte_carlo", labels=[MONTE_CARLO], **flags)
    if failed := (table["status"] != "ok").sum():
        raise estimation.RunError(
            f"{failed} replications failed, and leaving them out would bias the means. See {out}."
        )
    return {
        f"{design}.{ccp}.{name}": float((rows[f"{ccp}_{name}"] - truth).abs().mean())
        for design, rows in table.assign(design=designs).groupby("design")
        for ccp in FIRST_STAGES
        for name, truth in TABLE_3.items()
    }


def search_against_closed_form(out: Path, **flags: Any) -> dict[str, float]:
    fit = estimation.run(HERE / "gmm.yaml", out=out, **flags)
    gaps = [abs(estimate - fit.moments[f"closed_form_{name}"]) for name, estimate in fit.estimates.items()]
    return {"gmm.search_less_closed_form": max(gaps)}
