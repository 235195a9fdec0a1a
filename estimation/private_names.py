"""What happens when a library lacks a private name that we use. docs/internals.md lists the names.

Without a name that only saves time, the work goes on after one warning. Without one that keeps an answer right or a
machine safe, it stops.
"""

import logging
import pkgutil
from importlib import metadata
from typing import Any

from estimation.errors import RunError

TESTED = {"numba": "0.68", "ray": "2.61", "mlflow": "3.18", "openpyxl": "3.1"}  # pyproject.toml allows no others

_warned: set[str] = set()  # the libraries that have been warned of


class UnsupportedVersion(RunError):
    """A library lacks a private name that cannot be done without."""

    def __init__(self, library: str, name: str = "", purpose: str = "") -> None:
        # Pickling passes the finished message alone.
        super().__init__(_lacks(library, name, f"which smm needs {purpose}") if name else library)


def _lacks(library: str, name: str, consequence: str) -> str:
    return (
        f"{library} {metadata.version(library)} has no `{name}`, {consequence}. "
        f"Install the version that smm is tested with: pip install '{library}=={TESTED[library]}.*'"
    )


def find(name: str) -> Any:
    """What 'package.module:Class.attribute' names, or None."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def required(name: str, purpose: str) -> Any:
    if (found := find(name)) is None:
        raise UnsupportedVersion(_library(name), name.replace(":", "."), purpose)
    return found


def are_there(names: tuple[str, ...], consequence: str) -> bool:
    """Warns of the first that is not."""
    if missing := next((name for name in names if find(name) is None), None):
        warn_once(_library(missing), missing.replace(":", ".").rstrip("."), consequence)
    return missing is None


def warn_once(library: str, name: str, consequence: str) -> None:
    """One warning for a library is enough, since the cure is the same."""
    if library not in _warned:
        _warned.add(library)
        logging.getLogger("estimation").warning(_lacks(library, name, f"so {consequence}"))


def _library(name: str) -> str:
    return name.partition(":")[0].partition(".")[0]
