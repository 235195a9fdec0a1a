import signal
import sys
from typing import Annotated

from typer import Exit, Option

from estimation.cli import options as o
from estimation.cli.output import keeping_stdout_clean, print_json


def check(
    spec: o.Spec,
    workers: Annotated[
        int | None, Option("--workers", metavar="N", min=0, help="Forecast the time on this many workers too.")
    ] = None,
    seconds: Annotated[
        float, Option("--seconds", metavar="S", min=0, help="How long to try the model, once it has answered.")
    ] = 45,
    overrides: o.Set = None,
    as_json: o.Json = False,
) -> None:
    """Try a spec and its model for a minute, before a long run.

    It exits with 1 if it finds something that would spoil the run.
    """
    from estimation.commands.check import check_problem
    from estimation.record.files import to_json
    from estimation.report.check_summary import check_summary
    from estimation.workflows.opening import open_problem

    def say(text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a model that hangs is ended too
    with keeping_stdout_clean():
        found = check_problem(open_problem(spec, dotted=o.assignments(overrides)), seconds, workers, say)
    if as_json:
        print_json(to_json(found))
    else:
        print(check_summary(found), flush=True)
    if not found["ok"]:
        raise Exit(1)
