import shlex

from typer import Exit

from estimation.cli import options as o
from estimation.cli.output import report
from estimation.cli.status import status


def fetch(directory: o.Directory, as_json: o.Json = False) -> None:
    """Bring a submitted run home, copy it to MLflow and print its result."""
    import sys
    from contextlib import redirect_stdout

    from estimation.commands import jobs
    from estimation.launch.launcher import has_estimate
    from estimation.record.directory import RunDirectory
    from estimation.record.tracking import tracking_of, tracking_uri

    run = RunDirectory.existing(directory)
    state = jobs.fetch(run)
    if state.is_over and has_estimate(run):
        report(lambda: run, as_json, tracking_uri(tracking_of(run)))
        return
    with redirect_stdout(sys.stderr):
        status(directory)
        if not state.is_over:
            print(f"There is no estimate yet. What has been evaluated so far is in {shlex.quote(str(run))}.")
    raise Exit(1)
