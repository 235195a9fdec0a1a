"""A run's result as it is printed."""

from collections.abc import Mapping
from typing import Any, cast

from estimation.report import policies
from estimation.report.coarse import coarse_table
from estimation.report.digits import interval, writer
from estimation.report.exhibits import conditions, loss_shares, priors, targeted, untargeted_error
from estimation.report.findings import estimate_headings, estimate_rows, exact_targets, shown_range
from estimation.report.text import counted, number, paragraph, ranges, table
from estimation.result_types import JTest, Minimum, Record, status_words

MOST_MOMENTS = 30  # rows; beyond that, those that matter most
MOST_WITHOUT_TARGETS = 200  # the moments are then the result
MOST_MINIMA = 5
MOST_COUNTERFACTUAL_ROWS = 12
MOST_ALONG_A_CURVE = 4  # outcomes


def summary(result: Record) -> str:
    """Everything but the warnings, which commands print to standard error."""
    parts = [
        _headline(result),
        _estimates(result),
        fit_table(result),
        paragraph(result.get("loss_formula", "")),
        _conditions(result),
        _priors(result),
        _tests(result),
        _minima(result),
        _coarse(result),
        _counterfactuals(result),
        *(_curve(result, curve) for curve in policies.curves(result)),
        _failures(result),
        notes(result["labels"], "Note: "),
    ]
    return "\n\n".join(part for part in parts if part)


def evaluation_summary(record: Mapping[str, Any]) -> str:
    """Of one call of the model. Its record has the keys of a result that tell of the fit."""
    loss = f", loss {number(record['loss'])}" if record["loss"] is not None and record["targets"] else ""
    parts = [
        f"{record['status']}{loss}, in {record['seconds']:.3g} s with any compiling",
        table(["parameter", "value"], [[name, number(value)] for name, value in record["parameters"].items()]),
        fit_table(cast(Record, record)),
        notes(record["labels"], "Note: "),
    ]
    return "\n\n".join(filter(None, parts))


def notes(texts: list[str], prefix: str) -> str:
    return "\n".join(paragraph(text, prefix) for text in texts)


def _headline(result: Record) -> str:
    status = status_words(result)
    loss = f", loss {number(result['loss'])} ({result['weighting']} weighting)" if result["targets"] else ""
    work = f"{result['evaluations']:,} evaluations in {result['rounds']:,} rounds"
    reason = result["reason"] if result["status"] == "converged" else ""
    return f"{paragraph(result['name'])}: {status}{loss}\n{paragraph(f'{work}. {reason}')}"


def _estimates(result: Record) -> str:
    labels, rows = result.get("parameter_labels") or {}, []
    for name, value, se, ends, worst, remark in estimate_rows(result):
        span = interval(writer(value, se), ends) or "-"
        rows.append([name, number(value), number(se, 3), span, number(worst, 3), remark, labels.get(name, "")])
    found = table([*map(str.lower, estimate_headings(result)), "label"], rows, (0, 5, 6)) if rows else ""
    return "\n".join(filter(None, [found, paragraph(result.get("interval_note") or "")]))


def fit_table(result: Record) -> str:
    moments, targets, shares = result["moments"], result["targets"], loss_shares(result)
    untargeted, exact = set(result["untargeted"]), exact_targets(result)
    worst = set(sorted(targeted(result), key=lambda name: -abs(shares.get(name, 0)))[:MOST_MOMENTS])
    shown = [name for name in targets if name in worst]
    room = (MOST_MOMENTS if targets else MOST_WITHOUT_TARGETS) - len(shown)
    shown += [name for name in moments if name in untargeted][:room]
    rows = []
    for name in shown:
        model, target, share = moments[name], targets.get(name), shares.get(name)
        gap = None if model is None or target is None else model - target
        part = "untargeted" if name in untargeted and targets else "" if share is None else f"{share:.1%}"
        part = "exact" if name in exact else part
        se = untargeted_error(result, name)
        rows.append([name, number(target), number(model), "" if se is None else number(se, 3), number(gap, 3), part])
    more = (
        f"\n({len(moments) - len(shown):,} more moments are in the JSON result.)" if len(shown) < len(moments) else ""
    )
    last = "share of loss" if shares else ""
    return table(["moment", "target", "model", "std. error", "difference", last], rows) + more if rows else ""


