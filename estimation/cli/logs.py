from contextlib import suppress
from typing import Annotated

from typer import Option

from estimation.cli import options as o


def logs(
    directory: o.Directory,
    follow: Annotated[bool, Option("--follow", "-f", help="Keep printing until the job ends.")] = False,
) -> None:
    """Print what a submitted job has printed."""
    from estimation.commands.jobs import log_pieces
    from estimation.record.directory import RunDirectory

    with suppress(KeyboardInterrupt):
        for piece in log_pieces(RunDirectory.existing(directory), follow):
            print(piece, end="", flush=True)
