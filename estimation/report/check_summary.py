"""What `smm check` found, as it is printed."""

from collections.abc import Mapping
from typing import Any

from estimation.report.text import counted, duration, number, paragraph, printable, ranges, table

Record = Mapping[str, Any]

FEWEST_FOR_A_SHARE = 8  # points


def check_summary(found: Record) -> str:
    parts = [part for stage in found["stages"] for part in _stage(stage)]
    if found["sweep_cells"]:
        parts.append(f"The sweep is valid, and has {counted(found['sweep_cells'], 'cell')}. Its time comes on top.")
    count = sum(len(stage["problems"]) for stage in found["stages"])
    is_partial = any(stage["not_checked"] for stage in found["stages"])
    good = "No problem found so far. With more --seconds, the check goes further." if is_partial else "Ready to run."
    parts.append(f"Not ready: {counted(count, 'problem')} to fix." if count else good)
    return "\n\n".join(filter(None, parts))


def _stage(stage: Record) -> list[str]:
    size = f"{counted(stage['free_parameters'], 'free parameter')}, {counted(stage['targets'], 'target')}"
    if stage["untargeted"]:
        size += f", {counted(len(stage['untargeted']), 'untargeted moment')}"
    start, seconds, memory = stage["start"], stage["seconds"], stage["memory_bytes"]
    has_loss = start["status"] == "ok" and stage["targets"]
    rows = [
        ["spec", f"valid: {size}"],
        ["first point", start["status"] + (f", loss {number(start['loss'])}" if has_loss else "")],
        ["compile time", _compiling(stage)],
        ["run time", seconds and f"{_brief(seconds['median'])} a call; the slowest took {_brief(seconds['slowest'])}"],
        ["memory", memory and f"{memory / 1e6:,.0f} MB a worker at its peak, before Ray's own"],
        ["deterministic", {True: "yes, also in a second process", False: "NO", None: ""}[stage["deterministic"]]],
        *_failing(stage),
        ["move no moment", "" if stage["moves_nothing"] is None else ", ".join(stage["moves_nothing"]) or "none found"],
    ]
    lines = table(["", ""], [[f"  {what}", text] for what, text in rows if text], (0, 1)).splitlines()[2:]
    return [
        "\n".join([printable(stage["name"]), *lines]),
        _first_targets(stage["first_targets"]),
        paragraph(stage["loss_formula"]),
        _forecast(stage["forecast"]),
        paragraph(f"{'; '.join(stage['not_checked'])}.", "Not checked: ") if stage["not_checked"] else "",
        *(_finding(text, "Warning: ") for text in stage["warnings"]),
        *(_finding(text, "Problem: ") for text in stage["problems"]),
    ]


def _first_targets(rows: list[Record]) -> str:
    if not rows:
        return ""
    columns = list(rows[0])[1:]
    cells = [[row["moment"], *("" if row[c] is None else f"{row[c]:.10g}" for c in columns)] for row in rows]
    return table(["first targets, as read", *columns], cells)


def _compiling(stage: Record) -> str:
    if (first := stage["compile_seconds"]) is None:
        return ""
    text = f"{first:.1f} s at the first call" if first >= 0.05 else "none"
    return f"{text}, after {stage['load_seconds']:.1f} s to load the model"


def _failing(stage: Record) -> list[list[str]]:
    if not (sampled := stage["sampled"]):
        return []
    failed = sum(region["points"] for region in stage["failures"].values())
    count = f"{failed:,} of {counted(sampled, 'point')}"
    rows = [["box that fails", f"{failed / sampled:.0%} ({count})" if sampled >= FEWEST_FOR_A_SHARE else count]]
    for kind, region in stage["failures"].items():
        where = ranges(region["where"])
        why = f" ({region['example'][:60]})" if kind == "infeasible" else ""
        rows.append([f"  {kind}", f"{region['points']:,}{why}" + f", all where {where}" * bool(where)])
    return rows


def _forecast(forecast: Record | None) -> str:
    if not forecast:
        return ""
    rows = []
    for workers, times in forecast["seconds"].items():
        low, high, most = (duration(max(value, 1)) for value in times)
        rows.append([workers, low if low == high else f"{low} to {high}", most])
    (few, many, cap), width = forecast["evaluations"], forecast["useful_workers"]
    note = (
        f"A rule of thumb: {few:,} to {many:,} evaluations, and at most {cap:,}. "
        f"Beyond {width:,} workers, a run gains only if you raise search.width."
    )
    return table(["workers", "likely time", "if the budget runs out"], rows, ()) + "\n" + paragraph(note)


def _brief(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else duration(seconds)


def _finding(text: str, prefix: str) -> str:
    """Its first line is wrapped. The rest may be a traceback, which is kept as it is."""
    first, *rest = text.splitlines()
    return "\n".join([paragraph(first, prefix), *(f"    {printable(line)}" for line in rest)])
