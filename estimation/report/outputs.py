"""Writes the views of a result. Each function returns warnings: a view that fails must not cost the result."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from estimation.record.directory import RunDirectory
from estimation.record.files import replacing
from estimation.report import (
    breakdowns,
    comparison,
    exhibits,
    families,
    hypothesis_tables,
    parameter_tables,
    policy_exhibits,
    result_charts,
    search_charts,
    sweep_charts,
    tables,
)
from estimation.report.chart import Chart, HeatMap
from estimation.report.evaluations import Evaluations
from estimation.report.exhibits import Exhibit
from estimation.report.latex import latex
from estimation.report.markdown import markdown
from estimation.report.names import shown_warnings
from estimation.report.sections import Page, run_page
from estimation.result_types import Record

MOST_PANELS = 12  # in a figure, which has to fit a page
MOST_CELLS = 500  # in the LaTeX and Markdown tables of a sweep

CHARTS: dict[str, Callable[[Record, Evaluations], Chart | HeatMap | list[Chart] | None]] = {
    "estimates": lambda result, _: result_charts.estimates(result),
    "fit": lambda result, _: result_charts.fit(result),
    "families": lambda result, _: families.charts(result, 3 * MOST_PANELS, MOST_PANELS),
    "all_targets": lambda result, _: result_charts.all_targets(result),
    "convergence": search_charts.convergence,
    "failures": search_charts.failures,
    "slices": lambda result, points: search_charts.slices(result, points, MOST_PANELS),
    "profiles": lambda result, _: search_charts.profiles(result, MOST_PANELS),
    "sensitivity": lambda result, _: result_charts.sensitivity(result),
    "fixed_sensitivity": lambda result, _: result_charts.fixed_sensitivity(result),
    "counterfactuals": lambda result, _: policy_exhibits.changes(result, MOST_PANELS // 2),
    "curves": lambda result, _: policy_exhibits.curves(result, MOST_PANELS // 2),
    "sweep": lambda r, _: sweep_charts.estimates(r, MOST_PANELS) or sweep_charts.outcomes(r, MOST_PANELS),
    "sweep_counterfactuals": lambda result, _: sweep_charts.counterfactuals(result, MOST_PANELS // 2),
    "breakdown": lambda result, _: breakdowns.chart(result, MOST_PANELS // 2),
}
TABLES: dict[str, tuple[Callable[[Record], tables.Table], Callable[[Record], Exhibit]]] = {
    "estimates": (tables.estimates, exhibits.estimates),
    "fit": (tables.fit, exhibits.fit),
    "tests": (hypothesis_tables.wald_numbers, hypothesis_tables.wald),
    "fixed": (parameter_tables.fixed_numbers, parameter_tables.fixed),
    "main_targets": (parameter_tables.main_target_numbers, parameter_tables.main_targets),
    "sensitivity": (tables.sensitivity, lambda r: exhibits.sensitivity(r, result_charts.influential(r))),
    "counterfactuals": (tables.counterfactuals, lambda result: policy_exhibits.table(result, is_brief=True)),
    "robustness": (tables.robustness, lambda result: exhibits.robustness(result, MOST_CELLS)),
    "breakdown": (breakdowns.numbers, breakdowns.exhibit),
}


def charts_of(name: str, result: Record, points: Evaluations) -> list[Chart | HeatMap]:
    """Those that one of `CHARTS` gives. If they are several, they are called curve_NAME, or NAME, NAME_2 and so on."""
    found = CHARTS[name](result, points)
    return [*found] if isinstance(found, list) else [found] if found else []


def write_outputs(directory: RunDirectory, result: Record) -> list[str]:
    """What every run leaves. Of the figures, which need matplotlib and seconds, that is only a sweep's own."""
    warnings = write_documents(directory, directory, result)
    return warnings + (write_figures(directory, directory, result, names=["sweep"]) if "cells" in result else [])


def write_documents(
    run: RunDirectory, out: RunDirectory, result: Record, points: Evaluations | None = None
) -> list[str]:
    """The tables and report.html. `points` stand in for history.csv, which an unfinished run lacks."""
    warnings: list[str] = []
    with _noting(warnings, "figures"):  # those that show an earlier state of the run
        ours = rf"({'|'.join(CHARTS)}|curve_[\w-]*)(_\d)?\.(pdf|png)"
        _remove([file for file in out.figures.glob("*") if re.fullmatch(ours, file.name)])
    for name, (numbers, exhibit) in TABLES.items():
        files = [out.tables / f"{name}.{suffix}" for suffix in ("csv", "tex", "md")]
        with _noting(warnings, f"tables/{name}"), _removed_on_failure(files):
            if (table := numbers(result)).rows:
                out.tables.mkdir(parents=True, exist_ok=True)
                tables.write_csv(out.tables / f"{name}.csv", table)
                _write_exhibit(out.tables / name, exhibit(result), exhibits.caveats(result), shown_warnings(result))
            else:
                _remove(files)
    if "cells" in result:
        with _noting(warnings, out.sweep.name):
            tables.write_csv(out.sweep, tables.sweep(result))
    with _noting(warnings, out.report.name), _removed_on_failure([out.report]):
        _write_page(out.report, run_page(run, result, points or Evaluations.read(run.history, list(result["bounds"]))))
    return warnings


