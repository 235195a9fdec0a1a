"""The moments to be matched, from a table, a mapping or a pandas object."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.limits import MAX_MOMENTS, MAX_SPEC_DEPTH
from estimation.model.flatten import Keys, flatten, is_pandas, keys_of, name_of
from estimation.tables.cells import StoredNumber, escape, heading_of
from estimation.tables.columns import Layout, read_columns
from estimation.tables.delimited import quote, write_lines
from estimation.tables.table import Table, open_table

_ENTRY_KEYS = ("value", "se", "weight", "label")
_LAYOUT = Layout(
    text=("moment", "label"),
    numbers=("value", "se", "weight"),
    optional=("se", "weight", "label"),
    row_names="moment",
    # Ignoring one of these would change the weighting without a word.
    mistaken_for={
        "se": r"ses?|es|sem|sd|std|sigma|err(or)?s?|var(iance)?|sevalue|valuese|(st|std|standard)(err|dev).*",
        "weight": r"w|wts?|wgts?|wght|weighting",
    },
    units={"se": "value"},
    max_rows=MAX_MOMENTS,
)


@dataclass(frozen=True, eq=False)
class Targets:
    """The data's moments, in the user's order."""

    names: tuple[str, ...]
    values: Array
    se: Array | None  # NaN where a target has none; None if none has
    weights: Array | None  # factors on the weighting scheme's weights: 1 where not given, 0 for an untargeted moment
    labels: tuple[str, ...]  # "" where there is none
    places: tuple[str, ...]  # where each was written, for messages: "targets.csv, line 4"


class _Target(NamedTuple):
    place: str
    moment: str
    value: float
    se: float = math.nan
    weight: float = math.nan
    label: str = ""


def read_targets(source: Any, place: Callable[[str], str] = lambda key: "targets") -> Targets:
    """Targets from a file, a mapping, an array, a Series or a DataFrame. `place` locates a mapping's top-level key."""
    if isinstance(source, Targets):
        return source
    if isinstance(source, str | PathLike):
        table = open_table(Path(source), _LAYOUT.required)
        return _checked(_from_table(table, table.place))
    if is_pandas(source, "DataFrame") and any(heading_of(str(column)) in _LAYOUT.names for column in source.columns):
        return _checked(_from_frame(source))
    if not isinstance(source, Mapping):
        if source is None or np.isscalar(source):
            raise InputError(f"The targets are {source!r}. Give a table's path, or a mapping of names to numbers.")
        return _checked([_Target("targets", *pair) for pair in _numbers(source, "targets").items()])
    targets: list[_Target] = []
    for key, item in source.items():
        for target in _from_inline(item, keys_of(key), place(key)):
            targets.append(target)
            if len(targets) > MAX_MOMENTS:
                raise InputError(f"{target.place}: there are more than {MAX_MOMENTS:,} targets, which is the limit.")
    return _checked(targets)


def write_targets(targets: Targets, path: Path) -> None:
    """Write a CSV file from which `read_targets` gets exactly these targets."""
    columns = {"moment": [quote(name) for name in targets.names]}
    for heading, numbers in (("value", targets.values), ("se", targets.se), ("weight", targets.weights)):
        if numbers is not None:
            columns[heading] = ["" if math.isnan(x) else repr(x) for x in numbers.tolist()]
    if any(targets.labels):
        columns["label"] = [quote(label) for label in targets.labels]
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    write_lines(Path(path), map(",".join, rows), targets.names + targets.labels)


def _from_table(table: Table, place: Callable[[int], str]) -> list[_Target]:
    lines, columns = read_columns(table, _LAYOUT, place)
    return [_Target(place(line), **{key: cells[i] for key, cells in columns.items()}) for i, line in enumerate(lines)]


def _from_frame(frame: Any) -> list[_Target]:
    """A DataFrame goes through the same checks as a file, with its index in the place of row names."""
    header = [str(column) for column in frame.columns]
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [[_frame_cell(cell) for cell in row] for row in cells]
    if "moment" not in map(heading_of, header):
        if frame.index.tolist() == list(range(len(frame))):
            raise InputError("The targets' DataFrame needs the moments' names, in a column 'moment' or as its index.")
        header.append("moment")
        for row, key in zip(rows, frame.index, strict=True):
            row.append(_frame_cell(key if isinstance(key, tuple) else str(key)))
    table = Table("The targets' DataFrame", "", 0, header, enumerate(rows, 1))
    return _from_table(table, lambda row: f"targets, row {row}" if row else "targets")


