from estimation.cli import options as o
from estimation.cli.output import report, warn_of_edits


def finish(
    directory: o.Directory,
    workers: o.Workers = None,
    address: o.Address = None,
    overrides: o.Set = None,
    tracking: o.Tracking = None,
    as_json: o.Json = False,
) -> None:
    """End a live or stopped run at its best point, with full inference.

    A live run does that itself, on its own workers, and this command waits for it. `smm resume` searches on later.
    """
    from estimation.commands.finish import finish_run
    from estimation.record.directory import RunDirectory
    from estimation.record.tracking import tracking_of

    run, dotted = RunDirectory.existing(directory), o.assignments(overrides)
    flags = o.checked_flags(workers, address, tracking or tracking_of(run))
    warn_of_edits(directory)
    report(lambda: finish_run(run, dotted, flags), as_json, flags.tracking)
