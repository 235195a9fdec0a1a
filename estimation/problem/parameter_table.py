"""`parameters: params.csv`: a row for each item that the spec could have listed, and a column for each of its keys."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from estimation.errors import InputError, suggestion
from estimation.limits import MAX_PARAMETERS
from estimation.spec.document import Document
from estimation.tables.cells import Row, heading_of
from estimation.tables.columns import Layout, read_columns
from estimation.tables.table import open_table

NAME_HEADINGS = ("parameter", "name", "param")
TEXTS = ("scale", "label", "latex", "group", "order", "names", "simplex", "covariance")
NUMBERS = ("lower", "upper", "start", "value", "se", "prior_mean", "prior_sd", "size")
OTHER_HEADINGS = {  # each would change the problem if it were passed over
    "lower": r"lb|lo|low|min|lower.?bound",
    "upper": r"ub|hi|high|max|upper.?bound",
    "start": r"init(ial)?|guess|x0|start.+",
    "se": r"sd|std.*|stderr",
    "value": r"fixed",
}
SWITCHES = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def read_parameters(document: Document, path: Path) -> dict[str, Any]:
    """The spec's `parameters`, from the table. Each item's place is noted in the document."""
    table = open_table(path, [*NAME_HEADINGS, *TEXTS, *NUMBERS])
    headings = [heading_of(cell) for cell in table.header]
    for heading in headings:
        for ours, pattern in OTHER_HEADINGS.items():
            if re.fullmatch(pattern, heading):
                raise InputError(f"{table.place(table.header_line)}: rename the column '{heading}' to '{ours}'.")
    key = next((name for name in NAME_HEADINGS if name in headings), NAME_HEADINGS[0])
    layout = Layout((key, *TEXTS), NUMBERS, (*TEXTS, *NUMBERS), row_names=key, max_rows=2 * MAX_PARAMETERS)
    open_sides: dict[tuple[int, str], float] = {}
    lines, columns = read_columns(replace(table, rows=_without_infinities(table.rows, headings, open_sides)), layout)
    items: dict[str, Any] = {}
    for i, line in enumerate(lines):
        row = {name: cells[i] for name, cells in columns.items() if cells[i] != "" and cells[i] == cells[i]}
        row |= {side: open_sides[line, side] for side in ("lower", "upper") if (line, side) in open_sides}
        if (name := row.pop(key)) in items:
            raise InputError(f"{table.place(line)}: '{name}' has a row already. Keep one.")
        items[name] = _item(row, table.place(line))
        document.elsewhere["parameters", name] = table.place(line)
    return _with_blocks(items)


def _without_infinities(rows: Iterator[Row], headings: list[str], found: dict[tuple[int, str], float]) -> Iterator[Row]:
    """Only a bound may be infinite, so the reader of numbers is not shown those."""
    for line, cells in rows:
        cells = list(cells)
        for i, (heading, cell) in enumerate(zip(headings, cells, strict=False)):
            if heading in ("lower", "upper") and (
                match := re.fullmatch(r"(?i)([-−+]?)(\.?inf(inity)?|∞)", cell.strip())
            ):
                found[line, heading], cells[i] = math.inf if match[1] in "+" else -math.inf, ""
        yield line, cells


def _item(row: dict[str, Any], place: str) -> dict[str, Any]:
    if "lower" in row or "upper" in row:
        if "lower" not in row or "upper" not in row:
            raise InputError(f"{place}: give both `lower` and `upper`. For an open side, write inf or -inf.")
        row["bounds"] = [row.pop("lower"), row.pop("upper")]
    if prior := {key.removeprefix("prior_"): row.pop(key) for key in ("prior_mean", "prior_sd") if key in row}:
        row["prior"] = prior
    if "names" in row:
        row["names"] = re.split(r"\s*[,;]\s*|\s+", row["names"].strip())
    for key in {"simplex", "covariance"} & row.keys():
        if row[key].lower() not in SWITCHES:
            raise InputError(f"{place}: {key} cannot be '{row[key]}'. {suggestion(row[key], SWITCHES)}")
        row[key] = SWITCHES[row[key].lower()]
    if "size" in row and math.isfinite(row["size"]) and row["size"] == int(row["size"]):
        row["size"] = int(row["size"])
    return row


def _with_blocks(items: dict[str, Any]) -> dict[str, Any]:
    """Rows such as `age[0]` and `age[1]` make a block, whose every entry they then take the place of."""
    inner: dict[str, list[str]] = {}
    for name in items:
        if match := re.fullmatch(r"([^\[\]]+)\[([^\[\]]+)\]", name):
            inner.setdefault(match[1], []).append(match[2])
    whole: dict[str, Any] = {}
    for name, item in items.items():
        stem = name.partition("[")[0]
        if stem in inner and stem not in items and stem not in whole:
            keys = inner[stem]
            is_vector = set(keys) == set(map(str, range(len(keys))))
            whole[stem] = {"size": len(keys), "value": 0.0} if is_vector else {"names": keys, "value": 0.0}
        whole[name] = item
    return whole
