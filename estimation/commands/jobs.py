"""Looks after a run that was submitted: its status, its log, cancelling it and fetching it."""

import re
import shlex
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, fields, replace
from typing import Any

from estimation.errors import InputError, RunError
from estimation.launch.batch_script import last_attempt
from estimation.launch.kinds import launcher_of
from estimation.launch.launcher import Launcher, Phase, State, say
from estimation.launch.programs import last_lines
from estimation.launch.ssh import Dropped
from estimation.record.addition import Addition, unfinished_addition
from estimation.record.directory import RunDirectory
from estimation.record.files import DamagedResult, read_json
from estimation.record.tracking import Tracker, tracking_of, tracking_uri
from estimation.report.progress import Progress
from estimation.report.provisional import estimates_table
from estimation.report.text import duration
from estimation.result_types import status_words
from estimation.workflows.saving import say_addition_is_unfinished

SHORTEST_PAUSE, LONGEST_PAUSE = 1.0, 15.0  # seconds between looks at a log; a queue is shared with others
STALE_SECONDS = 60
MOST_DROPS = 2  # of a connection, in a row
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
    "apptainer: not found": "Load it in the cluster config, as in `setup: [module load apptainer]`.",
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
    answer: str
    cause: str
    log: str
    next: str


def _launcher(directory: RunDirectory) -> Launcher[Any]:
    if (launcher := launcher_of(directory)) is None:
        raise InputError(f"The run in {directory} was not sent anywhere with `smm submit`, so it has no job.")
    return launcher


def status(directory: RunDirectory) -> Status:
    """It only reads, so it is safe while the run is being written. A run on this machine has a status too."""
    state, log, is_here, is_known, is_left_by_job = State("ended", ""), "", True, True, False
    if (launcher := launcher_of(directory)) is None:
        written = directory.read_progress()
    else:
        with closing(launcher):
            try:
                state, log, written = launcher.state(), launcher.log(), launcher.progress()
            except RunError as error:
                state, log, is_known = State("ended", str(error)), launcher.kept_log(), False
                written = directory.read_progress() if launcher.shares_files else {}
        is_here = launcher.shares_files or bool(launcher.job.get("fetched"))
        is_left_by_job = is_known and directory.holder.job == launcher.job["id"] != ""  # a kill leaves it signed
    result, addition = _last_attempt(directory, is_here)
    phase: str = state.phase
    if state.is_over and is_here and not is_left_by_job and directory.is_live():  # it was resumed by hand
        phase = "running"
    elif BY_RESULT.get(result.get("status", "")) == "finished" and state.is_over:
        phase = "finished"
    elif phase == "ended":
        phase = BY_RESULT.get(result.get("status", ""), "failed") if is_known and is_here else "unknown"
    elif phase == "finished" and is_here and result.get("status") in ("interrupted", "failed"):
        phase = BY_RESULT.get(result["status"], "failed")  # the folder has changed since its job ended
    went_wrong = phase in ("failed", "stopped")
    tail = last_lines(last_attempt(log)) if went_wrong else ""
    return Status(
        state=phase,
        job=state.words,
        progress=_progress(written, phase) if written or is_here else _last_progress_line(log),
        result=_outcome(result, addition, phase),
        answer=_provisional(written, phase),
        cause=_cause(result, state, log) if phase == "failed" else "",
        log=tail,
        next=(
            _next(directory, phase, is_here, launcher is not None, result)
            + _or_finish(directory, written, phase, is_here)
        ).strip(),
    )


def _last_attempt(directory: RunDirectory, is_here: bool) -> tuple[dict[str, Any], Addition | None]:
    """How the latest work on the run ended, in the keys of a result; and that work, if it adds to a finished run."""
    try:
        addition = unfinished_addition(directory)
        if addition is None or not is_here:
            return ((read_json(directory.result) or {}) if is_here else {}), addition
    except DamagedResult as error:
        return {"status": "failed", "reason": str(error)}, None
    has_failed = addition.failure or directory.read_progress().get("state") == "failed"
    reason = addition.failure or "The added work ended with an error. Resuming shows it."
    return {"status": "failed" if has_failed else "interrupted", "reason": reason}, addition


def _outcome(result: dict[str, Any], addition: Addition | None, phase: str) -> str:
    if addition is not None and phase != "finished":
        changed = f" ({addition.changed})" if addition.changed else ""
        return f"{_headline(addition.finished)}\nIt is kept from before the added work{changed}, which is unfinished."
    return _headline(result) if phase == "finished" and result.get("loss") is not None else ""


def _provisional(written: dict[str, Any], phase: str) -> str:
    answer = written.get("provisional")
    return f"provisional, {estimates_table(answer)}" if answer and phase != "finished" else ""


def _headline(result: dict[str, Any]) -> str:
    return (status_words(result) if result.get("ended_by") else str(result["status"])) + (
        "" if result.get("loss") is None else f", loss {result['loss']:.6g}"
    )


def _progress(written: dict[str, Any], phase: str) -> str:
    if not written:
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


def _or_finish(directory: RunDirectory, written: dict[str, Any], phase: str, is_here: bool) -> str:
    may = is_here and written.get("provisional") and phase != "finished" and not directory.finish_request.exists()
    return f"\n{directory.command('finish')} (to end it at its best point)" if may else ""


def log_pieces(directory: RunDirectory, follow: bool) -> Iterator[str]:
    with closing(_launcher(directory)) as launcher:
        shown, pause, drops = "", SHORTEST_PAUSE, 0
        while True:
            try:
                is_last = not follow or launcher.state().is_over
                text, drops = launcher.log(), 0
            except Dropped:  # the next look connects again
                if (drops := drops + 1) > MOST_DROPS:
                    raise
                continue
            yield text.removeprefix(shown)
            if is_last:
                return
            shown, pause = text, min(1.5 * pause, LONGEST_PAUSE) if text == shown else SHORTEST_PAUSE
            time.sleep(pause)


def cancel(directory: RunDirectory) -> State:
    with closing(_launcher(directory)) as launcher:
        launcher.cancel()
        state = launcher.state()
    if state.is_over and directory.finished.is_file() and not directory.result.exists():  # the job never began
        with suppress(InputError, OSError), directory.locked():
            say_addition_is_unfinished(directory)
    return state


def fetch(directory: RunDirectory) -> State:
    """A run that has ended is also copied to its MLflow store, which its job may not have been able to do."""
    with closing(_launcher(directory)) as launcher:
        state = launcher.fetch()
    stored = tracking_of(directory)
    if state.is_over and (uri := tracking_uri(stored)) and (why := Tracker(directory, uri).finish(None)):
        say(f"Warning: MLflow did not take the run ({why}). `smm sync {shlex.quote(str(directory))}` catches up.")
    return state
