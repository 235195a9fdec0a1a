"""Runs shell scripts on a login node through the user's own `ssh`, over one connection that outlasts the command.

A script travels as the input of a login shell. So the user's shell there, which may be csh, parses none of it.
"""

import os
import shutil
import stat
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import IO

from estimation.errors import InputError, RunError
from estimation.launch.programs import Refused, call, last_lines, require

MARK = "smm-output-begins"  # what a profile prints comes before it
SSH_FAILED = 255
ANSWER_SECONDS = 300.0
# Each holds unless the user's config sets it. `ssh -G` gives these values for a setting that is not made.
DEFAULTS = {"ControlMaster": "auto", "ControlPersist": "1h", "ServerAliveInterval": "15", "ConnectTimeout": "30"}
UNSET = ("false", "no", "none", "0")
PLAIN = ("-T", "-oRemoteCommand=none", "-oClearAllForwardings=yes")


class Dropped(RunError):
    """The connection broke, so what the script did is not known."""


class Ssh:
    def __init__(self, host: str) -> None:
        self.host = host

    @cached_property
    def _options(self) -> list[str]:
        require("ssh", "It is how the config's `host` is reached.")
        try:
            settings = call(["ssh", "-G", "--", self.host])
        except Refused as refusal:
            raise InputError(f"ssh does not accept the host {self.host}. It says:\n{refusal}") from None
        theirs = {name: value for name, _, value in (line.partition(" ") for line in settings.splitlines())}
        options = {name: value for name, value in DEFAULTS.items() if theirs.get(name.lower(), "none") in UNSET}
        if theirs.get("controlpath", "none") == "none":
            options["ControlPath"] = f"{_socket_folder()}/%C"
        return [f"-o{name}={value}" for name, value in options.items()]

    def is_open(self) -> bool:
        try:
            call(["ssh", *self._options, "-O", "check", "--", self.host])
        except Refused:
            return False
        return True

    def connect(self) -> None:
        """This alone has the terminal, for a password or a second factor. Ctrl-C must spare a jump host's ssh."""
        if self.is_open():
            return
        words = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", "ssh", *PLAIN, *self._options, "--", self.host, "true"]
        with tempfile.TemporaryFile() as said:
            errors = None if sys.stderr.isatty() else said
            if subprocess.run(words, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=errors).returncode:
                said.seek(0)
                reason = last_lines(said.read().decode(errors="replace"), 5)
                raise RunError(f"{self.host} cannot be reached. Check that `ssh {self.host}` works.\n{reason}".strip())

    def run(self, script: str, given: bytes = b"") -> str:
        """The script's standard output. It reads `given` from its input."""
        with tempfile.TemporaryFile() as output:
            self.copy(script, output, given, None if given else ANSWER_SECONDS)
            output.seek(0)
            return output.read().decode(errors="replace")

    def copy(self, script: str, into: IO[bytes], given: bytes = b"", seconds: float | None = None) -> None:
        self.connect()
        text = f"{{ printf '\\n%s\\n' {MARK}; echo {MARK} >&2\n{script}\n}}; exit\n"
        words = ["ssh", *PLAIN, "-oBatchMode=yes", "-oControlMaster=no", *self._options, "--", self.host, "bash -l -s"]
        with ExitStack() as stack:
            output, errors = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(2))
            try:
                status = subprocess.run(
                    words,
                    input=os.fsencode(text) + given,
                    stdout=output,
                    stderr=errors,
                    timeout=seconds,
                    start_new_session=True,
                ).returncode
            except subprocess.TimeoutExpired:
                raise Dropped(f"{self.host} did not answer in {seconds:.0f} s.") from None
            output.seek(0)
            errors.seek(0)
            said = last_lines(errors.read().decode(errors="replace").rpartition(f"{MARK}\n")[2])
            if status == SSH_FAILED or status < 0:
                raise Dropped(f"The connection to {self.host} was lost. {said}".strip())
            if not any(line == f"{MARK}\n".encode() for line in output):
                raise RunError(
                    f"`bash -l` on {self.host} ran nothing. A profile there may read its input, or start another "
                    f"shell: have it do so only on a terminal.\n{said}".strip()
                )
            if status:
                raise Refused(said or f"A command on {self.host} exited with {status}.")
            shutil.copyfileobj(output, into)


def _socket_folder() -> Path:
    """Whoever can open the socket is logged in. TMPDIR may be too long for its path."""
    folder = Path(f"/tmp/smm-ssh-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
            return folder
    except OSError:
        pass
    raise InputError(f"{folder} is not a private folder of yours. Remove it, or set ControlPath in ~/.ssh/config.")