def write_report(run: RunDirectory, result: Record, points: Evaluations) -> None:
    """The page alone, for a provisional answer. If it cannot be written, the run goes on without."""
    with _noting([], run.report.name):
        _write_page(run.report, run_page(run, result, points))


def restate_warnings(run: RunDirectory, result: Record) -> None:
    """For a result whose numbers are those of its views. A view that cannot be replaced stays as it is."""
    for name, (_, exhibit) in TABLES.items():
        if (run.tables / f"{name}.tex").is_file():
            with _noting([], name):
                _write_exhibit(run.tables / name, exhibit(result), exhibits.caveats(result), shown_warnings(result))
    with _noting([], run.report.name):
        _write_page(run.report, run_page(run, result, Evaluations.read(run.history, list(result["bounds"]))))


def write_figures(
    run: RunDirectory, out: RunDirectory, result: Record, points: Evaluations | None = None, names: Sequence[str] = ()
) -> list[str]:
    """Those named, or else all that the result has, as PDF and PNG."""
    warnings: list[str] = []
    for name in names or CHARTS:
        with _noting(warnings, f"figures/{name}"):
            points = points or Evaluations.read(run.history, list(result["bounds"]))
            for chart in charts_of(name, result, points):
                from estimation.report.figures import save

                warnings += save(chart, out.figures)
    return list(dict.fromkeys(warnings))


def finish_figures(directory: RunDirectory, result: Record) -> list[str]:
    """What a command adds to `write_outputs`, unless SMM_FIGURES is off. The dear diagnostics wait for `smm report`."""
    if os.environ.get("SMM_FIGURES") == "off":
        return []
    names = [name for name in CHARTS if name not in ("sweep", "slices", "failures")]
    return write_figures(directory, directory, result, names=names)


def write_comparison(out: RunDirectory, runs: comparison.Runs, settings: Sequence[Mapping[str, str]]) -> list[str]:
    warnings: list[str] = []
    with _noting(warnings, "tables/comparison"):
        out.tables.mkdir(parents=True, exist_ok=True)
        tables.write_csv(out.tables / "comparison.csv", comparison.numbers(runs))
        _write_exhibit(out.tables / "comparison", comparison.estimates(runs), comparison.caveats(runs), ())
        _remove(list(out.tables.glob("distance_tests.*")))
        if (tests := hypothesis_tables.distance_numbers(runs, settings)).rows:
            tables.write_csv(out.tables / "distance_tests.csv", tests)
            _write_exhibit(out.tables / "distance_tests", hypothesis_tables.distance(runs, settings), (), ())
    with _noting(warnings, out.report.name):
        _write_page(out.report, comparison.page(runs, settings))
    with _noting(warnings, "figures/comparison"):
        if chart := comparison.chart(runs, MOST_PANELS):
            from estimation.report.figures import save

            warnings += save(chart, out.figures)
    return warnings


@contextmanager
def _noting(warnings: list[str], what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warnings.append(
            f"{what} could not be written ({type(error).__name__}: {error}). The result is not affected, and "
            "`smm report` tries again."
        )


@contextmanager
def _removed_on_failure(paths: Sequence[Path]) -> Iterator[None]:
    """A view of an earlier result would pass for this one's. It is not removed first, or a kill would leave none."""
    try:
        yield
    except Exception:
        _remove(paths)
        raise


def _remove(paths: Sequence[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


def _write_exhibit(stem: Path, exhibit: Exhibit, caveats: Sequence[str], warnings: Sequence[str]) -> None:
    if exhibit.rows:
        _write_text(stem.with_suffix(".tex"), latex(exhibit, caveats, warnings))
        _write_text(stem.with_suffix(".md"), markdown(exhibit, caveats))
    else:
        _remove([stem.with_suffix(".tex"), stem.with_suffix(".md")])


def _write_page(path: Path, page: Page) -> None:
    from estimation.report.page import html

    _write_text(path, html(page))


def _write_text(path: Path, text: str) -> None:
    with replacing(path, durable=False) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
