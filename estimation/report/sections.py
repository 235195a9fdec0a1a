"""What report.html says about a run, section by section. A section with nothing to show is left out."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from estimation.record.addition import unfinished_addition
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json
from estimation.report import (
    breakdowns,
    exhibits,
    families,
    hypothesis_tables,
    parameter_tables,
    policy_exhibits,
    result_charts,
    search_charts,
    sweep_charts,
)
from estimation.report.chart import Chart, HeatMap
from estimation.report.coarse import coarse_table
from estimation.report.digits import rounded
from estimation.report.evaluations import Evaluations
from estimation.report.exhibits import Exhibit, first_of
from estimation.report.findings import bounds_of, is_finished
from estimation.report.model_outputs import Gallery, galleries
from estimation.report.names import parameter_label, shown_warnings
from estimation.report.policies import effects
from estimation.report.sweep_findings import effect, has_inference, unusual_cells
from estimation.report.text import counted
from estimation.result_types import FailureRegion, Record, status_words

MOST_PANELS, MOST_OUTCOMES = 60, 12
MOST_CELLS = 40_000  # of a folded table; a longer one is in the CSV files only


class Verbatim(NamedTuple):
    text: str


class Folded(NamedTuple):
    """Shown on a click, and not printed."""

    title: str
    block: Exhibit | Verbatim


Block = str | Exhibit | Chart | HeatMap | Verbatim | Folded | Gallery


class Page(NamedTuple):
    title: str
    status: str
    facts: list[str]
    warnings: list[str]
    labels: list[str]
    sections: dict[str, list[Block]]


def present(sections: dict[str, list[Block | None]]) -> dict[str, list[Block]]:
    def has_content(block: Block | None) -> bool:
        inner = block.block if isinstance(block, Folded) else block
        return bool(inner.rows if isinstance(inner, Exhibit) else inner)

    kept = {title: [block for block in blocks if block and has_content(block)] for title, blocks in sections.items()}
    return {title: blocks for title, blocks in kept.items() if blocks}


def status_of(result: Record) -> str:
    return status_words(result).replace("interrupted", "unfinished").capitalize()


def facts(result: Record) -> list[str]:
    cells = result.get("cells", {})
    spent = sum(cell["evaluations"] for cell in cells.values()) + breakdowns.evaluations(result)
    found = [
        f"loss {rounded(result['loss'], 5)}" if result["loss"] is not None and result["targets"] else "",
        counted(len(result["bounds"]), "free parameter"),
        counted(len(result["targets"]), "target"),
        counted(spent or result["evaluations"], "evaluation"),
        f"a sweep of {counted(len(cells) - 1, 'cell')}" if len(cells) > 1 else "",
    ]
    return [fact for fact in found if fact]


def run_page(directory: RunDirectory, result: Record, points: Evaluations) -> Page:
    convergence = search_charts.convergence(result, points)
    sections: dict[str, list[Block | None]] = {
        "Estimates" if result["estimates"] else "Parameters": _estimates(result),
        **_sweep(result),
        "Model against target" if result["targets"] else "Moments": _fit(result),
        "Convergence": [result["reason"] if convergence and result["status"] == "converged" else None, convergence],
        "Minima found": _minima(result),
        "Where the model failed": _failures(result, points),
        "Shape of the loss": _shape(result, points),
        "Sensitivity": [
            parameter_tables.main_targets(result),
            result_charts.sensitivity(result),
            result_charts.fixed_sensitivity(result),
        ],
        "Counterfactuals": [
            *policy_exhibits.curves(result, MOST_OUTCOMES),
            policy_exhibits.table(result, 40),
            policy_exhibits.resampled(result, MOST_OUTCOMES),
            policy_exhibits.changes(result, MOST_OUTCOMES),
        ],
        "The model's outputs": [*galleries(directory, result)],
        "Provenance": _provenance(directory, result),
    }
    warnings = shown_warnings(result)
    return Page(result["name"], status_of(result), facts(result), warnings, result["labels"], present(sections))


def _estimates(result: Record) -> list[Block | None]:
    table, chart = exhibits.estimates(result), result_charts.estimates(result)
    if chart is not None:
        bounds = [
            f"[{lower:.4g}, {upper:.4g}]".replace("inf", "∞")
            for lower, upper in map(partial(bounds_of, result), result["bounds"])
        ]
        rows = [[*row, pair] for row, pair in zip(table.rows, bounds, strict=True)]
        table = replace(table, header=[*table.header, "Bounds"], rows=rows, strips=chart.panels[0])
    if "Worst-case s.e." in table.header:
        table = replace(table, note=f"{table.note} The worst-case error holds however the targets are correlated.")
    held = parameter_tables.fixed(result)
    held = replace(held, header=["Not estimated here", *held.header[1:]])
    selection = Folded("Estimates from the most telling targets", hypothesis_tables.selection(result))
    tests, priors = hypothesis_tables.wald(result), replace(exhibits.priors(result), note="")
    return [table, tests, exhibits.resampling(result), priors, coarse_table(result), held, selection]


def _fit(result: Record) -> list[Block | None]:
    chart, summary, others = result_charts.fit(result), result_charts.all_targets(result), result["untargeted"]
    blocks: list[Block | None] = [*families.charts(result, MOST_PANELS, MOST_PANELS), summary]
    if chart is not None:
        table = exhibits.moment_rows(result, result_charts.worst_fitted(result)).trimmed()
        blocks.append(replace(table, strips=chart.panels[0], note=chart.omitted))
    blocks.append(exhibits.conditions(result))
    table = exhibits.moment_rows(result, others[: exhibits.MOST_UNTARGETED]).columns(range(7)).trimmed()
    heading = "Untargeted moment" if result["targets"] else "Moment"
    note = first_of(len(table.rows), len(others), "moments")
    blocks.append(replace(table, header=[heading, *table.header[1:]], note=note))
    if (summary or note) and 7 * len(result["moments"]) <= MOST_CELLS:
        everything = exhibits.moment_rows(result, exhibits.targeted(result) + others).trimmed()
        blocks.append(Folded(f"All {len(everything.rows):,} moments", everything))
    return blocks


def _minima(result: Record) -> list[Block | None]:
    if len(result["minima"]) > 1:
        return [exhibits.minima(result)]
    if not result["minima"] or not result["estimates"]:
        return []
    if (starts := result["minima"][0]["starts"]) > 1:
        return [f"One minimum was found. {starts:,} local searches ended there."]
    return ["One minimum was found, by a single local search. That does not rule out a better one elsewhere."]


def _shape(result: Record, points: Evaluations) -> list[Block | None]:
    chart = search_charts.profiles(result, MOST_PANELS) or search_charts.slices(result, points, MOST_PANELS)
    if chart is None and result["estimates"] and is_finished(result):
        return ["The search visited too few places to show it. Ask for it with inference: {profiles: true}."]
    return [chart]


def _failures(result: Record, points: Evaluations) -> list[Block | None]:
    rows, examples = [], []
    for kind, count in result["failures"].items():
        region = result["failure_regions"].get(kind) or FailureRegion(points=0, example="", where={})
        ranges = region["where"].items()
        where = " and ".join(f"{low:.4g} ≤ {parameter_label(result, p)} ≤ {high:.4g}" for p, (low, high) in ranges)
        example = region["example"].strip()
        gist = example.split("\n")[-1 if kind == "error" else 0].removesuffix(" It was at:")
        rows.append([kind.capitalize(), f"{count:,}", where, gist[:200]])
        if "\n" in example:
            examples.append(Folded(f"{kind.capitalize()}: one message in full", Verbatim(example[-5000:])))
    table = Exhibit(["Kind", "Evaluations", "In the search, always where", "For example"], rows, (0, 2, 3)).trimmed()
    return [table, *examples, search_charts.failures(result, points)]


def _sweep(result: Record) -> dict[str, list[Block | None]]:
    turning: dict[str, list[Block | None]] = {
        "What would reverse a counterfactual": [breakdowns.exhibit(result), breakdowns.chart(result, MOST_OUTCOMES)]
    }
    if len(result.get("cells", ())) < 2:
        return turning
    odd = unusual_cells(result)
    note = first_of(len(odd[:30]), len(odd), "such cells")
    every_cell = exhibits.robustness(result, MOST_CELLS // (len(result["estimates"]) + 3))
    is_open = has_inference(result) and len(result["cells"]) <= MOST_PANELS  # the table is then what was asked for
    return {
        "What moves each estimate" if result["estimates"] else "What moves each moment": [
            Exhibit(["Cell to look at", "Finding", "Why"], odd[:30], (0, 1, 2), note).trimmed(),
            sweep_charts.estimates(result, MOST_PANELS) or sweep_charts.outcomes(result, MOST_PANELS),
            every_cell if is_open else Folded("The estimates in every cell", every_cell),
        ],
        "What moves each counterfactual": [_policy_ranges(result), sweep_charts.counterfactuals(result, 24)],
        **turning,
    }


def _policy_ranges(result: Record, most: int = 40) -> Exhibit:
    rows = []
    for own in effects(result):
        for policy, outcome in own[:most]:
            if found := effect(result, policy, outcome):
                numbers = [rounded(value, 3) for value in found[:3]]
                rows.append([policy, outcome.label(result), *numbers, found.same_sign])
    return Exhibit(["Counterfactual", "Moment", "Change", "Lowest", "Highest", "Same sign"], rows, (0, 1, 5))


def provenance_of(directory: RunDirectory) -> dict[str, Any]:
    """An earlier stage has the provenance of the run that it is part of."""
    path = directory.path
    while (found := read_json(RunDirectory(path).provenance)) is None and path.name == "after":
        path = path.parent
    return found or {}


def _provenance(directory: RunDirectory, result: Record) -> list[Block | None]:
    found = provenance_of(directory)
    rows = [
        ["Folder", directory.path.name],
        ["Started", found.get("created", "").replace("T", " ").replace("+00:00", " UTC")],
        ["Resumed", counted(len(found["starts"]) - 1, "time") if len(found.get("starts", ())) > 1 else ""],
        ["Machine", ", ".join(found[key] for key in ("host", "system") if key in found)],
        ["Model", found.get("models", {}).get("model", {}).get("entry point", "") * (directory.path.name != "after")],
        ["Hash of the code", found.get("code_hash", "")],
        ["Versions", ", ".join(f"{name} {version}" for name, version in found.get("versions", {}).items())],
    ]
    blocks: list[Block | None] = [Exhibit(["", ""], [row for row in rows if row[1]], (0, 1))]
    if spec := _spec_of(directory, result):
        blocks.append(Folded("The spec, as it was run", Verbatim(spec[:50_000] + "…" * (len(spec) > 50_000))))
    return blocks


def _spec_of(directory: RunDirectory, result: Record) -> str:
    """The folder's spec may ask for more than this result has."""
    addition = unfinished_addition(directory) if directory.finished.is_file() else None
    if addition is not None and addition.warning in result["warnings"]:
        return addition.spec
    return directory.spec.read_text(encoding="utf-8", errors="replace") if directory.spec.is_file() else ""
