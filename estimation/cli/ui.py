from typing import Annotated

from typer import Option

from estimation.cli import options as o


def ui(
    tracking: o.Tracking = None,
    port: Annotated[int | None, Option("--port", min=1, max=65535, help="Default: 5000, or the next free one.")] = None,
) -> None:
    """Open the recorded runs in MLflow, on this machine only."""
    from estimation.record.ui import serve

    serve(tracking, port)
