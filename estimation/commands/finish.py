"""`smm finish`: ends a run's search where it stands. Whoever drives the run then carries out its inference."""

import time
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

from estimation.errors import InputError, RunError
from estimation.launch.kinds import launcher_of
from estimation.launch.launcher import has_estimate, say
from estimation.model.source import LIVE
from estimation.record.addition import how_to_go_on
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json
from estimation.workflows.driver import Flags
from estimation.workflows.opening import stored_problem
from estimation.workflows.run import execute

LOOK_SECONDS = 0.25


def finish_run(run: RunDirectory, dotted: Mapping[str, Any], flags: Flags) -> RunDirectory:
    provenance = read_json(run.provenance)
    if provenance is None:
        raise InputError(f"{run} is a stage of a run. Finish the run's own folder.")
    if provenance["kind"] == "table":
        raise InputError(f"{run} holds a table of evaluations, which has no search to finish.")
    if _has_job(run) or run.is_live():
        if dotted:
            raise InputError(f"The run in {run} is still going, so --set cannot change it. Stop it first.")
        _wait_for(run)
    elif has_estimate(run) and not dotted:
        say(f"The run in {run} has already ended.")
    elif (read_json(run.result) or {}).get("nothing_to_resume"):
        raise InputError(f"The run in {run} failed before any point succeeded. Mend the model, and start again.")
    elif LIVE in run.spec.read_text(encoding="utf-8"):
        _request(run)
        raise InputError(
            f"The run in {run} was started from Python, with objects that no file holds, so its model cannot be "
            f"called from here. It is now marked to finish. {how_to_go_on(run)} does that."
        )
    else:
        problem = stored_problem(run, dotted)[0]
        execute(problem, provenance["kind"] == "sweep", flags, run.path, finishes=True)
    return run


def _has_job(run: RunDirectory) -> bool:
    """Whether a job is queued or at work. One that does not write into this folder would not see a request."""
    if (launcher := launcher_of(run)) is None or has_estimate(run):
        return False
    with closing(launcher):
        try:
            is_going = not launcher.state().is_over
        except RunError:
            if not (launcher.shares_files or launcher.job.get("fetched")):
                raise
            return False
    if not launcher.shares_files and (is_going or not launcher.job.get("fetched")):
        steps = [f"`{run.command(verb)}`" for verb in ["cancel"] * is_going + ["fetch"]]
        raise InputError(
            f"The run in {run} keeps its evaluations on its cluster. Use {' and '.join(steps)}, and then finish it "
            "here."
        )
    return is_going


def _request(run: RunDirectory) -> None:
    try:
        run.finish_request.touch()
    except OSError as error:
        raise InputError(f"{run} cannot be written: {error.strerror}. Only its owner can finish it.") from None


def _wait_for(run: RunDirectory) -> None:
    _request(run)
    say(f"The run in {run} was told to finish. Waiting for its inference, which goes on if you stop waiting.")
    while run.is_live() or _has_job(run):
        time.sleep(LOOK_SECONDS if run.is_live() else 60 * LOOK_SECONDS)  # a queue is shared with others
    if not has_estimate(run):
        raise RunError(
            f"The run in {run} stopped before it had finished. `{run.command('status')}` says why, and "
            f"`{run.command('finish')}` finishes it here."
        )
    with suppress(OSError):  # it may have ended by itself without seeing the request
        run.finish_request.unlink(missing_ok=True)
