from typing import Annotated

from typer import Option

from estimation.cli import options as o
from estimation.cli.output import report, warn_of_edits


def resume(
    directory: o.Directory,
    workers: o.Workers = None,
    address: o.Address = None,
    overrides: o.Set = None,
    tracking: o.Tracking = None,
    accept_changes: Annotated[
        bool, Option("--accept-changes", help="Go on although the model's code or data has changed.")
    ] = False,
    retry_failed: Annotated[
        bool, Option("--retry-failed", help="Evaluate again the points that ended in an error, a timeout or a crash.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Continue a run or sweep that was stopped, or give it a larger budget."""
    from estimation.record.directory import RunDirectory
    from estimation.record.tracking import tracking_of
    from estimation.workflows.opening import stored_problem
    from estimation.workflows.run import execute

    run, dotted = RunDirectory.existing(directory), o.assignments(overrides)
    flags = o.checked_flags(workers, address, tracking or tracking_of(run))
    warn_of_edits(directory)

    def work() -> RunDirectory:
        problem, provenance = stored_problem(run, dotted)
        is_sweep = provenance["kind"] == "sweep"
        return execute(problem, is_sweep, flags, run.path, accept_changes=accept_changes, retry_failed=retry_failed)

    report(work, as_json, flags.tracking)
