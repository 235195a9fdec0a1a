"""What a sweep found: for each estimate and each counterfactual, the cells that move it most."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from estimation.report.text import number, paragraph, table

Record = Mapping[str, Any]

MOVERS_SHOWN = 3
MOST_PARAMETERS, MOST_POLICIES, MOST_EXCEPTIONS = 20, 12, 10


class Move(NamedTuple):
    cell: str
    value: float
    predicted: float | None
    jumped: bool


def moves(result: Record, parameter: str) -> list[Move]:
    """The cells that estimate this parameter, the farthest from the baseline first."""
    found = [
        Move(name, value, cell["predicted"].get(parameter), cell["jumped"])
        for name, cell in result["cells"].items()
        if name != "baseline" and (value := cell["estimates"].get(parameter)) is not None
    ]
    return sorted(found, key=lambda move: -abs(move.value - result["estimates"][parameter]))


def policy_range(result: Record, policy: str, moment: str) -> list[tuple[float, str]]:
    """A counterfactual's change from the baseline in every cell, the smallest first."""
    changes = (
        (c["counterfactuals"].get(policy, {}).get(moment, {}).get("change"), n) for n, c in result["cells"].items()
    )
    return sorted((change, name) for change, name in changes if change is not None)


def sweep_summary(result: Record) -> str:
    cells = result["cells"]
    spent, baseline = sum(cell["evaluations"] for cell in cells.values()), cells["baseline"]["evaluations"]
    count = len(cells) - 1
    headline = (
        f"Sweep: {count:,} cells for {spent - baseline:,} new evaluations, {(spent - baseline) / count:,.0f} each. "
        f"The baseline took {baseline:,}."
    )
    parts = [paragraph(headline), _exceptions(result), _movers(result), _policies(result)]
    return "\n\n".join(part for part in parts if part)


def _exceptions(result: Record) -> str:
    rows = [
        [name, "another basin" if cell["jumped"] else cell["status"], number(cell["loss"]), cell["reason"][:110]]
        for name, cell in result["cells"].items()
        if name != "baseline" and (cell["jumped"] or cell["status"] != "converged")
    ]
    more = f"\n({len(rows) - MOST_EXCEPTIONS:,} more are in sweep.csv.)" if len(rows) > MOST_EXCEPTIONS else ""
    return (
        table(["cell to look at", "finding", "loss", "why"], rows[:MOST_EXCEPTIONS], (0, 1, 3)) + more if rows else ""
    )


def _movers(result: Record) -> str:
    rows = []
    for name, baseline in list(result["estimates"].items())[:MOST_PARAMETERS]:
        se = (result["standard_errors"] or {}).get(name)
        for i, move in enumerate(moves(result, name)[:MOVERS_SHOWN]):
            change = move.value - baseline
            rows.append(
                [
                    *(["", ""] if i else [name, number(baseline)]),
                    move.cell,
                    number(move.value),
                    number(move.predicted),
                    f"{change / baseline:+.1%}" if baseline else "-",
                    f"{change / se:+.2f}" if se else "-",
                ]
            )
    header = ["parameter", "baseline", "moved most by", "estimate", "first order", "change", "in s.e."]
    return table(header, rows, (0, 2)) if rows else ""


def _policies(result: Record) -> str:
    rows = []
    for policy, moments in result["counterfactuals"].items():
        for moment, entry in moments.items():
            if entry["change"] and (changes := policy_range(result, policy, moment)):
                (lowest, _), (highest, _) = changes[0], changes[-1]
                reversals = sum(change * entry["change"] <= 0 for change, _ in changes)
                holds = f"not in {reversals:,} cells" if reversals else "always"
                rows.append(
                    [policy, moment, *(number(value, 4) for value in (entry["change"], lowest, highest)), holds]
                )
    rows.sort(key=lambda row: row[-1] == "always")
    more = f"\n({len(rows) - MOST_POLICIES:,} more are in sweep.csv.)" if len(rows) > MOST_POLICIES else ""
    header = ["counterfactual", "moment", "change", "lowest", "highest", "same sign"]
    return table(header, rows[:MOST_POLICIES], (0, 1, 5)) + more if rows else ""
