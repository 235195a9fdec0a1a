"""Runs a model that is another program: no shell, a scratch directory of its own, and JSON files both ways."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from estimation.errors import Infeasible
from estimation.model.evaluation import Limits, Setup, Status
from estimation.model.protocol import Model, Runner, TimeLimit
from estimation.model.source import ModelSource, existing_files
from estimation.model.stopwatch import time_left

SHOWN_BYTES = 2000
LARGEST_OUTPUT = 2**28
FORTRAN_NUMBER = re.compile(r"[:,\[]\s*-?(\.\d|\d+\.(?!\d)|[\d.]+[Dd]?[+-]\d)")  # .5, 1., 1.0D-01 or 1.0-100
FORTRAN_CURE = (
    "\nA number needs digits on both sides of its point, and E before an exponent. In Fortran, use ES25.16E3."
)
SCRATCH_CURE = "\nIt runs in an empty directory. To have a file there, list it in the spec under `data:`."

# It leads the program's process group and ends that group when its input closes, which happens however we end.
_GUARD = ["/bin/sh", "-c", "read _; kill -s KILL 0"]


class ProgramFailed(Exception):
    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status: Status = status


class Program(Model):
    """A command that is started anew for each point."""

    runs_in_worker = has_memory = False

    @property
    def label(self) -> str:
        return " ".join(self.source.command)

    def start(self, limits: Limits, time_limit: TimeLimit, scratch: Path | None) -> Runner:
        return ProgramRunner(self, limits.timeout, scratch)

    def written(self, locate: Callable[[Path], str]) -> dict[str, list[str]]:
        return {"command": list(self.source.command)}


class ProgramRunner(Runner):
    def __init__(self, program: Program, timeout: float | None, scratch: Path | None) -> None:
        self.loaded = program.load(scratch)  # one that is written in Python inherits the folder of numba's cache
        self._source, self._timeout, self._scratch = program.source, timeout, scratch

    def call(self, setup: Setup, params: dict[str, Any]) -> Any:
        return _run_program(self._source, params, setup, self._timeout, self._scratch)

    def reset(self) -> None:
        """Nothing outlives a call."""


def _run_program(
    source: ModelSource, params: dict[str, Any], setup: Setup, timeout: float | None, scratch: Path | None
) -> Any:
    with tempfile.TemporaryDirectory(prefix="smm-", dir=scratch, ignore_cleanup_errors=True) as name:
        folder = Path(name)
        work, request, reply = scratch_with_inputs(source, folder), folder / "input.json", folder / "output.json"
        content = {"params": params, "seed": setup.seed, "options": dict(setup.options)}
        request.write_text(json.dumps(content, default=plain), encoding="utf-8")
        words = [*words_of(source), str(request), str(reply)]
        with (folder / "stdout").open("w+b") as out, (folder / "stderr").open("w+b") as err:
            code = _run(words, work, out, err, timeout)
            printed, complaint = tail(folder / "stdout", SHOWN_BYTES), tail(folder / "stderr", SHOWN_BYTES)
        print(printed + complaint, end="", file=sys.stderr)
        said = f" Its standard error ends:\n{complaint}" if complaint.strip() else ""
        if code is None:
            raise ProgramFailed("timeout", f"{source.label} was still running after {timeout:g} s.{said}")
        if code < 0:
            raise ProgramFailed("crashed", f"{source.label} was ended by a signal: {signal.strsignal(-code)}.{said}")
        if code > 0:
            cure = SCRATCH_CURE * ("No such file" in complaint)
            raise ProgramFailed("error", f"{source.label} exited with status {code}.{said}{cure}")
        return _read_reply(reply, source.label, said)


def words_of(source: ModelSource) -> list[str]:
    """The command, with the files that it names made absolute."""
    files = existing_files(source.command, source.workdir)
    return [str(files.get(word, word)) for word in source.command]


def scratch_with_inputs(source: ModelSource, folder: Path) -> Path:
    """Declared data appears under the relative names that the spec gives it. It is deep enough for those with `..`."""
    relative = {name: path for name, path in source.files.items() if not os.path.isabs(name)}
    work = folder.joinpath(*["work"] * (1 + max((Path(name).parts.count("..") for name in relative), default=0)))
    work.mkdir(parents=True)
    for name, path in relative.items():
        if not (work / name).exists():
            (work / name).parent.mkdir(parents=True, exist_ok=True)
            (work / name).symlink_to(path)
    return work


def plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)


@contextmanager
def guarded(
    words: list[str], work: Path, out: Any, err: Any, variables: Mapping[str, str] = {}
) -> Iterator["subprocess.Popen[bytes]"]:
    """A program that ends with the block, and so do its children."""
    with subprocess.Popen(_GUARD, stdin=subprocess.PIPE, process_group=0) as guard:
        try:
            program = subprocess.Popen(
                words,
                cwd=work,
                env={**os.environ, **variables},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                process_group=guard.pid,
            )
        except OSError as error:
            raise ProgramFailed("error", f"{words[0]} could not be started: {error.strerror}.") from None
        try:
            yield program
        finally:
            with suppress(ProcessLookupError):
                os.killpg(guard.pid, signal.SIGKILL)
            program.kill()
            program.wait()


def _run(words: list[str], work: Path, out: Any, err: Any, timeout: float | None) -> int | None:
    """The exit status, or None on timeout."""
    with guarded(words, work, out, err) as program:
        if timeout is None:
            return program.wait()
        time_left(timeout, partial(_has_ended, program), partial(is_suspended, program))
        return program.poll()


def _has_ended(program: "subprocess.Popen[bytes]", seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        program.wait(seconds)
    return program.returncode is not None


def is_suspended(program: "subprocess.Popen[bytes]") -> bool:
    """By someone's wish. One that was stopped for touching the terminal would never go on, so its time runs."""
    with suppress(AttributeError, ChildProcessError):  # macOS has no waitid, and the program may just have ended
        state = os.waitid(os.P_PID, program.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT)
        return state is not None and state.si_status in (signal.SIGSTOP, signal.SIGTSTP)
    return False


def tail(path: Path, most_bytes: int) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - most_bytes))
        return file.read().decode(errors="replace")


def _read_reply(reply: Path, label: str, said: str) -> Any:
    if not reply.is_file():
        raise ProgramFailed("error", f"{label} wrote no moments to the file named by its last argument.{said}")
    if reply.stat().st_size > LARGEST_OUTPUT:
        raise ProgramFailed("error", f"{label} wrote more than {LARGEST_OUTPUT:,} bytes of moments.")
    text = reply.read_text(encoding="utf-8-sig", errors="replace")
    try:
        output = json.loads(text)
    except (ValueError, RecursionError) as error:
        problem = f"{label} wrote moments that are not valid JSON ({error}). They begin: {text[:200]}"
        raise ProgramFailed("error", problem + FORTRAN_CURE * bool(FORTRAN_NUMBER.search(text)) + said) from None
    if isinstance(output, dict) and isinstance(output.get("infeasible"), str):
        raise Infeasible(output["infeasible"])
    return null_as_nan(output)


def null_as_nan(value: Any) -> Any:
    """JSON has no NaN, so most languages write null for it."""
    if isinstance(value, dict):
        return {name: null_as_nan(item) for name, item in value.items()}
    if isinstance(value, list):
        return [null_as_nan(item) for item in value]
    return float("nan") if value is None else value
