"""Turns our own cache of compiled code off, with a warning, once numba is seen to lack a name that it uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from estimation.private_names import warn_once

SLOWER = "functions without `cache=True` are compiled again in every run"

missing: list[str] = []  # the cache is off unless this is empty


@contextmanager
def passing_over_faults() -> Iterator[None]:
    """For work that only saves time. Most faults concern one function, such as a global too odd to look at."""
    try:
        yield
    except AttributeError as error:
        owner = error.obj if isinstance(error.obj, type | ModuleType) else type(error.obj)
        home = owner.__name__ if isinstance(owner, ModuleType) else owner.__module__
        if home.partition(".")[0] == "numba" and _arose_here(error):
            give_up(f"{owner.__name__}.{error.name}")
    except Exception:
        pass


def _arose_here(error: BaseException) -> bool:
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals["__name__"].startswith("estimation.")


def give_up(name: str) -> None:
    missing.append(name)
    warn_once("numba", name, SLOWER)
