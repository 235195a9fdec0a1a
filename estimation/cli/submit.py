import shlex
from typing import Annotated

from typer import Option

from estimation.cli import options as o
from estimation.cli.fetch import fetch


def submit(
    spec: o.Spec,
    cluster: Annotated[str, Option("--cluster", metavar="CONFIG", help="A cluster config: see docs/cluster.md.")],
    out: o.Out = None,
    sweep: Annotated[bool, Option("--sweep", help="Run the spec's sweep.")] = False,
    targets: Annotated[
        str | None, Option("--targets", metavar="10%", help="Sweep, moving each target this far either way.")
    ] = None,
    leave_one_out: Annotated[bool, Option("--leave-one-out", help="Sweep, dropping each target in turn.")] = False,
    overrides: o.Set = None,
    tracking: o.Tracking = None,
    reuse: o.Reuse = None,
    start_from: o.StartFrom = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print what would be sent, and send nothing.")] = False,
) -> None:
    """Run on Slurm, a Ray cluster, a cloud or Kubernetes.

    SPEC may also be the folder of a run, which then continues there, or is the baseline of a sweep.
    """
    from estimation.cli.output import keeping_stdout_clean
    from estimation.commands import submit as workflow

    dotted = o.assignments(overrides)
    request = workflow.Request(spec, cluster, out, sweep, targets, leave_one_out, dotted, tracking, reuse, start_from)
    with keeping_stdout_clean():
        outcome = workflow.preview(request) if dry_run else workflow.submit(request)
    if isinstance(outcome, str):
        print(outcome, end="")
    elif outcome.stays:
        fetch(str(outcome.directory.path))
    else:
        folder = shlex.quote(str(outcome.directory))
        where = f"{outcome.location} until it is fetched into " if outcome.location else ""
        print(f"Submitted as job {outcome.job['id']}. The run is in {where}{outcome.directory}")
        print(f"Next:\n  smm status {folder}\n  smm logs {folder} --follow\n  smm fetch {folder}")
