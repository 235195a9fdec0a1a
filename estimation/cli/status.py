from dataclasses import asdict

from estimation.cli import options as o


def status(directory: o.Directory) -> None:
    """Show a run's place in the queue, its progress, and why it failed if it did."""
    from estimation.commands import jobs
    from estimation.record.directory import RunDirectory
    from estimation.report.text import printable

    for label, text in asdict(jobs.status(RunDirectory.existing(directory))).items():
        for i, line in enumerate(text.splitlines()):
            print(f"{'' if i else f'{label.capitalize()}:':<10}{printable(line)}")