def _frame_cell(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return StoredNumber(repr(float(cell)))
    # Text from Python is kept to the letter, as the model's own names are.
    return escape(name_of(keys_of(cell)))


def _from_inline(item: Any, keys: Keys, place: str) -> Iterator[_Target]:
    if len(keys) > MAX_SPEC_DEPTH:
        raise InputError(f"{place}: target '{keys[0]}' is nested more than {MAX_SPEC_DEPTH} levels deep.")
    if isinstance(item, Mapping) and any(key in item for key in ("value", "se", "label")):
        yield from _from_entry(item, keys, place)
    elif isinstance(item, Mapping | list | tuple) and not hasattr(item, "_fields"):
        if not item:
            raise InputError(f"{place}: target '{name_of(keys)}' is empty. Give it a value, or delete it.")
        for key, inner in item.items() if isinstance(item, Mapping) else enumerate(item):
            yield from _from_inline(inner, keys + keys_of(key), place)
    else:
        yield from (_Target(place, *pair) for pair in _numbers(item, place, keys).items())


def _from_entry(entry: Mapping[Any, Any], keys: Keys, place: str) -> Iterator[_Target]:
    """`{value, se, weight, label}`. The value may be an array or a mapping; the others match it or are single."""
    name = name_of(keys)
    for key in entry:
        if key not in _ENTRY_KEYS:
            raise InputError(
                f"{place}: target '{name}' has the unknown key '{key}'. {suggestion(str(key), _ENTRY_KEYS)} "
                f"If these are moments of their own, name each in full, as '{name_of((*keys, str(key)))}'."
            )
    if "value" not in entry:
        raise InputError(f"{place}: target '{name}' has no value. Add `value:`.")
    values = _numbers(entry["value"], place, keys)
    extras: dict[str, dict[str, float]] = {}
    for key in ("se", "weight"):
        given = {name: math.nan} if entry.get(key) is None else _numbers(entry[key], f"{place}, {key}", keys)
        extras[key] = dict.fromkeys(values, given[name]) if list(given) == [name] else given
        if extras[key].keys() != values.keys():
            raise InputError(f"{place}: the {key} of '{name}' must be one number, or have the shape of its value.")
    label = "" if entry.get("label") is None else entry["label"]
    if not isinstance(label, str | int | float):
        raise InputError(f"{place}: the label of '{name}' must be one piece of text.")
    for moment, value in values.items():
        full_label = f"{label} {moment.removeprefix(name)}" if label != "" and moment != name else str(label)
        yield _Target(place, moment, value, extras["se"][moment], extras["weight"][moment], full_label)


def _numbers(item: Any, place: str, keys: Keys = ()) -> dict[str, float]:
    if item is None or isinstance(item, bool | str):
        state = "has no value" if item is None else f"is {item!r:.60}, not a number"
        raise InputError(f"{place}: target '{name_of(keys)}' {state}. Write a plain number such as 0.05.")
    try:
        names, values = flatten({keys: item} if keys else item)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{place}: {error}") from None
    return dict(zip(names, values.tolist(), strict=True))


def _checked(targets: list[_Target]) -> Targets:
    if not targets:
        raise InputError("There are no targets. Give at least one moment with its value in the data.")
    seen: dict[str, str] = {}
    for place, name, value, se, weight, _ in targets:
        if name in seen:
            first = f" (first at {seen[name]})" if seen[name] != place else ""
            raise InputError(f"{place}: moment '{name}' is given twice{first}. Keep one, or rename the other.")
        seen[name] = place
        if not math.isfinite(value):
            raise InputError(f"{place}: target '{name}' is {value}. Give a finite number, or delete it.")
        if se <= 0 or se == math.inf:
            raise InputError(
                f"{place}: target '{name}' has standard error {se:g}. Give a positive, finite one, or leave it out."
            )
        if weight < 0 or weight == math.inf:
            raise InputError(
                f"{place}: target '{name}' has weight {weight:g}. Give a positive, finite one, or 0 not to target it."
            )
    places, names, values, errors, weights, labels = zip(*targets, strict=True)
    return Targets(
        names=names,
        values=np.array(values),
        se=None if np.isnan(errors).all() else np.array(errors),
        weights=None if np.isnan(weights).all() else np.nan_to_num(weights, nan=1.0),
        labels=labels,
        places=places,
    )
