from estimation.cli import options as o
from estimation.errors import RunError


def cancel(directory: o.Directory) -> None:
    """Stop a submitted job. What it has evaluated is kept."""
    from estimation.commands import jobs
    from estimation.record.directory import RunDirectory

    state = jobs.cancel(RunDirectory.existing(directory))
    if not state.is_over:
        raise RunError(f"The job was told to stop, but has not yet. {state.words}")
    print(state.words)
