"""Tests as tables: a run's Wald tests, what holds for any correlations, and the distance between nested runs."""

import re
from collections.abc import Mapping, Sequence
from itertools import permutations

from estimation.inference.hypotheses import distance_test
from estimation.report.digits import error, rounded, writer
from estimation.report.exhibits import Exhibit, moment_label, parameter_label
from estimation.report.findings import bounds_of
from estimation.report.tables import Table
from estimation.result_types import JTest, Record

COLUMNS = ("statistic", "dof", "p_value")
HEADINGS = ("Statistic", "Degrees of freedom", "p-value")
DATA = "hash of the targets"  # among a run's settings
SAME_DATA = ("hash of the code", DATA, "options.", "seed", "evaluation.replications", "equilibrium.")


def _cells(test: JTest) -> list[str]:
    p = test["p_value"]
    return [rounded(test["statistic"]), str(test["dof"]), "< 0.001" if p < 0.001 else f"{p:.3f}"]


def _made(result: Record) -> dict[str, JTest]:
    return {name: test for name, test in (result.get("tests") or {}).items() if test}


def wald_numbers(result: Record) -> Table:
    return Table(["test", *COLUMNS], [[name, *test.values()] for name, test in _made(result).items()])


def wald(result: Record) -> Exhibit:
    rows = [[name, *_cells(test)] for name, test in _made(result).items()]
    return Exhibit(["Hypothesis", *HEADINGS], rows, note="Wald tests.")


def selection(result: Record) -> Exhibit:
    rows = []
    for name, each in (result.get("efficient_selection") or {}).items():
        write, targets = writer(each["estimate"], each["se"]), [moment_label(result, m) for m in each["targets"]]
        shown = ", ".join(targets[:6]) + f" and {len(targets) - 6} more" * (len(targets) > 6)
        rows.append([parameter_label(result, name), write(each["estimate"]), error(write, each["se"]), shown])
    note = "If the targets' correlations are not known, these few give each parameter its least worst-case error."
    return Exhibit(["Parameter", "Selected estimate", "Worst-case s.e.", "From the targets"], rows, (0, 3), note)


def distance_numbers(runs: Mapping[str, Record], settings: Sequence[Mapping[str, str]]) -> Table:
    rows = [[restricted, full, *test.values()] for restricted, full, test in _nested(runs, settings)]
    return Table(["restricted", "against", *COLUMNS], rows)


def distance(runs: Mapping[str, Record], settings: Sequence[Mapping[str, str]]) -> Exhibit:
    rows = [[restricted, full, *_cells(test)] for restricted, full, test in _nested(runs, settings)]
    note = "The rise in J when one run restricts another on the same model and data. A small p-value rejects that."
    return Exhibit(["Restricted run", "Against", *HEADINGS], rows, (0, 1), note)


def _nested(runs: Mapping[str, Record], settings: Sequence[Mapping[str, str]]) -> list[tuple[str, str, JTest]]:
    own, found = dict(zip(runs, settings, strict=True)), []
    for one, other in permutations(runs, 2):
        is_nested = _same_data(own[one], own[other]) and _restricts(runs[one], runs[other])
        if is_nested and _constraints(own[one]) >= _constraints(own[other]):
            found += [(one, other, test)] if (test := distance_test(runs[other], runs[one])) else []
    return found


def _same_data(one: Mapping[str, str], other: Mapping[str, str]) -> bool:
    return all(one.get(key) == other.get(key) for key in {*one, *other} if key.startswith(SAME_DATA))


def _constraints(settings: Mapping[str, str]) -> set[str]:
    """From the list as it is printed."""
    return set(re.findall(r"'([^']+)'", settings.get("constraints", "").replace(" ", "")))


def _restricts(one: Record, other: Record) -> bool:
    """Whether every point of the first run is one of the second. A prior is no part of J, so runs with one are not."""
    held, given = one["fixed"] | one["inherited"], other["fixed"] | other["inherited"]
    if any(run["status"] != "converged" or run.get("priors") for run in (one, other)):
        return False
    if one["weighting"] != other["weighting"] or {*held, *one["estimates"]} != {*given, *other["estimates"]}:
        return False
    bounds = {name: bounds_of(other, name) for name in other["estimates"]}
    is_within = all(low <= (held | one["estimates"])[name] <= high for name, (low, high) in bounds.items())
    return is_within and given.items() <= held.items()
