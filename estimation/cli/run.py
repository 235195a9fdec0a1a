from estimation.cli import options as o
from estimation.cli.output import report


def run(
    spec: o.Spec,
    out: o.Out = None,
    workers: o.Workers = None,
    address: o.Address = None,
    overrides: o.Set = None,
    tracking: o.Tracking = None,
    reuse: o.Reuse = None,
    start_from: o.StartFrom = None,
    as_json: o.Json = False,
) -> None:
    """Estimate a model."""
    with o.run_flags(workers, address, tracking) as flags:
        from estimation.workflows.opening import open_problem
        from estimation.workflows.run import execute

        dotted = o.assignments(overrides)
        report(
            lambda: execute(open_problem(spec, dotted=dotted), False, flags, out, reuse, start_from=start_from),
            as_json,
            flags.tracking,
        )
