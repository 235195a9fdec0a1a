"""The targets and matrices that a spec gives: found, read and checked against each other."""

import json
import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.problem.covariance import checked_covariance, is_correlation
from estimation.problem.loss_formula import doubts_about_weights
from estimation.problem.targets import Targets, read_targets
from estimation.problem.weighting import KINDS, standard_errors
from estimation.spec.document import Document, is_file_block
from estimation.spec.keys import MatrixFile, TargetsFile
from estimation.spec.validation import validated
from estimation.tables.cells import abridged
from estimation.tables.file import File
from estimation.tables.matrices import read_matrix

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".dta", ".mat", ".npy", ".npz", ".parquet")
READING = "reading.json"  # beside a frozen spec: how its tables were understood, which their copies do not show


def spec_targets(document: Document, given: Any, needed: bool) -> Targets:
    """The spec's own targets, with the changes that --set makes to single rows."""
    if isinstance(given, Mapping) and not given and not needed:
        return Targets((), np.zeros(0), None, None, (), ())
    targets = _targets(document, ("targets",), given, document.target_changes)
    if document.code is None:
        return targets
    try:
        reading = json.loads((document.folder / READING).read_bytes())
        return replace(targets, by_position=reading["by_position"] is True, notes=tuple(map(str, reading["notes"])))
    except (OSError, ValueError, KeyError, TypeError):  # most runs have none
        return targets


def sweep_table(document: Document, name: str, given: Any, baseline: Targets) -> Targets:
    """Another table of targets, for a cell of a sweep."""
    keys = ("sweep", "tables", name)
    table = _targets(document, keys, given, {})
    if table.by_position and set(table.names) != set(baseline.names):
        raise InputError(
            f"{document.place(*keys)}: this table has {len(table.names):,} values and no names, so it needs a baseline "
            f"whose targets are moment[0] to {table.names[-1]}. The baseline has {abridged(list(baseline.names))}."
        )
    for note in table.notes:
        _tell(document, keys, note)
    return table


def spec_covariance(document: Document, given: Any, targets: Targets) -> Array:
    """The fixed covariance of the targets, in their order."""
    source = file.name if (file := file_of(given)) else "the covariance"
    covariance = spec_matrix(document, ("covariance",), given, targets.names)
    covariance = checked_covariance(covariance, targets.names, targets.se, source)
    if is_correlation(covariance) and (targets.se is None or np.isnan(targets.se).all()):
        document.notes.append(
            f"Every variance in {source} is 1, as in a correlation matrix. If it is one, the weights and the standard "
            "errors are wrong: multiply each entry by the standard errors of its two targets. If it is truly their "
            "covariance, give each target an se of 1."
        )
    return covariance


def spec_matrix(document: Document, keys: tuple[str, ...], given: Any, names: tuple[str, ...]) -> Array:
    """A covariance or a weighting matrix, in the order of these targets."""
    source = _found(document, keys, given, MatrixFile) if file_of(given) else given
    what = "covariance" if keys == ("covariance",) else "weighting matrix"
    return read_matrix(source, names, what, lambda note: _tell(document, keys, note))


def for_weighting(
    document: Document, targets: Targets, covariance: Array | None, choice: str | Array | None
) -> Targets:
    """The targets as this choice of weighting takes them, with all that the user should be told in their `notes`."""
    if not targets.names:
        return targets
    notes = [*targets.notes, *document.notes, *doubts_about_weights(targets, covariance, choice)]
    se, weights = (
        standard_errors(targets, covariance),
        np.ones(len(targets.names)) if targets.weights is None else targets.weights,
    )
    fixed = (se == 0) & (weights > 0) & ~(np.zeros(len(se), bool) if targets.exact is None else targets.exact)
    is_by_variance = choice is None or (isinstance(choice, str) and KINDS[choice].by_errors)
    if is_by_variance and fixed.any() and (weights[~fixed] > 0).any():
        names = abridged([f"'{name}'" for name, is_fixed in zip(targets.names, fixed, strict=True) if is_fixed])
        notes.append(
            f"A target with variance 0 cannot be weighted by its precision, so the loss leaves out {names}. That is "
            "right for a moment that is fixed by construction: give it weight 0 to say so. If the estimate must meet "
            "it, mark it `exact`."
        )
        targets = replace(targets, weights=np.where(fixed, 0.0, weights))
    return replace(targets, notes=tuple(dict.fromkeys(notes)))


def _tell(document: Document, keys: tuple[str, ...], note: str) -> None:
    """A sweep's files are read after the problem is built, and more than once."""
    if note not in document.notes:
        document.notes.append(note)
        if keys[0] == "sweep":
            logging.getLogger("estimation").warning(note)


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
    path = document.path(keys[0], written := settings.pop("file"))
    if not path.is_file():
        nearby = [file.name for file in sorted(path.parent.glob("*")) if file.suffix.lower() in TABLE_SUFFIXES]
        hint = suggestion(path.name, nearby) if nearby else "Paths are relative to the spec."
        hint = "Write paths with forward slashes." if "\\" in path.name else hint
        raise InputError(f"{document.place(*keys)}: {'.'.join(keys)}: there is no file {path}. {hint}")
    document.files.append(path)
    shortest = min(path, Path(os.path.relpath(path)), key=lambda candidate: len(str(candidate)))
    has_covariance = document.data.get("covariance") is not None
    return File(shortest, **settings, has_covariance=has_covariance, key=keys[-1], written=os.fspath(written))
