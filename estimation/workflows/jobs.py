"""Looks after a run that was submitted: its status, its log, cancelling it and fetching it."""

import re
import shlex
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, fields, replace
from typing import Any

from estimation.errors import InputError, RunError
from estimation.launch.batch_script import last_attempt
from estimation.launch.kinds import launcher_of
from estimation.launch.launcher import Launcher, Phase, State, say
from estimation.launch.programs import last_lines
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json
from estimation.record.tracking import Tracker, tracking_of, tracking_uri
from estimation.report.progress import Progress
from estimation.report.text import duration

SHORTEST_PAUSE, LONGEST_PAUSE = 1.0, 15.0  # seconds between looks at a log; a queue is shared with others
STALE_SECONDS = 60
BY_RESULT: dict[str, Phase] = {"converged": "finished", "budget": "finished", "interrupted": "stopped"}
# Ours, Python's or Slurm's, and the shell's.
ERRORS = re.compile(
    r"^(?:Error: (.+)|(\w+Error: .+|(?:slurmstepd|\[\d{4}-).*error: .+)|\S*/slurm_script: line \d+: +(.+))",
    re.MULTILINE,
)
HINTS = {
    "FileNotFoundError": "The job sees small files beside the spec and the model. List any others under `data:`.",
    "No module named": "Each node needs this package's dependencies and all that the model imports: see the cluster "
    "config's keys `python`, `setup`, `install` and `packages`.",
    **dict.fromkeys(("OUT_OF_MEMORY", "oom-kill", "oom_kill"), "Raise `memory` in the cluster config."),
    " Killed  ": "If nobody killed it, it ran out of memory: raise `memory` in the cluster config.",
}


@dataclass(frozen=True)
class Status:
    """Parts with nothing to say are empty."""

    state: str
    job: str
    progress: str
    result: str
    cause: str
    log: str
    next: str


def _launcher(directory: RunDirectory) -> Launcher[Any]:
    if (launcher := launcher_of(directory)) is None:
        raise InputError(f"The run in {directory} was not sent anywhere with `smm submit`, so it has no job.")
    return launcher


def status(directory: RunDirectory) -> Status:
    """It only reads, so it is safe while the run is being written. A run on this machine has a status too."""
    state, log, is_here, is_known = State("ended", ""), "", True, True
    if (launcher := launcher_of(directory)) is not None:
        with closing(launcher):
            try:
                state, log = launcher.state(), launcher.log()
            except RunError as error:
                state, log, is_known = State("ended", str(error)), launcher.kept_log(), False
        is_here = launcher.shares_files or bool(launcher.job.get("fetched"))
    result = (read_json(directory.result) or {}) if is_here else {}
    phase: str = state.phase
    if state.is_over and is_here and directory.is_live():  # it was resumed by hand
        phase = "running"
    elif BY_RESULT.get(result.get("status", "")) == "finished" and state.is_over:
        phase = "finished"
    elif phase == "ended":
        phase = BY_RESULT.get(result.get("status", ""), "failed") if is_known and is_here else "unknown"
    went_wrong, has_loss = phase in ("failed", "stopped"), result.get("loss") is not None
    tail = last_lines(last_attempt(log)) if went_wrong else ""
    return Status(
        state=phase,
        job=state.words,
        progress=_progress(directory, phase) if is_here else _last_progress_line(log),
        result=f"{result['status']}, loss {result['loss']:.6g}" if phase == "finished" and has_loss else "",
        cause=_cause(result, state, log) if phase == "failed" else "",
        log=tail,
        next=_next(directory, phase, is_here, launcher is not None, result),
    )


def _progress(directory: RunDirectory, phase: str) -> str:
    if not (written := directory.read_progress()):
        return ""
    progress = Progress(**{field.name: written[field.name] for field in fields(Progress) if field.name in written})
    if phase != "running" or written["state"] != "running":
        return str(replace(progress, workers=0, seconds_left=None))
    age = time.time() - written["updated"]
    return str(progress) + (f" (as of {duration(age)} ago)" if age > STALE_SECONDS else "")


def _last_progress_line(log: str) -> str:
    lines = re.findall(r"^\[[\d.]+ \w+\] .* evaluations.*", log, re.MULTILINE)
    return lines[-1] if lines else ""


def _cause(result: dict[str, Any], state: State, log: str) -> str:
    attempt = last_attempt(log)
    errors = ERRORS.findall(attempt)
    cause = result["reason"] if result.get("status") == "failed" else "".join(errors[-1]) if errors else ""
    hints = {hint for sign, hint in HINTS.items() if sign in cause + state.words + last_lines(attempt)}
    return "\n".join([cause.strip() or "It ended without a result.", *sorted(hints)])


def _next(directory: RunDirectory, phase: str, is_here: bool, has_job: bool, result: dict[str, Any]) -> str:
    folder = shlex.quote(str(directory))
    if phase in ("waiting", "running", "unknown"):
        return f"smm logs {folder} --follow" if has_job and phase != "unknown" else ""
    if phase == "finished" or not is_here:
        return f"smm fetch {folder}" if has_job else ""
    if result.get("nothing_to_resume"):
        return "mend the model, and start again from its spec"
    return f"smm submit {folder} --cluster CONFIG" if has_job else f"smm resume {folder}"


def log_pieces(directory: RunDirectory, follow: bool) -> Iterator[str]:
    with closing(_launcher(directory)) as launcher:
        shown, pause = "", SHORTEST_PAUSE
        while True:
            is_last = not follow or launcher.state().is_over
            text = launcher.log()
            yield text.removeprefix(shown)
            if is_last:
                return
            shown, pause = text, min(1.5 * pause, LONGEST_PAUSE) if text == shown else SHORTEST_PAUSE
            time.sleep(pause)


def cancel(directory: RunDirectory) -> State:
    with closing(_launcher(directory)) as launcher:
        launcher.cancel()
        return launcher.state()


def fetch(directory: RunDirectory) -> State:
    """A run that has ended is also copied to its MLflow store, which its job may not have been able to do."""
    with closing(_launcher(directory)) as launcher:
        state = launcher.fetch()
    stored = tracking_of(directory)
    if state.is_over and (uri := tracking_uri(stored)) and (why := Tracker(directory, uri).finish(None)):
        say(f"Warning: MLflow did not take the run ({why}). `smm sync {shlex.quote(str(directory))}` catches up.")
    return state
