"""A result's tables as a reader sees them: labelled and rounded. The report, LaTeX and Markdown all show these."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import ascii_uppercase

from estimation.report.chart import Panel
from estimation.report.digits import ROUNDING, error, interval, percent, rounded, writer
from estimation.report.findings import estimate_headings, estimate_rows, exact_targets, is_finished, loss_parts
from estimation.report.names import (
    FIT,
    UNGROUPED,
    moment_label,
    moment_panels,
    parameter_label,
    parameter_panels,
    short,
)
from estimation.report.sweep_findings import cell_errors, finding, has_inference, j_p_value
from estimation.report.text import counted
from estimation.result_types import Record

MOST_UNTARGETED, MOST_INFLUENTIAL = 40, 40
EXACT_FIT = 1e-7  # a gap that is this share of its target is left by the search, and not by the model


@dataclass(frozen=True)
class Exhibit:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = (0,)  # the others hold numbers
    note: str = ""
    strips: Panel | None = None  # a chart with the same rows, which the report sets beside them
    # On paper, where width is scarce, these two text columns are set in other ways.
    groups: int | None = None  # names the group that begins at a row: a heading above that row
    remarks: int | None = None  # a footnote to the row's first cell
    panels: Sequence[str] = ()  # the panel of each row, if the table has any

    def in_panels(self) -> dict[str, list[int]]:
        """The rows under each heading, in the order in which they are shown. Without panels, one has no heading."""
        found: dict[str, list[int]] = {}
        for i, panel in enumerate(self.panels or [""] * len(self.rows)):
            found.setdefault(panel, []).append(i)
        if len(found) < 2:
            return found
        order = sorted(
            found, key=lambda panel: (panel.casefold().endswith("untargeted"), panel == FIT, panel == UNGROUPED)
        )
        letters = ascii_uppercase if len(order) <= len(ascii_uppercase) else map(str, range(1, len(order) + 1))
        return {f"Panel {letter}: {panel}": found[panel] for panel, letter in zip(order, letters, strict=False)}

    def trimmed(self) -> "Exhibit":
        """Without the columns that have nothing in them."""
        return self.columns([i for i in range(len(self.header)) if i == 0 or any(row[i] for row in self.rows)])

    def columns(self, kept: Sequence[int]) -> "Exhibit":
        places: dict[int | None, int] = {i: new for new, i in enumerate(kept)}
        return replace(
            self,
            header=[self.header[i] for i in kept],
            rows=[[row[i] for i in kept] for row in self.rows],
            text_columns=[new for new, i in enumerate(kept) if i in self.text_columns],
            groups=places.get(self.groups),
            remarks=places.get(self.remarks),
        )


def first_of(shown: int, count: int, what: str) -> str:
    return f"The first {shown:,} of {count:,} {what}." if shown < count else ""


def caveats(result: Record) -> list[str]:
    """What must travel with any table of this result."""
    status = {"converged": [], "budget": ["The search ran out of budget before it converged."]}
    if result.get("ended_by"):
        status["budget"] = ["The search was ended early, before it converged."]
    if result.get("provisional"):
        status["interrupted"] = ["The run has not finished: these estimates and errors are provisional."]
    return [*status.get(result["status"], ["The run did not finish: these are not estimates."]), *result["labels"]]


def targeted(result: Record) -> list[str]:
    untargeted = set(result["untargeted"])
    return [name for name in result["targets"] if name in result["moments"] and name not in untargeted]


def loss_shares(result: Record) -> dict[str, float]:
    """Each target's share of the loss; none for an exact fit, where they would single out a rounding error."""
    pairs = [(result["moments"][name], result["targets"][name]) for name in targeted(result)]
    if all(model is not None and math.isclose(model, target, rel_tol=EXACT_FIT) for model, target in pairs):
        return {}
    shares = {name: (entry or {}).get("loss_share") for name, entry in (result.get("moment_fit") or {}).items()}
    return {name: share for name, share in shares.items() if share is not None}


def estimates(result: Record) -> Exhibit:
    rows = []
    for name, value, se, ends, worst, remark in estimate_rows(result):
        write = writer(value, se or worst)
        spread = [error(write, se), interval(write, ends), error(write, worst)]
        rows.append([parameter_label(result, name), write(value), *spread, remark])
    panels = parameter_panels(result, result["estimates"])
    return Exhibit(estimate_headings(result), rows, (0, 5), _criterion(result), remarks=5, panels=panels).trimmed()


