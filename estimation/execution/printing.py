"""Gets what a model has printed out of the buffers of Python and of C."""

import ctypes
import sys
from contextlib import suppress

_libc = ctypes.CDLL(None)


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):  # the model may have closed or replaced it
            stream.flush()
    _libc.fflush(None)
