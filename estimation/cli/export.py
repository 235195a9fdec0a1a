import sys
from typing import Annotated

from typer import Argument, Option

MOST_LISTED = 30


def export(
    directory: Annotated[str, Argument(metavar="DIR", help="A finished run's folder.")],
    out: Annotated[
        str | None, Option("--out", metavar="FILE", help="The zip to write. Default: the folder's name, here.")
    ] = None,
) -> None:
    """Write a replication package: one zip with the code, data, results and a README."""
    from estimation.cli.output import warn_of_edits
    from estimation.commands.export import export as export_run
    from estimation.record.files import shortest
    from estimation.report.terminal import notes
    from estimation.report.text import printable

    package = export_run(directory, out, lambda text: print(text, file=sys.stderr))
    warn_of_edits(directory)
    if package.warnings:
        print(notes(package.warnings, "Warning: ") + "\n", file=sys.stderr)
    print(f"Written to {shortest(package.file)} ({package.file.stat().st_size / 2**20:.1f} MB).")
    if package.code:
        print("It holds these files of yours. See that you may share them all:")
        print("\n".join(f"  {printable(name)}" for name in package.code[:MOST_LISTED]))
        print(f"  and {len(package.code) - MOST_LISTED:,} more\n" * (len(package.code) > MOST_LISTED), end="")
    print("To try it, unzip it in an empty folder and follow its README.md.")
