"""The smm command. Each command's module imports its workflow only when it runs, so that help is quick."""

import io
import logging
import sys
from typing import Annotated

import typer

from estimation.cli import (
    cancel,
    check,
    evaluate,
    examples,
    export,
    fetch,
    finish,
    init,
    logs,
    replicate,
    report,
    resume,
    run,
    status,
    submit,
    sweep,
    sync,
    ui,
)
from estimation.cli.options import start_clock
from estimation.errors import InputError, RunError
from estimation.execution.headroom import fit_blas_to_limit

app = typer.Typer(
    help="Estimate structural economic models by matching moments. To see it work: smm run employment",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (
    init.init,
    check.check,
    run.run,
    resume.resume,
    finish.finish,
    sweep.sweep,
    evaluate.evaluate,
    report.report,
    export.export,
    submit.submit,
    status.status,
    logs.logs,
    cancel.cancel,
    fetch.fetch,
    replicate.replicate,
    examples.examples,
    ui.ui,
    sync.sync,
):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)  # else it is cut at the line's end


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"smm-cluster {version('smm-cluster')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")] = False,
) -> None:
    """Flags that come before any command."""


def main() -> None:
    """Exit 0 if there is an estimate, 2 for bad input and 1 for any other failure."""
    start_clock()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a cluster's locale may have no Greek
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("Warning: %(message)s"))
    logging.getLogger("estimation").addHandler(handler)
    fit_blas_to_limit()
    try:
        app(prog_name="smm")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
