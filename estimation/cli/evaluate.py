import sys
from typing import Annotated

from typer import Exit, Option

from estimation.cli import options as o
from estimation.cli.output import keeping_stdout_clean, print_json


def evaluate(
    spec: o.Spec,
    at: Annotated[
        list[str] | None,
        Option("--at", metavar="NAME=VALUE", help="Default: a run's estimate, else the start, else mid-bounds."),
    ] = None,
    overrides: o.Set = None,
    as_json: o.Json = False,
) -> None:
    """Call the model once, in this process."""
    from estimation.commands.evaluate import evaluate_once
    from estimation.record.files import to_json
    from estimation.report.terminal import evaluation_summary

    with keeping_stdout_clean():
        record = evaluate_once(spec, o.assignments(at, "--at"), {}, o.assignments(overrides))
    if as_json:
        print_json(to_json(record))
    else:
        print(evaluation_summary(record), flush=True)
    if record["status"] != "ok":
        print(f"The evaluation ended as '{record['status']}':\n{record['message']}", file=sys.stderr)
        raise Exit(1)