def _criterion(result: Record) -> str:
    if result["loss"] is None or not result["targets"]:
        return ""
    weighting = result["weighting"].replace("_", "-")
    text = f"Loss {rounded(result['loss'])} on {counted(len(targeted(result)), 'moment')}, with {weighting} weighting."
    text += f" {parts}" if (parts := loss_parts(result)) else ""
    if (test := result["j_test"]) and (p := test["p_value"]) is not None:
        chance = "< 0.001" if p < 0.001 else f"= {p:.3f}"
        text += f" J = {rounded(test['statistic'])} on {counted(test['dof'], 'degree')} of freedom, p {chance}."
    if worst := result.get("worst_case_j_test"):
        chance = "< 0.001" if worst["p_value"] < 0.001 else f"= {worst['p_value']:.3f}"
        text += f" For any correlations among the targets, p {chance}."
    return f"{text} {result.get('interval_note') or ''}".strip()


def untargeted_error(result: Record, name: str) -> float | None:
    """Of the model's moment. A targeted one's would only repeat that it was fitted."""
    entry = (result.get("moment_fit") or {}).get(name)
    return entry["se"] if entry and name in result["untargeted"] else None


def moment_rows(result: Record, names: Sequence[str]) -> Exhibit:
    shares, errors = loss_shares(result), result.get("target_standard_errors") or {}
    untargeted, exact, rows = set(result["untargeted"]), exact_targets(result), []
    panels = moment_panels(result, names)
    for name in names:
        model, target, se = result["moments"][name], result["targets"].get(name), errors.get(name)
        own = untargeted_error(result, name)
        write = writer(target or model, se or own)
        gap = "" if model is None or target is None else write(model - target)
        share = "" if name in untargeted else percent(shares.get(name))
        share = "exact" if name in exact else share
        kind = "untargeted" if name in untargeted and result["targets"] and not panels else ""
        numbers = [write(target), error(write, se), write(model), error(write, own or None), gap, share]
        rows.append([moment_label(result, name), *numbers, kind])
    header = ["Moment", "Target", "Std. error", "Model", "Model's s.e.", "Difference", "Share of loss", ""]
    return Exhibit(header, rows, (0, 7), groups=7, panels=panels)


def fit(result: Record) -> Exhibit:
    others = sorted(result["untargeted"], key=lambda name: name not in result["targets"])
    hidden = len(others[MOST_UNTARGETED:])
    note = f"{hidden:,} more untargeted moments are in fit.csv." if hidden else ""
    table = moment_rows(result, targeted(result) + others[:MOST_UNTARGETED])
    # Width is scarce on paper, so a moment without data has the model's error in the column of the data's.
    rows = [row if row[1] else [*row[:2], row[4], row[3], "", *row[5:]] for row in table.rows]
    if any(row[2] and not row[1] for row in rows):
        note = f"Where there is no target, the standard error is the model's. {note}".strip()
    return replace(table, rows=rows, note=note).trimmed()


def sensitivity(result: Record, moments: Sequence[str]) -> Exhibit:
    """Andrews, Gentzkow and Shapiro's (2017) matrix, transposed, for the given moments."""
    slopes = {name: row for name, row in (result["sensitivity"] or {}).items() if row}
    columns = []
    for row in slopes.values():
        effects = {m: abs(row[m] * (result["targets"][m] or 1)) for m in moments if row[m] is not None}
        noise = ROUNDING * max(effects.values(), default=0)
        columns.append([rounded(0 if m in effects and effects[m] < noise else row[m], 3) for m in moments])
    rows = [[moment_label(result, m), *(column[i] for column in columns)] for i, m in enumerate(moments) if slopes]
    note = "The change in each estimate for a unit rise in each target, to first order."
    if len(moments) < (count := len(targeted(result))):
        note += f" The {len(moments)} of {count:,} moments that matter most; sensitivity.csv has all."
    header = ["Moment", *(short(parameter_label(result, name)) for name in slopes)]
    return Exhibit(header, rows, note=note, panels=moment_panels(result, moments) if rows else ())


