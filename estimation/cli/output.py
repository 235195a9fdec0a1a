"""Runs a workflow and prints how it ended: results to standard output, all else to standard error."""

import os
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, cast

import typer

from estimation.errors import RunError
from estimation.result_types import Record

if TYPE_CHECKING:
    from estimation.record.directory import RunDirectory


@contextmanager
def keeping_stdout_clean() -> Iterator[None]:
    """What a model prints as it is imported goes to standard error, so that `--json` prints only JSON."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def print_json(content: bytes) -> None:
    """JSON is UTF-8, whatever the locale."""
    sys.stdout.flush()
    sys.stdout.buffer.write(content)
    sys.stdout.flush()


def warn_of_edits(folder: str) -> None:
    """For a command that takes its spec from a run's folder."""
    from estimation.record.directory import RunDirectory
    from estimation.record.inputs import edits_since
    from estimation.report.terminal import notes

    if warnings := edits_since(RunDirectory.at(folder)):
        print(notes(warnings, "Warning: "), file=sys.stderr)


def report(work: Callable[[], "RunDirectory"], as_json: bool, tracking: str | None) -> None:
    from estimation.record.files import read_json
    from estimation.report.outputs import finish_figures
    from estimation.report.progress import already_said
    from estimation.report.terminal import notes
    from estimation.result import printed

    try:
        with keeping_stdout_clean():
            directory = work()
    except (KeyboardInterrupt, RunError) as error:
        stopped = getattr(error, "directory", None)
        if as_json and stopped is not None and stopped.result.is_file():
            print_json(stopped.result.read_bytes())
        if isinstance(error, RunError):
            if _kept(stopped):
                raise RunError(f"{error}{_kept(stopped)}") from None
            raise
        more = f" Nothing is lost. To continue: smm resume {shlex.quote(str(stopped))}" if stopped else ""
        print(f"Stopped.{more}{_kept(stopped)}", file=sys.stderr)
        raise typer.Exit(1) from None
    result = cast(Record, read_json(directory.result))
    if as_json:
        print_json(directory.result.read_bytes())
    else:
        print(printed(result) + "\n", flush=True)
    warnings = [text for text in result["warnings"] if f"Warning: {text}" not in already_said or sys.stderr.isatty()]
    if warnings := warnings + finish_figures(directory, result):
        print(notes(warnings, "Warning: ") + "\n", file=sys.stderr)
    if not as_json:
        print(_next_steps(directory, result, tracking))


def _kept(directory: "RunDirectory | None") -> str:
    if directory is None or not os.path.isfile(directory.finished):
        return ""
    return f"\nThe finished result in {directory} is kept, with its tables and report."


def _next_steps(directory: "RunDirectory", result: Record, tracking: str | None) -> str:
    from estimation.record.tracking import tracking_uri, without_secrets
    from estimation.report.text import table

    folder = shlex.quote(str(directory))
    steps = []
    if result.get("ended_by") == "finish":
        steps.append([f"smm resume {folder}", "go on with what was left"])
    elif result.get("ended_by") == "max_time":
        steps.append(
            [f"smm resume {folder} --set search.max_time=null", "go on with what was left, or give a new time"]
        )
    elif result["status"] == "budget":
        steps.append([f"smm resume {folder} --set search.max_evaluations={2 * result['evaluations']}", "search on"])
    if tracking is not None:
        store = "" if tracking == tracking_uri(None) else f" --tracking {shlex.quote(without_secrets(tracking))}"
        steps.append([f"smm ui{store}", "see it in MLflow"])
    if "cells" not in result and result["estimates"]:
        steps.append([f"smm sweep {folder} --targets 10%", "see how the estimates depend on the targets"])
    lines = table(["", ""], steps, (0, 1)).splitlines()[2:] if steps else []
    following = ["Next:", *(f"  {line}" for line in lines)] if steps else []
    return "\n".join([f"The run is in {directory}", *views(directory), *following])


def views(directory: "RunDirectory") -> list[str]:
    """Lines that say what there is to look at."""
    uses = {
        directory.report: "report.html  open it in a browser",
        directory.tables: "tables/      LaTeX, Markdown and CSV",
        directory.figures: "figures/     PDF and PNG",
        directory.outputs: "outputs/     the model's own tables, arrays and figures",
    }
    return [f"  {line}" for path, line in uses.items() if path.is_file() or any(path.glob("*"))]
