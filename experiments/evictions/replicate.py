"""Corbae, Glover and Nattinger (2024): the equilibrium, the planner, both policies, the crisis and the estimation."""

from pathlib import Path
from typing import Any

import pandas as pd

import estimation
from evictions.parameters import Parameters

from . import figures, policies
from .policies import percent_change

HERE = Path(__file__).parent
MODEL = HERE.parents[1] / "models" / "evictions"
LABELS = [
    "At the paper's parameters the equilibrium, the planner's allocation and both policies replicate. The estimation "
    "does not: three published model moments cannot be recovered, and re-estimating moves far from Table 8.",
    "The crisis extension is a partial replication: two readings of the paper were chosen because they match.",
]


def replicate(out: Path, **flags: Any) -> dict[str, float]:
    fit = estimation.run(HERE / "spec.yaml", out=out / "estimation", **flags)
    table_8 = {name: getattr(Parameters(), name) for name in fit.estimates}
    moments, slopes = sensitivity(table_8, fit.targets, out, flags)
    planner = estimation.tabulate(f"{MODEL}:efficiency", [{}], out=out / "planner", labels=LABELS[:1], **flags)

    support = with_baseline(estimation.run(HERE / "policies.yaml", out=out / "policies", **flags))
    for outcome in support.values():
        outcome["gain"] = percent_change(outcome["welfare"], support["baseline"]["welfare"])
    crises = with_baseline(estimation.run(HERE / "crisis.yaml", out=out / "crisis", **flags))
    for outcome in crises.values():
        for value in ("mean_value_low", "mean_value_high", "onset_value_low"):
            outcome[value.replace("value", "gain")] = percent_change(outcome[value], crises["baseline"][value])
    rules = {alpha: policies.eviction_rule(alpha, out, flags) for alpha in (1.0, 0.95)}
    supports = policies.rent_support(out, flags)

    figures.draw_eviction_rule(rules, out / "figures", policies.LABEL)
    figures.draw_rent_support(supports, out / "figures", policies.LABEL)
    figures.draw_crisis(crises, out / "figures", LABELS[1])

    groups = {
        "moments": moments | {"loss": sum((moments[name] - target) ** 2 for name, target in fit.targets.items())},
        "estimated": fit.estimates | {"loss": fit.loss},
        "sensitivity": slopes,
        "planner": planner.iloc[0].to_dict(),
        "rule": {f"best[alpha={alpha:g}]": table["gain"].idxmax() for alpha, table in rules.items()}
        | {f"gain[alpha={alpha:g}]": table["gain"].max() for alpha, table in rules.items()}
        | {"closes_low_market": policies.opening(rules[1.0]["housed_share_low"])},
        "support": {"opens_jobless_market": policies.opening(supports["finding_rate[low,0]"])},
        **support,
        "crisis": crises.pop("baseline"),
        **crises,
    }
    computed = {f"{group}.{name}": value for group, values in groups.items() for name, value in values.items()}
    quantities = estimation.read_table(HERE / "published.csv", text=["quantity"])["quantity"]
    return {quantity: float(computed[quantity]) for quantity in quantities}


def with_baseline(result: Any) -> dict[str, dict[str, float]]:
    """The outcomes of a run and of each of its counterfactuals."""
    changed = {case: {name: m["value"] for name, m in ms.items()} for case, ms in result.counterfactuals.items()}
    return {"baseline": dict(result.moments), **changed}


def sensitivity(
    at: dict[str, float], data: dict[str, float], out: Path, flags: dict[str, Any]
) -> tuple[dict[str, float], dict[str, float]]:
    """The moments at Table 8, and Tables 9, 20 and 21 there, which are also written to sensitivity.csv.

    Lambda is d estimate / d target in an estimation whose answer is Table 8. The Jacobian is by the paper's 1% steps.
    """
    starts = {name: {"bounds": [0.9 * value, 1.1 * value], "start": value} for name, value in at.items()}
    search = {"method": "least_squares"}
    fit = estimation.run(HERE / "recovery.yaml", parameters=starts, search=search, out=out / "sensitivity", **flags)
    Lambda = fit.sensitivity
    cases = [{"parameters": at}] + [{"parameters": at | {name: 1.01 * value}} for name, value in at.items()]
    table = estimation.tabulate(MODEL, cases, out=out / "jacobian", labels=LABELS[:1], **flags)[list(data)]
    rows = [
        {
            "parameter": name,
            "moment": moment,
            "jacobian": (table[moment].iloc[i] - table[moment].iloc[0]) / (0.01 * value),
            "sensitivity": Lambda[name][moment],
            "elasticity": Lambda[name][moment] * target / value,
        }
        for i, (name, value) in enumerate(at.items(), start=1)
        for moment, target in data.items()
    ]
    pd.DataFrame(rows).to_csv(out / "sensitivity.csv", index=False)
    slopes = {f"jacobian[{row['moment']},{row['parameter']}]": row["jacobian"] for row in rows}
    slopes |= {f"minus_elasticity[{row['parameter']},{row['moment']}]": -row["elasticity"] for row in rows}
    return table.iloc[0].to_dict(), slopes
