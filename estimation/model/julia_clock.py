"""Keeps Julia's compiling out of a time limit. Every new process compiles, so a short limit would end them all.

Julia lists each function in a file when it has compiled it, and prints its stack when it gets a signal. A call is given
up once a whole limit has passed in which nothing was compiled, and the compiler is not at work.
"""

import os
import re
import signal
import time
from contextlib import suppress
from pathlib import Path

from estimation.model.persistent import Clock
from estimation.model.session import Session

LONGEST_COMPILING = 1800.0  # seconds in one call, for a model that makes new code for ever
BETWEEN_LOOKS, STACK_SECONDS = 2.0, 20.0
SHOW_STACK = getattr(signal, "SIGINFO", signal.SIGUSR1)
COMPILER = re.compile(r"jl_(compile_method|type_infer|generate_fptr|compile_codeinst|emit_code)|^typeinf", re.MULTILINE)
BOTTOM = "jl_repl_entrypoint"


def compiled_list(session: Session) -> Path:
    return session.folder / "compiled"


class JuliaClock(Clock):
    def __init__(self, session: Session, pid: int, timeout: float) -> None:
        self._session, self._pid, self._timeout = session, pid, timeout
        self._listed, self._granted = 0, 0.0

    def _has_compiled(self) -> bool:
        before = self._listed
        with suppress(OSError):
            self._listed = os.stat(compiled_list(self._session)).st_size
        return self._listed > before

    def begin(self) -> None:
        self._has_compiled()
        self._granted = 0.0

    def extension(self) -> float:
        if self._granted > LONGEST_COMPILING:
            return 0.0
        seconds = self._timeout
        if not self._has_compiled():
            stack = self._stack()
            if not COMPILER.search(stack) and not self._has_compiled():
                frames = re.findall(r"^.* at /.*\.jl:\d+", stack.partition("/adapters/")[0], re.MULTILINE)
                self.where = "\n".join(f"  {frame}" for frame in frames[:30])
                return 0.0
            seconds = max(seconds, BETWEEN_LOOKS)
        self._granted += seconds
        return seconds

    def _stack(self) -> str:
        """It is kept out of the model's log."""
        output, stack = self._session.output, ""
        with suppress(OSError), output.open("r+b") as file:
            if os.getpgid(self._pid) != os.getpgid(self._session.program.pid):  # in a container, ids are its own
                return ""
            size, deadline = file.seek(0, os.SEEK_END), time.monotonic() + STACK_SECONDS
            os.kill(self._pid, SHOW_STACK)
            while BOTTOM not in stack and time.monotonic() < deadline and self._session.is_up:
                time.sleep(0.2)
                if not (more := file.read().decode(errors="replace")) and " at " in stack:
                    deadline = min(deadline, time.monotonic() + 1)  # a task's stack has another bottom
                stack += more
            time.sleep(0.05)
            file.truncate(size)
        return stack
