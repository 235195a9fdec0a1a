"""A sweep's result as it is printed."""

from itertools import chain

from estimation.report import breakdowns
from estimation.report.policies import effects
from estimation.report.sweep_findings import effect, has_inference, j_p_value, moves, unusual_cells
from estimation.report.text import counted, number, paragraph, table
from estimation.result_types import Record

MOVERS_SHOWN = 3
MOST_CELLS, MOST_ABREAST = 60, 4  # in the table of standard errors
MOST_PARAMETERS, MOST_POLICIES, MOST_EXCEPTIONS = 20, 12, 10


def sweep_summary(result: Record) -> str:
    cells = result["cells"]
    spent, baseline = sum(cell["evaluations"] for cell in cells.values()), cells["baseline"]["evaluations"]
    count, sentences = len(cells) - 1, []
    if count:
        sentences.append(
            f"Sweep: {counted(count, 'cell')} for {counted(spent - baseline, 'new evaluation')}, "
            f"{(spent - baseline) / count:,.0f} each."
        )
    if result.get("breakdown"):
        sentences.append(f"Breakdown: {counted(breakdowns.evaluations(result), 'new evaluation')}.")
    headline = paragraph(" ".join([*sentences, f"The baseline took {baseline:,}."]))
    parts = [headline, _exceptions(result), _errors(result), _movers(result), _policies(result) if count else ""]
    return "\n\n".join(part for part in (*parts, breakdowns.printed(result)) if part)


def _errors(result: Record) -> str:
    if not (has_inference(result) and result["estimates"]):
        return ""
    names, cells, rows = list(result["estimates"])[:MOST_ABREAST], result["cells"], []
    for name, cell in list(cells.items())[:MOST_CELLS]:
        pairs = [(number(cell["estimates"].get(p), 4), number(cell["standard_errors"].get(p), 3)) for p in names]
        rows.append([name, *(text for pair in pairs for text in pair), number(j_p_value(cell), 3)])
    header = ["cell", *(heading for name in names for heading in (name, "s.e.")), "p-value of J"]
    is_cut = len(rows) < len(cells) or len(names) < len(result["estimates"])
    return table(header, rows) + "\n(The rest is in sweep.csv.)" * is_cut


def _exceptions(result: Record) -> str:
    rows = [
        [name, found, number(result["cells"][name]["loss"]), why[:110]] for name, found, why in unusual_cells(result)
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
                    f"{change / abs(baseline):+.1%}" if baseline else "-",
                    f"{change / se:+.2f}" if se else "-",
                ]
            )
    header = ["parameter", "baseline", "moved most by", "estimate", "first order", "change", "in s.e."]
    return table(header, rows, (0, 2)) if rows else ""


def _policies(result: Record) -> str:
    rows = []
    for policy, outcome in chain(*effects(result)):
        if found := effect(result, policy, outcome):
            rows.append([policy, outcome.name, *(number(value, 4) for value in found[:3]), found.same_sign])
    rows.sort(key=lambda row: row[-1] == "always")
    more = f"\n({len(rows) - MOST_POLICIES:,} more are in sweep.csv.)" if len(rows) > MOST_POLICIES else ""
    header = ["counterfactual", "moment", "change", "lowest", "highest", "same sign"]
    return table(header, rows[:MOST_POLICIES], (0, 1, 5)) + more if rows else ""
