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
    as_json: o.Json = False,
) -> None:
    """Estimate a model."""
    from estimation.record.tracking import mirror_ready, tracking_uri

    with mirror_ready(tracking_uri(tracking)):
        from estimation.workflows.driver import Flags
        from estimation.workflows.opening import open_problem
        from estimation.workflows.run import execute

        flags, dotted = Flags.checked(workers, address, tracking), o.assignments(overrides)
        report(lambda: execute(open_problem(spec, dotted=dotted), False, flags, out, reuse), as_json, flags.tracking)
