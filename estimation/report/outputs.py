"""Writes the views of a result into its run directory."""

from collections.abc import Mapping
from typing import Any

from estimation.record.directory import RunDirectory
from estimation.report import tables


def write_outputs(directory: RunDirectory, result: Mapping[str, Any]) -> None:
    for build in (tables.estimates, tables.fit, tables.sensitivity, tables.counterfactuals):
        path, table = directory.tables / f"{build.__name__}.csv", build(result)
        if table.rows:
            tables.write_csv(path, table)
        else:
            path.unlink(missing_ok=True)
    if "cells" in result:
        from estimation.report.sweep_figure import save_sweep_figure

        tables.write_csv(directory.sweep, tables.sweep(result))
        save_sweep_figure(directory.figures, result)
