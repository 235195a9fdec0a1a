"""The arguments and flags that several commands share."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from estimation.workflows.driver import Flags

Spec = Annotated[str, Argument(metavar="SPEC", help="A spec file, or a bundled experiment: see `smm examples`.")]
Directory = Annotated[str, Argument(metavar="DIR", help="A run's folder.")]
Out = Annotated[
    str | None,
    Option(
        "--out", metavar="DIR", help="The run's folder; an unfinished run in it is resumed. Default: new, in runs/."
    ),
]
Workers = Annotated[
    int | None,
    Option("--workers", metavar="N", help="Ray workers. Default: one for each CPU. 0 evaluates in this process."),
]
Address = Annotated[str | None, Option("--address", metavar="HOST:PORT", help="Join a running Ray cluster.")]
Set = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a spec key, as in search.method=optuna.")
]
Tracking = Annotated[
    str | None,
    Option(
        "--tracking", metavar="URI|off", help="The MLflow store. Default: MLFLOW_TRACKING_URI, else runs/mlflow.db."
    ),
]
Reuse = Annotated[str | None, Option("--reuse", metavar="DIR", help="Start from the evaluations of another run.")]
StartFrom = Annotated[
    str | None,
    Option("--start-from", metavar="DIR", help="Begin at another run's minima, though the model has changed."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON and nothing else.")]

_began: list[float] = []


def start_clock() -> None:
    """For search.max_time, which counts the time that imports take too."""
    _began[:] = [time.monotonic()]


def checked_flags(workers: int | None, address: str | None, tracking: str | None) -> "Flags":
    from estimation.workflows.driver import Flags

    flags = Flags.checked(workers, address, tracking)
    return replace(flags, began=_began.pop()) if _began else flags


def assignments(given: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    from estimation.spec import document

    return document.assignments(given or (), flag)


@contextmanager
def run_flags(workers: int | None, address: str | None, tracking: str | None) -> Iterator["Flags"]:
    """The checked flags. Import the workflow inside the block, so that it and MLflow's process load at once."""
    from estimation.record.tracking import mirror_ready, tracking_uri

    with mirror_ready(tracking_uri(tracking)):
        yield checked_flags(workers, address, tracking)
