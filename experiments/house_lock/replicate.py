"""Karahan and Rhee: both calibrations, and the moments and the bust at each preset."""

from pathlib import Path
from statistics import mean
from typing import Any

import estimation

from . import figures

HERE = Path(__file__).parent
MODEL = HERE.parents[1] / "models" / "house_lock"
PRESETS = ("published", "refit", "with_turnover", "all_targets")
GRID = "default"
BRIEF_SEARCH = {"starts": 1, "max_evaluations": 150}  # the estimates settle well before the last digits of the loss
COLD = {"warm_start": False}  # so that the table is the same for any number of workers
LABELS = [
    "A re-implementation, not a replication. The printed equations at the printed parameters miss most printed "
    "moments, and the bust lowers unemployment where the paper has it rise.",
    "Every preset but `published` is fitted here, and is not the authors'. Turnover (with_turnover, all_targets) and "
    "the floor on job finding (all_targets) are our additions. None is a finding about the recession.",
]

Numbers = dict[str, float]


def replicate(out: Path, **flags: Any) -> Numbers:
    groups: dict[str, Numbers] = {}
    for name, spec in [("eight_targets", "spec.yaml"), ("nine_targets", "turnover.yaml")]:
        fit = estimation.run(
            HERE / spec, search=BRIEF_SEARCH, evaluation=COLD, inference=False, out=out / name, **flags
        )
        groups[name] = fit.estimates | {"loss": fit.loss}

    def tabulate(function: str, cases: dict[str, dict[str, Any]]) -> dict[str, Numbers]:
        table = estimation.tabulate(f"{MODEL}:{function}", cases.values(), labels=LABELS, out=out / function, **flags)
        return dict(zip(cases, table.to_dict("records"), strict=True))

    groups |= tabulate("moments", {preset: {"options": {"preset": preset, "grid": GRID}} for preset in PRESETS})

    monthly = {"grid": GRID, "monthly": True}
    cases = {preset: {"options": monthly | {"preset": preset}} for preset in PRESETS}
    cases["all_targets_rents_held"] = {"options": monthly | {"preset": "all_targets", "hold_rents": True}}
    busts = tabulate("bust", cases)
    groups |= {f"bust.{case}": as_in_the_paper(months) for case, months in busts.items()}
    figures.draw_bust(busts["all_targets"], out / "figures", LABELS)
    figures.draw_presets({preset: busts[preset] for preset in PRESETS}, out / "figures", LABELS)

    computed = {f"{group}.{name}": value for group, numbers in groups.items() for name, value in numbers.items()}
    quantities = estimation.read_table(HERE / "published.csv", text=["quantity"])["quantity"]
    return {quantity: computed[quantity] for quantity in quantities}


def as_in_the_paper(months: Numbers) -> Numbers:
    """Yearly means. Net migration has no sign in the paper, and its undated rises in unemployment are our year 2's."""

    def year(name: str, scenario: str, number: int = 1) -> float:
        return mean(months[f"{name}[{scenario},{12 * (number - 1) + month}]"] for month in range(1, 13))

    table = {"gross_before": year("gross_migration", "before"), "unemployment_before": year("unemployment", "before")}
    for scenario in ("factual", "no_price_fall"):
        for number in (1, 2):
            table[f"gross_{scenario}_{number}"] = year("gross_migration", scenario, number)
            table[f"net_{scenario}_{number}"] = abs(year("net_migration", scenario, number))
        for name in ("unemployment_a", "unemployment_b", "unemployment"):
            table[f"{name}_rise_{scenario}"] = year(name, scenario, 2) - year(name, "before")
    return table | {
        "unemployment_from_price_fall": table["unemployment_rise_factual"] - table["unemployment_rise_no_price_fall"]
    }
