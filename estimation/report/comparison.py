"""Several runs side by side."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from estimation.report import exhibits, hypothesis_tables
from estimation.report.chart import BLUE, Chart, Panel, marks
from estimation.report.digits import error, rounded, writer
from estimation.report.exhibits import Exhibit, first_of
from estimation.report.findings import effect_on, remark
from estimation.report.names import FIT, moment_label, parameter_label, parameter_panels, shown_warnings
from estimation.report.policies import policy_moments
from estimation.report.sections import MOST_PANELS, Page, present, status_of
from estimation.report.tables import Table
from estimation.result_types import Record

Runs = Mapping[str, Record]  # by the name that heads each run's column

MOST_MOMENTS = 200


def names_of(folders: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    for depth in range(1, max(len(folder.parts) for folder in folders) + 1):
        names = [os.path.join(*folder.parts[-depth:]) for folder in folders]
        if len(set(names)) == len(names):
            break
    return names


def _labels(runs: Runs, block: Literal["estimates", "moments", "targets"]) -> dict[str, str]:
    """Every name in this block of any run, with its label."""
    label_of = parameter_label if block == "estimates" else moment_label
    labels = {name: name for result in runs.values() for name in result[block]}
    return labels | {name: label for r in runs.values() for name in labels if (label := label_of(r, name)) != name}


def caveats(runs: Runs) -> list[str]:
    return _gathered(runs, exhibits.caveats)


def _remarks(result: Record) -> list[str]:
    remarks = {parameter_label(result, name): remark(result, name) for name in result["estimates"]}
    return [f"{label} is {remark}." for label, remark in remarks.items() if remark]


def _gathered(runs: Runs, texts_of: Callable[[Record], list[str]]) -> list[str]:
    """Each text once, with the runs that it is about unless that is all of them."""
    said: dict[str, list[str]] = {}
    for name, result in runs.items():
        for text in texts_of(result):
            said.setdefault(text, []).append(name)
    return [text if len(names) == len(runs) else f"{', '.join(names)}: {text}" for text, names in said.items()]


def estimates(runs: Runs) -> Exhibit:
    """As in a paper: a column for each run, with standard errors in brackets under the estimates."""
    rows, results, has_held = [], list(runs.values()), False
    groups = Record(parameter_groups={k: v for each in results for k, v in each.get("parameter_groups", {}).items()})
    owners: list[str] = []  # the parameter of each row
    for name, label in _labels(runs, "estimates").items():
        errors = [(result["standard_errors"] or {}).get(name) for result in results]
        values = [result["estimates"].get(name) for result in results]
        write = writer(max(abs(value or 0) for value in values), min(filter(None, errors), default=None))
        held = [(result["fixed"] | result["inherited"]).get(name) for result in results]
        has_held |= any(value is not None for value in held)
        rows.append([label, *(write(v) if h is None else f"[{write(h)}]" for v, h in zip(values, held, strict=True))])
        if any(se is not None for se in errors):
            rows.append(["", *(error(write, se) for se in errors)])
        owners += [name] * (len(rows) - len(owners))
    tests = [result["j_test"] or {} for result in results]
    rows.append(["Moments", *(f"{len(exhibits.targeted(result)):,}" for result in results)])
    rows.append(["Loss", *(rounded(result["loss"]) for result in results)])
    if any(tests):
        rows.append(["J statistic", *(rounded(test.get("statistic")) for test in tests)])
        rows.append(["p-value", *(writer(1.0)(test.get("p_value")) for test in tests)])
    note = "Standard errors are in round brackets." + " Square brackets mark a value that was held fixed." * has_held
    note = " ".join([note, *_gathered(runs, _remarks), "Losses compare only under the same targets and weights."])
    if panels := parameter_panels(groups, owners):
        panels += [FIT] * (len(rows) - len(owners))
    return Exhibit(["Parameter", *runs], rows, note=note, panels=panels)


def numbers(runs: Runs) -> Table:
    rows = [
        [name, run, result["estimates"][name], (result["standard_errors"] or {}).get(name)]
        for name in _labels(runs, "estimates")
        for run, result in runs.items()
        if name in result["estimates"]
    ]
    return Table(["parameter", "run", "estimate", "se"], rows)


def chart(runs: Runs, most: int) -> Chart | None:
    labels, panels, rows = _labels(runs, "estimates"), [], range(len(runs))
    levels = {result["confidence_level"] for result in runs.values()} - {None}
    interval = f"{100 * levels.pop():g}% interval" if len(levels) == 1 else "interval, at each run's own level"
    for name, label in list(labels.items())[:most]:
        ends = np.array([(r["confidence_intervals"] or {}).get(name) or (None, None) for r in runs.values()], float)
        shown = [
            marks("bar", BLUE, interval, ends[:, 0], rows, ends[:, 1]),
            marks("dot", BLUE, "estimate", [result["estimates"].get(name) for result in runs.values()], rows),
        ]
        panels.append(Panel(shown, title=label, rows=list(runs)))
    omitted = first_of(most, len(labels), "parameters")
    return Chart("comparison", "Each parameter in each run.", panels, omitted) if panels else None


def _fit(runs: Runs) -> Exhibit:
    labels, rows = _labels(runs, "targets"), []
    for name, label in list(labels.items())[:MOST_MOMENTS]:
        targets = [result["targets"].get(name) for result in runs.values()]
        write = writer(max(abs(target or 0) for target in targets))
        is_shared = len(set(targets)) == 1
        model = [write(result["moments"].get(name)) for result in runs.values()]
        rows.append([label, write(targets[0]) if is_shared else "", *model])
        if not is_shared:
            rows.append(["… its target in each run", "", *map(write, targets)])
    return Exhibit(["Moment", "Target", *runs], rows, note=first_of(MOST_MOMENTS, len(labels), "targets")).trimmed()


def _counterfactuals(runs: Runs) -> Exhibit:
    labels = {
        (policy, name): moment_label(result, name)
        for result in runs.values()
        for policy in result["counterfactuals"]
        for name in policy_moments(result, policy)[:40]
    }
    rows = []
    for (policy, name), label in labels.items():
        changes = [effect_on(name, policy, r["counterfactuals"])["change"] for r in runs.values()]
        rows.append([policy, label, *map(writer(max(abs(change or 0) for change in changes), digits=3), changes)])
    return Exhibit(["Counterfactual", "Moment", *runs], rows, (0, 1), "Changes from each run's own baseline.")


def _overview(runs: Runs, settings: Sequence[Mapping[str, str]]) -> Exhibit:
    results = runs.values()
    rows = [
        ["Status", *(status_of(result) for result in results)],
        ["Weighting", *(result["weighting"] for result in results)],
        ["Evaluations", *(f"{result['evaluations']:,}" for result in results)],
    ]
    for key in dict.fromkeys(key for each in settings for key in each):
        if len(set(values := [each.get(key, "")[:200] for each in settings])) > 1 and key != "weighting":
            rows.append([key, *values])
    note = "Of the specs and the code, only what differs is listed."
    return Exhibit(["", *runs], rows[:100], range(len(runs) + 1), f"{note} {first_of(100, len(rows), 'rows')}")


def page(runs: Runs, settings: Sequence[Mapping[str, str]]) -> Page:
    """`settings` are each run's spec, by dotted keys."""
    warnings = _gathered(runs, shown_warnings)
    labels = _gathered(runs, lambda result: result["labels"])
    sections = present(
        {
            "The runs": [_overview(runs, settings)],
            "Estimates": [estimates(runs), chart(runs, MOST_PANELS)],
            "Distance tests": [hypothesis_tables.distance(runs, settings)],
            "Model against target": [_fit(runs)],
            "Counterfactuals": [_counterfactuals(runs)],
        }
    )
    title = ", ".join(dict.fromkeys(result["name"] for result in runs.values()))
    return Page(title, "", [f"{len(runs)} runs side by side"], warnings, labels, sections)