def robustness(result: Record, most_cells: int | None = None) -> Exhibit:
    """Each cell's estimates, to the digits of the baseline's, above their standard errors if the sweep has them."""
    cells = list(result.get("cells", {}).items())
    errors = result["standard_errors"] or (cell_errors(cells[0][1]) if cells else {})
    writers = {name: writer(value, errors.get(name)) for name, value in result["estimates"].items()}
    rows = []
    for name, cell in cells[:most_cells] if len(cells) > 1 or has_inference(result) else ():
        estimates = [write(cell["estimates"].get(parameter)) for parameter, write in writers.items()]
        p_value = "" if (p := j_p_value(cell)) is None else f"{p:.3f}"
        rows.append([name, *estimates, rounded(cell["loss"], 3), p_value, finding(result, cell)])
        own = [error(write, cell_errors(cell).get(parameter)) for parameter, write in writers.items()]
        rows += [["", *own, "", "", ""]] * any(own)
    note = "Each row is estimated again, with the change that it names."
    note += " Standard errors are in parentheses." * any(not row[0] for row in rows)
    if most_cells is not None and most_cells < len(cells):
        note += f" The first {most_cells:,} of {len(cells):,} cells; robustness.csv has all."
    header = ["Cell", *(short(parameter_label(result, name)) for name in writers), "Loss", "p-value of J", ""]
    last = len(header) - 1
    return Exhibit(header, rows if writers else [], (0, last), note, remarks=last).trimmed()


def minima(result: Record, most: int = 6) -> Exhibit:
    found = result["minima"][:most]
    rows = [
        ["Loss", *(rounded(minimum["loss"], 5) for minimum in found)],
        ["Searches that ended here", *(str(minimum["starts"]) for minimum in found)],
        *([parameter_label(result, p), *(rounded(m["estimates"][p]) for m in found)] for p in result["estimates"]),
    ]
    hidden = len(result["minima"]) - len(found)
    header = ["", "Best", *(f"No. {rank}" for rank in range(2, len(found) + 1))]
    return Exhibit(header, rows, note=f"{hidden:,} worse minima are in result.json." if hidden else "")


def resampling(result: Record) -> Exhibit:
    """The bootstrap and the Monte Carlo, beside the errors that rest on slopes."""
    errors, boot, monte = result["standard_errors"] or {}, result["bootstrap"], result["monte_carlo"]
    rows = []
    for name, value in result["estimates"].items() if boot or monte else ():
        write = writer(value, errors.get(name))
        rows.append(
            [
                parameter_label(result, name),
                write(errors.get(name)),
                write(boot["standard_errors"].get(name) if boot else None),
                interval(write, boot["confidence_intervals"].get(name) if boot else None),
                write(monte["standard_errors"].get(name) if monte else None),
                write(monte["bias"].get(name) if monte else None),
                percent(monte["coverage"].get(name) if monte else None),
            ]
        )
    draws = [f"{each['draws']:,} {kind} draws." for kind, each in (("bootstrap", boot), ("Monte Carlo", monte)) if each]
    header = ["Parameter", "Std. error", "Bootstrap s.e.", "Bootstrap interval", "Monte Carlo s.e.", "Bias", "Coverage"]
    panels = parameter_panels(result, result["estimates"] if rows else ())
    return Exhibit(header, rows, note=" ".join(draws), panels=panels).trimmed()


def conditions(result: Record) -> Exhibit:
    """Those that are not exact targets, which stand among the moments."""
    rows = [
        [name, rounded(each["gap"], 3), "binds" if each["binds"] else "has room"]
        for name, each in result.get("conditions", {}).items()
        if not each["target"] and each["gap"] is not None
    ]
    if not is_finished(result):
        rows = [[*row[:2], ""] for row in rows]
    return Exhibit(
        ["Condition", "Gap", ""],
        rows,
        (0, 2),
        "A gap is zero where its condition binds, and negative where it has room.",
    )


def priors(result: Record) -> Exhibit:
    rows = []
    for name, prior in result.get("priors", {}).items() if result["estimates"] else ():
        write, estimate = rounded, result["estimates"][name]
        distance = f"{(estimate - prior['mean']) / prior['sd']:+.2f}"
        rows.append(
            [
                parameter_label(result, name),
                write(prior["mean"]),
                write(prior["sd"]),
                write(estimate),
                distance,
                rounded(prior["loss"], 3),
            ]
        )
    return Exhibit(["Prior", "Mean", "Std. dev.", "Estimate", "Std. devs. away", "Loss"], rows, note=loss_parts(result))
