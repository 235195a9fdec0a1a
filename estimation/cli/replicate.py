import sys
from collections import Counter
from typing import Annotated

from typer import Argument, Exit, Option

from estimation.cli import options as o
from estimation.cli.output import keeping_stdout_clean


def replicate(
    paper: Annotated[str, Argument(metavar="PAPER", help="A bundled paper, or a folder with a replicate.py.")],
    out: Annotated[str | None, Option("--out", metavar="DIR", help="Where to write; unfinished work resumes.")] = None,
    workers: o.Workers = None,
    address: o.Address = None,
    tracking: o.Tracking = None,
) -> None:
    """Rerun a paper, and set each published figure beside ours."""
    from estimation.commands import replicate as workflow
    from estimation.record.directory import RunDirectory
    from estimation.report.terminal import notes
    from estimation.report.text import number, paragraph, table
    from estimation.workflows.driver import Flags

    try:
        with keeping_stdout_clean():
            done = workflow.replicate(paper, out, Flags.checked(workers, address, tracking))
    except KeyboardInterrupt:
        print("Stopped. With that folder as --out, the same command continues.", file=sys.stderr)
        raise Exit(1) from None
    reasons: dict[str, int] = {}
    rows = []
    for quantity, published, computed, _, verdict, note in done.table.rows:
        mark = f" [{reasons.setdefault(note, len(reasons) + 1)}]" if verdict == "does not match" else ""
        rows.append([quantity, f"{published:.6g}".replace("nan", "-"), number(computed), verdict + mark])
    counts = Counter(row[4] for row in done.table.rows)
    parts = [
        table(["quantity", "published", "computed", "verdict"], rows, (0, 3)),
        "\n".join(paragraph(note, f"[{i}] ") for note, i in reasons.items()),
        table(["verdict", "rows"], [[verdict, str(count)] for verdict, count in counts.most_common()]),
        notes(done.labels, "Note: "),
        f"replication.csv, the figures and the runs are in {RunDirectory(done.directory)}",
    ]
    print("\n\n".join(filter(None, parts)))
