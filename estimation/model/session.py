"""A program that stays up between calls. Requests and replies are lines of JSON, each way through a named pipe.

What it prints goes to a file, so printing cannot be taken for a reply. docs/languages.md states the protocol.
"""

import json
import logging
import math
import os
import select
import signal
import sys
import tempfile
import time
import weakref
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from estimation.model.program import (
    FORTRAN_CURE,
    FORTRAN_NUMBER,
    LARGEST_OUTPUT,
    SHOWN_BYTES,
    ProgramFailed,
    guarded,
    is_suspended,
    tail,
)
from estimation.model.stopwatch import time_left

MOST_PRINTED = 2**16  # bytes of one call's printing that are passed on
STUCK_LOOKS = 10  # in a row, a step of the stopwatch apart
SLOW_START = 60.0  # seconds, after which the user is told what is being waited for
READY = '{"id": 0}'


class Session:
    """It ends when it is closed or dropped, and with this process, however that ends."""

    def __init__(self, label: str, scratch: Path | None) -> None:
        self._label, self._stack = label, ExitStack()
        self.close = weakref.finalize(self, _close, self._stack, os.getpid())
        folder = tempfile.TemporaryDirectory(prefix="smm-", dir=scratch, ignore_cleanup_errors=True)
        self.folder = Path(self._stack.enter_context(folder)).resolve()
        self.requests, self.replies, self.output = (self.folder / name for name in ("requests", "replies", "output"))
        # With both ends of each pipe open here, the program may open and close them in any order, and never waits.
        self._to, self._from = self._pipe(self.requests), self._pipe(self.replies)
        self._printed = self._opened(self.output, os.O_CREAT | os.O_APPEND)
        self._unsent, self._received = memoryview(b""), bytearray()
        self._id = self._stuck = 0

    def _opened(self, path: Path, flags: int) -> int:
        descriptor = os.open(path, os.O_RDWR | flags, 0o600)
        self._stack.callback(os.close, descriptor)
        return descriptor

    def _pipe(self, path: Path) -> int:
        try:
            os.mkfifo(path, 0o600)
        except OSError as error:
            cure = "Set TMPDIR to a folder on a local disk."
            raise ProgramFailed("error", f"{self.folder.parent} cannot hold a pipe: {error.strerror}. {cure}") from None
        return self._opened(path, os.O_NONBLOCK)

    def start(self, words: list[str], work: Path, variables: Mapping[str, str]) -> dict[str, Any]:
        """Returns the program's first line, by which it says that it is ready. That may take any time."""
        self.program = self._stack.enter_context(guarded(words, work, self._printed, self._printed, variables))
        if not time_left(SLOW_START, self._advance):
            logging.getLogger("estimation").warning(f"{self._label} is still starting after {SLOW_START:.0f} s.")
            time_left(math.inf, self._advance)
        return self._reply()

    @property
    def is_up(self) -> bool:
        return self.close.alive and self.program.poll() is None

    def ask(self, fields: str, timeout: float | None, extension: Callable[[], float]) -> dict[str, Any]:
        """`fields` are a request's, after its id. When the time is up, `extension` says how much longer to wait."""
        self._id += 1
        rest = f'"id":{self._id},{fields}}}\n'.encode(errors="surrogateescape")
        self._unsent = memoryview(b'{"length":%9d,%s' % (len(rest), rest))
        seconds = timeout or math.inf
        while not time_left(seconds, self._advance, lambda: is_suspended(self.program)):
            if not (seconds := extension()):
                raise ProgramFailed("timeout", f"{self._label} was still running after {timeout:g} s.{self.said()}")
        return self._reply()

    def _advance(self, seconds: float) -> bool:
        """Send and receive for up to so long. True once there is a whole line, or no hope of one."""
        deadline = time.monotonic() + seconds
        while True:
            if self._unsent:
                with suppress(BlockingIOError):
                    self._unsent = self._unsent[os.write(self._to, self._unsent) :]
            has_ended = self.program.poll() is not None  # asked first: a program may reply and then end
            pipes = select.poll()
            pipes.register(self._from, select.POLLIN)
            pipes.register(self._to, select.POLLOUT if self._unsent else 0)
            if not pipes.poll(0 if has_ended else 1000 * max(deadline - time.monotonic(), 0)):
                self._stuck = self._stuck + 1 if _awaits(self.program.pid, self.requests) else 0
                return has_ended or self._stuck >= STUCK_LOOKS
            self._stuck = 0
            with suppress(BlockingIOError):
                self._received += (part := os.read(self._from, 2**20))
                if (b"\n" in part and self._received.strip()) or len(self._received) > LARGEST_OUTPUT:
                    return True
            if time.monotonic() > deadline:
                return False

    def _reply(self) -> dict[str, Any]:
        line, newline, rest = self._received.lstrip().partition(b"\n")
        self._received = bytearray(rest)
        if not newline:
            raise self._silence(len(line))
        text = line.decode("utf-8-sig", "replace")
        try:
            reply = json.loads(text, object_pairs_hook=_named_once)
        except (ValueError, RecursionError) as error:
            problem = f"{self._label} wrote a reply that is not one line of JSON ({error}). It begins: {text[:200]}"
            raise ProgramFailed("error", problem + FORTRAN_CURE * bool(FORTRAN_NUMBER.search(text))) from None
        if not isinstance(reply, dict) or reply.get("id") != self._id:
            raise ProgramFailed(
                "error",
                f'{self._label} wrote {text[:200]} where a reply with "id": {self._id} was due. It must write {READY} '
                "once it has started, and then one line for each request, with that request's id.",
            )
        return reply

    def _silence(self, received: int) -> ProgramFailed:
        label, code = self._label, self.program.poll()
        if received > LARGEST_OUTPUT:
            return ProgramFailed("error", f"{label} wrote more than {LARGEST_OUTPUT:,} bytes of moments.")
        if code is None:
            due = "its reply to the last one" if self._id else f"the line {READY}, which says that it is ready"
            cure = "End each line with a newline, and flush it."
            return ProgramFailed("error", f"{label} waits for a request, but has not written {due}. {cure}")
        how = f"was ended by a signal: {signal.strsignal(-code)}" if code < 0 else f"exited with status {code}"
        return ProgramFailed("crashed", f"{label} {how}{'' if self._id else ' before it was ready'}.{self.said()}")

    @property
    def has_read_nothing(self) -> bool:
        """Whether the last request is still in its pipe."""
        pipe = select.poll()
        pipe.register(self._to, select.POLLIN)
        return bool(self._id and pipe.poll(0))

    def said(self) -> str:
        printed = tail(self.output, SHOWN_BYTES).strip("\n")
        return f" Its output ends:\n{printed}" if printed.strip() else ""

    def pass_on_printing(self) -> None:
        if os.fstat(self._printed).st_size:
            print(tail(self.output, MOST_PRINTED), end="", file=sys.stderr)
            os.ftruncate(self._printed, 0)


def _close(stack: ExitStack, owner: int) -> None:
    if os.getpid() == owner:  # and not a copy that some Python model has forked
        stack.close()


def _named_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Of two entries with one name, JSON would silently keep the last."""
    named = dict(pairs)
    if len(named) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        problem = f"two moments called '{name}'" if name else "moments without names among named ones"
        raise ProgramFailed("error", f"The model returned {problem}. Give each a name of its own.")
    return named


def _awaits(pid: int, pipe: Path) -> bool:
    """Whether a program with no other thread or child is asleep in reading this pipe. Only Linux says."""
    process = Path("/proc", str(pid))
    with suppress(OSError, ValueError, IndexError):
        if "pipe" not in (process / "wchan").read_text() or len(os.listdir(process / "task")) > 1:
            return False
        descriptor = int((process / "syscall").read_text().split()[1], 16)
        has_children = bool((process / "task" / str(pid) / "children").read_text())
        return not has_children and (process / "fd" / str(descriptor)).readlink() == pipe
    return False
