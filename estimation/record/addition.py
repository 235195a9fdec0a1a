"""Work that is added to a finished run, such as a bootstrap. Until it ends, the finished result stays the run's result.

`finished.json` holds that result with the spec and the length of the journal that gave it. It is written before a new
spec is frozen and removed after the next finished result, so it is there however the work in between is cut short.
"""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from estimation.record.directory import RunDirectory
from estimation.record.files import FORMAT, DamagedResult, read_json, write_json

MOST_NAMED = 5  # keys of the spec in one warning


@dataclass(frozen=True)
class Addition:
    """Work on a finished run that has not ended."""

    finished: dict[str, Any]  # the result before it
    spec: str  # the text that gave that result
    changed: str  # the keys in which the spec now differs
    warning: str
    failure: str  # why it last ended, if by an error

    @property
    def result(self) -> dict[str, Any]:
        return self.finished | {"warnings": [self.warning, *self.finished.get("warnings", ())]}


def has_finished(result: Mapping[str, Any] | None) -> bool:
    return result is not None and result.get("status") in ("converged", "budget")


def keep_finished(directory: RunDirectory) -> None:
    """Call it before the run's spec is replaced."""
    result = read_json(directory.result)
    if _kept(directory, result) is not None:
        return
    if not has_finished(result) or not directory.spec.is_file():
        directory.finished.unlink(missing_ok=True)
        return
    kept = {
        "format": FORMAT,
        "result": result,
        "spec": directory.spec.read_text(encoding="utf-8"),
        "journal_bytes": directory.journal.stat().st_size,
        "is_behind": directory.read_progress().get("state") == "running",
        "failure": "",
    }
    write_json(directory.finished, kept)


def note_failure(directory: RunDirectory, failure: str) -> None:
    if (kept := read_json(directory.finished)) is not None and kept["failure"] != failure:
        write_json(directory.finished, kept | {"failure": failure})


def unfinished_addition(directory: RunDirectory) -> Addition | None:
    """None if the run has never finished, or if its result is that of all that was asked."""
    try:
        result = read_json(directory.result)
    except DamagedResult:
        if not directory.finished.is_file():
            raise
        result = None
    if (kept := _kept(directory, result)) is None:
        if result is None or not has_finished(result) or not _was_killed_since(directory):
            return None
        return Addition(result, "", "", _warning(directory, "", ""), "")
    changed = _changed_keys(kept["spec"], directory.spec.read_text(encoding="utf-8"))
    is_behind = kept["is_behind"] or result != kept["result"] or _has_new_points(directory, kept["journal_bytes"])
    if not (changed or is_behind):
        return None
    named = ", ".join(changed[:MOST_NAMED]) + " and more" * (len(changed) > MOST_NAMED)
    return Addition(kept["result"], kept["spec"], named, _warning(directory, named, kept["failure"]), kept["failure"])


def _kept(directory: RunDirectory, result: dict[str, Any] | None) -> dict[str, Any] | None:
    """finished.json, unless another result has been written since."""
    kept = read_json(directory.finished)
    if kept is None or result is None:
        return kept
    return kept if result | {"warnings": None} == kept["result"] | {"warnings": None} else None


def _was_killed_since(directory: RunDirectory) -> bool:
    """For a run of a version that wrote no finished.json."""
    if directory.read_progress().get("state") != "running" or not directory.journal.exists():
        return False
    return directory.journal.stat().st_mtime_ns > directory.result.stat().st_mtime_ns


def _has_new_points(directory: RunDirectory, start: int) -> bool:
    """A stored point that was only checked again adds nothing."""
    from estimation.record.journal import decode

    if not directory.journal.is_file():
        return False
    with directory.journal.open("rb") as file:
        file.seek(start)
        records = filter(None, map(decode, file))
        return any(record["record"] == "evaluation" and not record.get("repeat") for record in records)


def _changed_keys(before: str, now: str) -> list[str]:
    if before == now:
        return []
    from ruamel.yaml import YAML, YAMLError

    try:
        old, new = (_dotted(YAML(typ="safe", pure=True).load(text)) for text in (before, now))
    except (YAMLError, AttributeError):  # it was edited by hand, which resuming reports
        return ["spec.yaml"]
    return [key for key in new | old if old.get(key) != new.get(key)]


def _dotted(spec: Mapping[str, Any]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in spec.items():
        keys |= {f"{key}.{inner}": item for inner, item in value.items()} if isinstance(value, dict) else {key: value}
    return keys


def how_to_go_on(directory: RunDirectory) -> str:
    """The subject of a sentence. No command can resume a run whose model lives in Python."""
    from estimation.model.source import LIVE  # not above: MLflow's process starts before NumPy is imported

    if directory.spec.is_file() and LIVE in directory.spec.read_text(encoding="utf-8"):
        return f"The same call with out={str(directory)!r}"
    return f"`smm resume {shlex.quote(str(directory))}`"


def _warning(directory: RunDirectory, named: str, failure: str) -> str:
    """It is written once and read later, so it must be true both while the work goes on and after a kill."""
    work = f"What was added to this run after it finished{f' ({named})' if named else ''}"
    before = "These are the results from before it."
    if failure:
        cause = failure.strip().partition("\n")[0].rstrip(".:")
        return f"{work} failed: {cause}. {before} {how_to_go_on(directory)} tries it again."
    return f"{work} is unfinished. {before} {how_to_go_on(directory)} completes it, unless it is still going."
