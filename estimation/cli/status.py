from dataclasses import asdict
from typing import Annotated

from typer import Argument

Directory = Annotated[str | None, Argument(metavar="DIR", help="A run's folder. Default: list all under runs/.")]


def status(directory: Directory = None) -> None:
    """Show a run's place in the queue, its progress, and why it failed if it did.

    With no folder, list the runs under runs/ with their state, best loss and age.
    """
    from estimation.commands import jobs
    from estimation.commands.overview import overview
    from estimation.record.directory import RunDirectory
    from estimation.report.text import printable

    if directory is None:
        print(overview())
        return
    for label, text in asdict(jobs.status(RunDirectory.existing(directory))).items():
        for i, line in enumerate(text.splitlines()):
            print(f"{'' if i else f'{label.capitalize()}:':<10}{printable(line)}")
