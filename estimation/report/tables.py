"""A result's tables, as rows of text and numbers."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from estimation.record.history import distinct
from estimation.report.findings import effect_on, estimate_rows, prices
from estimation.report.policies import curves
from estimation.report.sweep_findings import j_p_value
from estimation.result_types import Cell, Record
from estimation.tables.delimited import quote, write_lines


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]  # text, numbers, or None for what is not known


def write_csv(path: Path, table: Table) -> None:
    def cell(value: Any) -> str:
        return quote(value) if isinstance(value, str) else "" if value is None or value != value else str(value)

    rows = (table.header, *table.rows)
    path.parent.mkdir(exist_ok=True)
    write_lines(
        path, (",".join(map(cell, row)) for row in rows), (c for row in rows for c in row if isinstance(c, str))
    )


def estimates(result: Record) -> Table:
    rows = [
        [row.name, row.value, row.se, *(row.interval or (None, None)), row.worst_case_se]
        for row in estimate_rows(result)
    ]
    return Table(["parameter", "estimate", "se", "interval_low", "interval_high", "worst_case_se"], rows)


def fit(result: Record) -> Table:
    details, targets, untargeted = result["moment_fit"] or {}, result["targets"], set(result["untargeted"])
    extra = ("se", "misfit", "misfit_se", "loss_share")
    rows = [
        [
            name,
            result["target_labels"].get(name, ""),
            name not in untargeted,
            targets.get(name),
            result["moments"][name],
        ]
        + [(details.get(name) or {}).get(column) for column in extra]
        for name in dict.fromkeys([*targets, *result["moments"]])
        if name in result["moments"]
    ]
    return Table(["moment", "label", "targeted", "target", "model", "model_se", *extra[1:]], rows)


def sensitivity(result: Record) -> Table:
    by_parameter = {name: slopes for name, slopes in (result["sensitivity"] or {}).items() if slopes}
    moments = list(next(iter(by_parameter.values()), ()))
    rows = [[moment, *(slopes[moment] for slopes in by_parameter.values())] for moment in moments]
    return Table(["moment", *by_parameter], rows)


def counterfactuals(result: Record) -> Table:
    columns = ("value", "se", "change", "change_se")
    rows = [
        [name, moment, *(entry.get(column) for column in columns)]
        for name, moments in result["counterfactuals"].items()
        for moment, entry in moments.items()
    ]
    for name in result["counterfactuals"]:
        rows += [
            [name, f"parameter.{p}", *(entry.get(column) for column in columns)] for p, entry in prices(result, name)
        ]
    for curve in curves(result):
        what = f"{'scale' if curve.is_scaled else 'parameter'}.{curve.parameter}"
        rows += [[point, what, at, None, None, None] for point, at in curve.points.items()]
    return Table(["counterfactual", "moment", *columns], rows)


def sweep(result: Record) -> Table:
    cells = result["cells"]
    leading = ("cell", "status", "loss", "evaluations")
    trailing = ("jumped", "reason")

    def keys(block: Literal["parameters", "targets", "predicted", "moments"]) -> list[str]:
        return list(dict.fromkeys(name for cell in cells.values() for name in cell[block]))

    parameters, targets, predicted = keys("parameters"), keys("targets"), keys("predicted")
    errors = _error_columns(result)
    moments = [] if result["estimates"] else keys("moments")  # with nothing to estimate, they are the result
    policies = [(name, moment) for name, moments in result["counterfactuals"].items() for moment in moments]
    solved = [(name, price) for name in result["counterfactuals"] for price, _ in prices(result, name)]
    header = [
        *leading,
        *distinct(parameters, leading + trailing, "parameter"),
        *(f"target.{name}" for name in targets),
        *(f"moment.{name}" for name in moments),
        *(f"predicted.{name}" for name in predicted),
        *errors,
        *(f"counterfactual.{name}.{moment}" for name, moment in policies),
        *(f"change.{name}.{moment}" for name, moment in policies),
        *(f"counterfactual.{name}.parameter.{price}" for name, price in solved),
        *trailing,
    ]
    rows = [
        [
            name,
            *(cell.get(column) for column in leading[1:]),
            *map(cell["parameters"].get, parameters),
            *map(cell["targets"].get, targets),
            *map(cell["moments"].get, moments),
            *map(cell["predicted"].get, predicted),
            *_errors(cell, errors),
            *(effect_on(m, n, cell["counterfactuals"]).get(key) for key in ("value", "change") for n, m in policies),
            *(effect_on(price, n, cell["counterfactual_parameters"])["value"] for n, price in solved),
            *(cell.get(column) for column in trailing),
        ]
        for name, cell in cells.items()
    ]
    return Table(header, rows)


def _error_columns(result: Record) -> list[str]:
    """Those of a sweep with `inference`."""
    cells = [cell for cell in result.get("cells", {}).values() if cell.get("standard_errors") is not None]
    names = dict.fromkeys(name for cell in cells for name in (*cell["estimates"], *cell["standard_errors"]))
    return [*(f"se.{name}" for name in names), "j_p_value"] if cells else []


def _errors(cell: Cell, columns: Sequence[str]) -> list[float | None]:
    errors = [cell["standard_errors"].get(column.removeprefix("se.")) for column in columns[:-1]]
    return [*errors, j_p_value(cell)] if columns else []


def robustness(result: Record) -> Table:
    """The part of sweep.csv that a paper shows."""
    names, leading = list(result["estimates"]), ("cell", "status", "loss", "jumped")
    errors = _error_columns(result)
    rows = [
        [
            name,
            *(cell.get(column) for column in leading[1:]),
            *map(cell["estimates"].get, names),
            *_errors(cell, errors),
        ]
        for name, cell in result.get("cells", {}).items()
    ]
    return Table([*leading, *distinct(names, leading, "parameter"), *errors], rows)
