"""All the runs under runs/, for `smm status` with no folder."""

import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from estimation.commands.jobs import status
from estimation.errors import InputError, RunError
from estimation.launch.kinds import launcher_of
from estimation.launch.launcher import has_estimate
from estimation.record.directory import RUNS, RunDirectory
from estimation.record.files import read_json
from estimation.report.text import duration, table

AT_ONCE = 8  # clusters that are asked; one that is out of reach takes long to say so
UNCLEAR = ("unknown", "unreadable")


@dataclass(frozen=True)
class _Row:
    directory: RunDirectory
    state: str
    loss: float | None
    began: float


def overview() -> str:
    """The newest comes last, next to the prompt."""
    runs = [run for path in sorted(RUNS.glob("*")) if os.path.isfile((run := RunDirectory.at(path)).provenance)]
    if not runs:
        return f"There are no runs under {RUNS}/. For one that is elsewhere, give its folder: smm status DIR"
    with ThreadPoolExecutor(AT_ONCE) as threads:
        rows = sorted(threads.map(_row, runs), key=lambda row: row.began)
    cells = [
        [
            str(row.directory),
            row.state,
            "-" if row.loss is None else f"{row.loss:.6g}",
            duration(max(time.time() - row.began, 0)),
        ]
        for row in rows
    ]
    note = "\n\n`smm status DIR` says more about a run, and logs in to its cluster if need be."
    return table(["run", "state", "best loss", "age"], cells, (0, 1)) + note * any(r.state in UNCLEAR for r in rows)


def _row(run: RunDirectory) -> _Row:
    began = run.provenance.stat().st_mtime
    try:
        provenance = read_json(run.provenance) or {}
        with suppress(LookupError, ValueError):
            began = datetime.fromisoformat(provenance["created"]).timestamp()
        return _Row(run, *_state_and_loss(run), began)
    except (InputError, RunError, OSError):
        return _Row(run, "unreadable", None, began)


def _state_and_loss(run: RunDirectory) -> tuple[str, float | None]:
    """No cluster is asked about a run that has finished, and none that would ask for a password."""
    launcher = launcher_of(run)
    is_up = ", cluster up" if launcher is not None and launcher.job.get("up") else ""
    if has_estimate(run) and not run.is_live():
        return f"finished{is_up}", (read_json(run.result) or {}).get("loss")
    stored = run.read_progress().get("best_loss")
    try:
        if launcher is not None and not launcher.is_at_hand():
            return f"unknown{is_up}", stored
        found = status(run)
    except InputError:  # a token that is refused, say
        return f"unknown{is_up}", stored
    best = re.search(r"best loss (\S+)", found.progress)
    return found.state + is_up, float(best[1]) if best else stored
