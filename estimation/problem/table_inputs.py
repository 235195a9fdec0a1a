"""The targets and matrices that a spec gives: found, read and checked against each other."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.problem.covariance import checked_covariance
from estimation.problem.targets import Targets, read_targets
from estimation.spec.document import Document, is_file_block
from estimation.spec.keys import MatrixFile, TargetsFile
from estimation.spec.validation import validated
from estimation.tables.file import File
from estimation.tables.matrices import read_matrix

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".dta", ".mat", ".npy", ".npz", ".parquet")
READING = "reading.json"  # beside a frozen spec: how its tables were understood, which their copies do not show


def spec_targets(document: Document, given: Any, needed: bool) -> Targets:
    """The spec's own targets, with the changes that --set makes to single rows."""
    if isinstance(given, Mapping) and not given and not needed:
        return Targets((), np.zeros(0), None, None, (), ())
    targets = _targets(document, ("targets",), given, document.target_changes)
    return targets


def sweep_table(document: Document, name: str, given: Any, baseline: Targets) -> Targets:
    """Another table of targets, for a cell of a sweep."""
    return _targets(document, ("sweep", "tables", name), given, {})


def spec_covariance(document: Document, given: Any, targets: Targets) -> Array:
    """The fixed covariance of the targets, in their order."""
    file = file_of(given)
    covariance = spec_matrix(document, ("covariance",), given, targets)
    return checked_covariance(covariance, targets.names, targets.se, file.name if file else "the covariance")


def spec_matrix(document: Document, keys: tuple[str, ...], given: Any, targets: Targets) -> Array:
    """A covariance or a weighting matrix, in the targets' order."""
    source = _found(document, keys, given, MatrixFile).path if file_of(given) else given
    return read_matrix(source, targets.names, "covariance" if keys == ("covariance",) else "weighting matrix")


def for_weighting(
    document: Document, targets: Targets, covariance: Array | None, choice: str | Array | None
) -> Targets:
    """The targets as this choice of weighting takes them, with all that the user should be told in their `notes`."""
    return targets


def file_of(given: Any) -> Path | None:
    """The file that a spec's value names, as it was written."""
    given = given["file"] if is_file_block(given) else given
    return Path(given) if isinstance(given, str | os.PathLike) else None


def _targets(document: Document, keys: tuple[str, ...], given: Any, changes: Mapping[str, Any]) -> Targets:
    if file_of(given):
        return read_targets(_found(document, keys, given, TargetsFile), changes=changes)
    if isinstance(given, list) and any(isinstance(entry, str | Mapping) for entry in given):
        raise InputError(
            f"{document.place(*keys)}: {'.'.join(keys)} cannot be a list. Name one table, as in targets.csv, or write "
            "`moment: value` for each, without dashes."
        )
    return read_targets(given, lambda name: document.place(*keys, name), changes)


def _found(document: Document, keys: tuple[str, ...], given: Any, block: type[MatrixFile]) -> File:
    settings = dict(validated(block, document, keys, given if is_file_block(given) else {"file": given}))
    path = document.path(keys[0], settings.pop("file"))
    if not path.is_file():
        nearby = [file.name for file in sorted(path.parent.glob("*")) if file.suffix.lower() in TABLE_SUFFIXES]
        hint = suggestion(path.name, nearby) if nearby else "Paths are relative to the spec."
        hint = "Write paths with forward slashes." if "\\" in path.name else hint
        raise InputError(f"{document.place(*keys)}: {'.'.join(keys)}: there is no file {path}. {hint}")
    document.files.append(path)
    return File(min(path, Path(os.path.relpath(path)), key=lambda candidate: len(str(candidate))), **settings)
