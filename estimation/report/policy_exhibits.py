"""Tables and charts of the counterfactuals."""

import math
import re
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from estimation.report import policies
from estimation.report.chart import BLUE, GREEN, INK, ORANGE, PURPLE, Chart, Panel, Shape, marks, shaded
from estimation.report.digits import error, interval, writer
from estimation.report.exhibits import Exhibit, first_of
from estimation.report.policies import Curve, Outcome
from estimation.result_types import Record

MOST_DOTS = 30  # on a curve
BRIEF_ROWS, BRIEF_STEPS = 22, 10  # of a curve in a paper's table
BEST: list[tuple[Shape, str]] = [("diamond", ORANGE), ("square", GREEN), ("cross", PURPLE)]  # best policies on one


def table(result: Record, most: int = 200, is_brief: bool = False) -> Exhibit:
    """At most about `most` rows for each counterfactual or curve. In a brief one, a curve takes half a page."""
    rows, hidden = [], 0
    for policy in policies.single(result):
        outcomes = policies.outcomes(result, policy)
        hidden += len(outcomes[most:])
        own = [[each.label(result), *_numbers(result, policy, each)] for each in outcomes[:most]]
        rows += _headed(policies.title(result, policy), own)
    for curve in policies.curves(result):
        points = _spread(curve) if is_brief else list(curve.points)
        count = max((BRIEF_ROWS if is_brief else most) // len(points), 1)
        own = [
            [f"{each.label(result)} at {curve.place(result, point)}", *_numbers(result, point, each)]
            for each in curve.outcomes[:count]
            for point in points
        ]
        hidden += len(curve.outcomes) * len(curve.points) - len(own)
        rows += _headed(curve.name, own)
    note = "Moments that do not change are left out." + f" {hidden:,} more are in counterfactuals.csv." * bool(hidden)
    header = ["Counterfactual", "Moment", "Baseline", "Value", "Std. error", "Change", "Std. error", ""]
    return Exhibit(header, rows, (0, 1, 7), note, groups=0, remarks=7).trimmed()


def _spread(curve: Curve) -> list[str]:
    """Its two ends, and points at even steps between them."""
    *points, last = curve.points
    return [*points[:: math.ceil(len(points) / BRIEF_STEPS) or 1], last]


def _headed(title: str, rows: list[list[str]]) -> list[list[str]]:
    return [["" if i else title, *row] for i, row in enumerate(rows or [["(no moment changes)", *[""] * 6]])]


def _numbers(result: Record, policy: str, outcome: Outcome) -> list[str]:
    entry, before = outcome.under(policy, result), outcome.baseline(result)
    level = writer(max(abs(entry["value"] or 0), abs(before or 0)), entry["se"] or entry["change_se"])
    change = writer(entry["change"], entry["change_se"], 3)
    numbers = [level(before), level(entry["value"]), error(level, entry["se"]), change(entry["change"])]
    return [*numbers, error(change, entry["change_se"]), policies.limit(result, policy, outcome)]


def resampled(result: Record, most: int) -> Exhibit:
    """The bootstrap's spread of each counterfactual's changes."""
    boot, rows = result["bootstrap"], []
    for policy in boot.get("counterfactuals", {}) if boot else ():
        own = []
        for outcome in policies.outcomes(result, policy)[:most]:
            spreads = boot["counterfactual_parameters" if outcome.is_parameter else "counterfactuals"][policy]
            change, spread = outcome.under(policy, result)["change"], spreads[outcome.name]
            write = writer(change, spread["change_se"], 3)
            numbers = [write(change), error(write, spread["change_se"]), interval(write, spread["change_interval"])]
            own.append([outcome.label(result), *numbers])
        rows += _headed(policy, own) if own else []
    header = ["Counterfactual", "Moment", "Change", "Bootstrap s.e.", "Bootstrap interval"]
    return Exhibit(header, rows, (0, 1), groups=0)


def changes(result: Record, most: int) -> Chart | None:
    names, panels = policies.single(result), []
    outcomes = list(dict.fromkeys(Outcome(name) for each in names for name in policies.policy_moments(result, each)))
    for outcome in outcomes[:most]:
        entries = [outcome.under(policy, result) for policy in names]
        change, se = (np.array([entry.get(key) for entry in entries], float) for key in ("change", "change_se"))
        rows = range(len(names))
        shown = [
            marks("rule", INK, "", 0),
            marks("bar", BLUE, "± two standard errors", change - 2 * se, rows, change + 2 * se),
            marks("dot", BLUE, "change from the baseline", change, rows),
        ]
        if np.isfinite(change).any():
            panels.append(Panel(shown, title=outcome.label(result), rows=names))
    caption = _caption("Each outcome under each counterfactual.", most, outcomes)
    return Chart("counterfactuals", caption, panels) if panels else None


def _caption(text: str, most: int, outcomes: Sequence[Outcome]) -> str:
    """Each panel stands by itself, so that there are more is said in the report, and not inside a paper's figure."""
    return f"{text} {first_of(most, len(outcomes), 'outcomes')}".rstrip()


def curves(result: Record, most: int) -> list[Chart]:
    """One chart for each curve, with a panel for each of its first `most` outcomes."""
    found = [curve for curve in policies.curves(result) if curve.outcomes]
    return [
        Chart(
            name,
            _caption(f"The counterfactual '{curve.name}', point by point.", most, curve.outcomes),
            [_along(result, curve, outcome) for outcome in curve.outcomes[:most]],
        )
        for curve, name in zip(found, _file_names([curve.name for curve in found]), strict=True)
    ]


def _file_names(names: Sequence[str]) -> list[str]:
    """Such as LaTeX can include, and distinct on a disk that ignores case."""
    found = dict[str, str]()
    for name in names:
        stem = "curve_" + re.sub(r"[^A-Za-z0-9-]+", "_", name)[:60]
        while stem.lower() in found:
            stem += "_"
        found[stem.lower()] = stem
    return list(found.values())


def _along(result: Record, curve: Curve, outcome: Outcome) -> Panel:
    points = sorted(curve.points, key=curve.points.__getitem__)
    x, entries = np.array([curve.points[point] for point in points]), [outcome.under(each, result) for each in points]
    value, se = (np.array([entry.get(key) for entry in entries], float) for key in ("value", "se"))
    level = result["confidence_level"] or 0.95
    half = NormalDist().inv_cdf(0.5 + level / 2) * se
    before = 1.0 if curve.is_scaled else policies.baseline_of(result, curve.parameter)
    is_within = before is not None and x[0] <= before <= x[-1]
    shown = [
        *shaded(x, value - half, value + half, f"{100 * level:g}% interval at each point"),
        marks("line", BLUE, "counterfactual", x, value),
        marks("speck", BLUE, "", x, value if len(x) <= MOST_DOTS else np.nan),
        marks("ring", INK, "baseline", before if is_within else np.nan, outcome.baseline(result)),
    ]
    for best, (shape, colour) in zip(_best_on(result, curve), BEST, strict=False):
        at = Outcome(curve.parameter, True).under(best, result)["value"]
        shown.append(marks(shape, colour, policies.title(result, best), at, outcome.under(best, result)["value"]))
    return Panel(shown, curve.axis(result), title=outcome.label(result))


def _best_on(result: Record, curve: Curve) -> list[str]:
    settings = result["counterfactual_settings"]
    return [name for name in policies.single(result) if name in settings and curve.name in settings[name]["lies_on"]]
