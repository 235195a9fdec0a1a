"""Writes that a kill cannot leave half done, and strict JSON."""

import os
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson

from estimation.errors import InputError
from estimation.tables.atomic import draft_of

FORMAT = 1

write_checks: dict[Path, Callable[[], None]] = {}  # by folder; each raises if nothing more may be written there


class DamagedResult(InputError):
    """A run's result.json is empty or cut short. Resuming the run writes it again."""


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """`draft_of`, in a folder that is made if need be and that may still be written to."""
    for folder, check in list(write_checks.items()):
        if path.is_relative_to(folder):
            check()
    path.parent.mkdir(parents=True, exist_ok=True)
    with draft_of(path, durable) as temporary:
        yield temporary


def to_json(value: Any) -> bytes:
    """NaN and infinities become null."""
    return orjson.dumps(value, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)


def write_json(path: Path, value: Any, durable: bool = True) -> None:
    with replacing(path, durable) as temporary:
        temporary.write_bytes(to_json(value))


def read_json(path: Path) -> dict[str, Any] | None:
    """One of a run's JSON files, or None if it is not there. A newer format is refused."""
    try:
        content = orjson.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Ask its owner for access.") from None
    except (OSError, ValueError) as error:
        if isinstance(error, ValueError) and path.name == "result.json":
            _refuse_if_rebuildable(path)
        raise InputError(f"{path} cannot be read ({error}). Restore it from a copy.") from None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f"{path} was not written by smm: it has no format number.")
    if content["format"] > FORMAT:
        raise InputError(
            f"{path} is in format {content['format']}, and this version of smm-cluster reads up to format {FORMAT}. "
            "Upgrade smm-cluster to open it."
        )
    return content


def _refuse_if_rebuildable(result: Path) -> None:
    run = result.parent
    while run.name == "after" and (run / "spec.yaml").is_file() and not (run / "journal.jsonl").is_file():
        run = run.parent  # an earlier stage's evaluations are in the last one's journal
    if (run / "journal.jsonl").is_file():
        raise DamagedResult(
            f"{shortest(result)} is empty or damaged. The journal has the run's evaluations, and "
            f"`smm resume {shlex.quote(shortest(run))}` writes the result again from them."
        ) from None


def shortest(path: Path) -> str:
    """The shorter way to write a path from where the user is."""
    try:
        relative = os.path.relpath(path)
    except FileNotFoundError:  # the working directory has been deleted
        return str(path)
    return str(path) if relative.startswith("..") else relative
