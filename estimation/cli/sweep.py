from typing import Annotated

from typer import Option

from estimation.cli import options as o
from estimation.cli.output import report, warn_of_edits


def sweep(
    spec: o.Spec,
    targets: Annotated[
        str | None, Option("--targets", metavar="10%", help="Move each target this far either way; or 1se.")
    ] = None,
    leave_one_out: Annotated[bool, Option("--leave-one-out", help="Drop each target in turn.")] = False,
    out: o.Out = None,
    workers: o.Workers = None,
    address: o.Address = None,
    overrides: o.Set = None,
    tracking: o.Tracking = None,
    reuse: o.Reuse = None,
    start_from: o.StartFrom = None,
    as_json: o.Json = False,
) -> None:
    """See how the estimates depend on the targets and the assumptions.

    SPEC may also be the folder of a run, which is then the baseline and is not estimated again.
    """
    with o.run_flags(workers, address, tracking) as flags:
        from estimation.workflows.run import execute_sweep

        dotted = o.assignments(overrides)
        warn_of_edits(spec)
        report(
            lambda: execute_sweep(spec, {}, dotted, targets, leave_one_out, flags, out, reuse, start_from=start_from),
            as_json,
            flags.tracking,
        )