def _conditions(result: Record) -> str:
    found = conditions(result)
    return table([heading.lower() for heading in found.header], found.rows, found.text_columns) if found.rows else ""


def _priors(result: Record) -> str:
    found = priors(result)
    return f"{table([heading.lower() for heading in found.header], found.rows)}\n{found.note}" if found.rows else ""


def _coarse(result: Record) -> str:
    found = coarse_table(result, is_labelled=False)
    header = [heading.lower() for heading in found.header]
    return f"{table(header, found.rows)}\n{paragraph(found.note)}" if found.rows else ""


def _tests(result: Record) -> str:
    tests = {"J test": result["j_test"], **{f"Test {name}": test for name, test in (result.get("tests") or {}).items()}}
    lines = [
        f"{name}: {number(test['statistic'])} on {counted(test['dof'], 'degree')} of freedom, {_chance(test)}"
        for name, test in tests.items()
        if test
    ]
    if worst := result.get("worst_case_j_test"):
        lines[0] += f"; for any correlations, {_chance(worst)}"
    return "\n".join(map(paragraph, lines))


def _chance(test: JTest) -> str:
    return (
        "p -" if test["p_value"] is None else "p < 0.0001" if test["p_value"] < 1e-4 else f"p = {test['p_value']:.4f}"
    )


def _minima(result: Record) -> str:
    minima = result["minima"]
    if len(minima) < 2:
        return ""
    rows = [
        [str(rank), number(minimum["loss"]), str(minimum["starts"]), _difference(result, minimum) if rank > 1 else ""]
        for rank, minimum in enumerate(minima[:MOST_MINIMA], 1)
    ]
    more = f"\n({len(minima) - MOST_MINIMA} more are in result.json.)" if len(minima) > MOST_MINIMA else ""
    return table(["minimum", "loss", "starts", "differs most in"], rows, (0, 3)) + more


def _difference(result: Record, minimum: Minimum) -> str:
    def distance(name: str) -> float:
        lower, upper = shown_range(result, name)
        return float(abs(minimum["estimates"][name] - result["estimates"][name]) / (upper - lower))

    names = sorted(result["estimates"], key=distance, reverse=True)[:2]
    return ", ".join(f"{name} = {minimum['estimates'][name]:.4g}" for name in names)


def _counterfactuals(result: Record) -> str:
    rows, hidden = [], 0
    for name in policies.single(result):
        outcomes = policies.outcomes(result, name)
        hidden += len(outcomes[MOST_COUNTERFACTUAL_ROWS:])
        for i, outcome in enumerate(outcomes[:MOST_COUNTERFACTUAL_ROWS]):
            entry = outcome.under(name, result)
            numbers = [
                number(entry["value"]),
                number(entry["se"], 3),
                number(entry["change"], 4),
                number(entry["change_se"], 3),
            ]
            rows.append(["" if i else name, outcome.name, *numbers, policies.remark(result, name, outcome)])
        if not outcomes:
            rows.append([name, "(no moment changes)", *[""] * 5])
    more = f"\n({hidden:,} more rows are in tables/counterfactuals.csv.)" if hidden else ""
    header = ["counterfactual", "moment", "value", "s.e.", "change", "s.e.", ""]
    return table(header, rows, (0, 1, 6)) + more if rows else ""


def _curve(result: Record, curve: policies.Curve) -> str:
    shown, rows = curve.outcomes[:MOST_ALONG_A_CURVE], []
    for point, at in list(curve.points.items())[:: -(-len(curve.points) // MOST_MOMENTS)]:
        entries = [outcome.under(point, result) for outcome in shown]
        rows.append([point, number(at), *(text for e in entries for text in (number(e["value"]), number(e["se"], 3)))])
    header = [
        "curve",
        curve.parameter + " times" * curve.is_scaled,
        *(h for each in shown for h in (each.name, "s.e.")),
    ]
    is_cut = len(shown) < len(curve.outcomes) or len(rows) < len(curve.points)
    return table(header, rows) + "\n(The rest is in tables/counterfactuals.csv.)" * is_cut


def _failures(result: Record) -> str:
    rows = []
    for kind, count in result["failures"].items():
        region = result["failure_regions"].get(kind)
        rows.append([kind, f"{count:,}", ranges(region["where"] if region else {})])
    return table(["failed", "evaluations", "all of the search's lie where"], rows, (0, 2)) if rows else ""
