"""Calls a cluster's own programs, and reports a failure in their words."""

import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence

from estimation.errors import InputError, RunError


class Refused(RunError):
    """A program ran and said no."""


def require(program: str, cure: str) -> None:
    if shutil.which(program) is None:
        raise InputError(f"There is no `{program}` on the PATH. {cure}")


def call(words: Sequence[str], environment: Mapping[str, str] | None = None, seconds: float = 120) -> str:
    """The program's standard output. It has a session of its own, so Ctrl-C reaches only us."""
    try:
        done = subprocess.run(
            words,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=seconds,
            start_new_session=True,
        )
    except OSError as error:
        raise RunError(f"`{words[0]}` cannot be run: {error.strerror}.") from None
    except subprocess.TimeoutExpired:
        raise RunError(f"`{words[0]}` did not answer in {seconds:.0f} s.") from None
    if done.returncode:
        raise Refused(last_lines(done.stderr.strip() or done.stdout) or f"`{words[0]}` exited with {done.returncode}.")
    return done.stdout


def shell_path(path: str) -> str:
    """A path as one word of a shell's. It stays text, but for a leading `~/`, which is the home where it runs."""
    return f"~/{shlex.quote(path[2:])}" if path.startswith("~/") else shlex.quote(path)


def last_lines(text: str, count: int = 15) -> str:
    return "\n".join([line[:500] for line in text.splitlines() if line.strip()][-count:])
