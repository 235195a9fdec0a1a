"""Cuts the cost of importing MLflow, in a process that only writes runs to it."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# MLflow and its libraries load these if they are installed, for models, data sets and coloured tracebacks.
OPTIONAL = ("pandas", "pyarrow", "pygments", "scipy")


@contextmanager
def light_imports() -> Iterator[None]:
    """In here those libraries seem to be absent, and the collector never searches what is loaded for garbage."""
    hidden = [name for name in OPTIONAL if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    gc.disable()
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
        gc.freeze()
        gc.enable()
