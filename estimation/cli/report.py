import sys
from typing import Annotated

from typer import Argument, Exit, Option


def report(
    directories: Annotated[list[str], Argument(metavar="DIR...", help="A run's folder; several are set side by side.")],
    out: Annotated[
        str | None,
        Option("--out", metavar="DIR", help="Where to write. Default: the run's folder; for several, new in runs/."),
    ] = None,
) -> None:
    """Write report.html, tables and figures; also of an unfinished run, or of several."""
    from estimation.cli.output import views, warn_of_edits
    from estimation.commands.report import report_on
    from estimation.report.terminal import notes

    target, warnings = report_on(directories, out)
    if len(directories) == 1:
        warn_of_edits(directories[0])
    if warnings:
        print(notes(warnings, "Warning: "), file=sys.stderr)
    if not target.report.is_file():
        print(f"Error: there is no report. If {target} is read-only, give --out.", file=sys.stderr)
        raise Exit(1)
    print("\n".join([f"Written to {target}", *views(target)]))
