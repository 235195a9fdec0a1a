"""Targets that stand in a spec, in a flag or in Python, named by the same rules as a model's output."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from estimation.errors import InputError, suggestion
from estimation.limits import MAX_MOMENTS, MAX_SPEC_DEPTH
from estimation.model.flatten import Keys, flatten, keys_of, name_of
from estimation.tables.target_rows import BLANK, FLAG_WORDS, OPTIONAL_COLUMNS, Target

_ENTRY_KEYS = ("value", *OPTIONAL_COLUMNS)


def from_mapping(source: Mapping[Any, Any], place: Callable[[str], str]) -> list[Target]:
    """`place` locates a top-level key."""
    targets: list[Target] = []
    for key, item in source.items():
        for target in _from_item(item, keys_of(key), place(key)):
            targets.append(target)
            if len(targets) > MAX_MOMENTS:
                raise InputError(f"{target.place}: there are more than {MAX_MOMENTS:,} targets, which is the limit.")
    return targets


def from_output(source: Any, place: str) -> list[Target]:
    """Anything else that a model might return."""
    return [Target(place, *pair) for pair in _numbers(source, place).items()]


def with_change(targets: list[Target], dotted: str, given: Any) -> list[Target]:
    """Apply `--set targets.NAME=VALUE`, or targets.NAME.se and the like."""
    names = [target.moment for target in targets]
    name, column = (dotted, "value") if dotted in names else dotted.rpartition(".")[::2]
    if column not in _ENTRY_KEYS:
        name, column = dotted, "value"
    place = f"--set targets.{dotted}"
    if name not in names:
        raise InputError(f"{place}: there is no target '{name}'. {suggestion(name, names)}")
    entry = given if isinstance(given, Mapping) and column == "value" else {column: given}
    i = names.index(name)
    old = targets[i]
    new, *more = from_mapping({name: {"value": old.value, **entry}}, lambda _: place)
    if more:
        raise InputError(f"{place}: give one number, or set each entry by its own name.")
    extras = {**old.extras, **{key: cell for key, cell in new.extras.items() if entry[key] is not None}}
    return [*targets[:i], Target(f"{old.place}, with {place}", name, new.value, extras), *targets[i + 1 :]]


def _from_item(item: Any, keys: Keys, place: str) -> Iterator[Target]:
    if len(keys) > MAX_SPEC_DEPTH:
        raise InputError(f"{place}: target '{keys[0]}' is nested more than {MAX_SPEC_DEPTH} levels deep.")
    if isinstance(item, Mapping) and any(key in item for key in ("value", "se", "label")):
        yield from _from_entry(item, keys, place)
    elif isinstance(item, Mapping | list | tuple) and not hasattr(item, "_fields"):
        if not item:
            raise InputError(f"{place}: target '{name_of(keys)}' is empty. Give it a value, or delete it.")
        for key, inner in item.items() if isinstance(item, Mapping) else enumerate(item):
            yield from _from_item(inner, keys + keys_of(key), place)
    else:
        yield from (Target(place, *pair) for pair in _numbers(item, place, keys).items())


def _from_entry(entry: Mapping[Any, Any], keys: Keys, place: str) -> Iterator[Target]:
    """`{value, se, ...}`. The value may be an array or a mapping; the others match it or are single."""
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
    extras = {key: _column(key, given, list(values), keys, place) for key, given in entry.items() if key != "value"}
    for moment, value in values.items():
        yield Target(place, moment, value, {key: cells[moment] for key, cells in extras.items()})


def _column(key: str, given: Any, moments: list[str], keys: Keys, place: str) -> dict[str, Any]:
    """An entry's `se`, `label` or the like, for each of its moments."""
    name, kind = name_of(keys), OPTIONAL_COLUMNS[key].kind
    if given is None:
        return dict.fromkeys(moments, BLANK[kind])
    if kind == "text":
        if not isinstance(given, str | int | float):
            raise InputError(f"{place}: the {key} of '{name}' must be one piece of text.")
        is_numbered = key == "label" and given != ""
        return {m: f"{given} {m.removeprefix(name)}" if is_numbered and m != name else str(given) for m in moments}
    if kind == "flag" and isinstance(given, bool | np.bool_ | str):
        given = float(FLAG_WORDS.get(str(given).casefold(), -1))
    elif kind == "flag" and isinstance(given, list | tuple):
        given = [float(cell) if isinstance(cell, bool) else cell for cell in given]
    cells = _numbers(given, f"{place}, {key}", keys)
    cells = dict.fromkeys(moments, cells[name]) if list(cells) == [name] else cells
    if cells.keys() != set(moments):
        raise InputError(f"{place}: the {key} of '{name}' must be one {kind}, or have the shape of its value.")
    if kind == "flag" and not set(cells.values()) <= {0, 1}:
        raise InputError(f"{place}: `{key}` of '{name}' must be true or false.")
    return {moment: bool(cell) for moment, cell in cells.items()} if kind == "flag" else cells


def _numbers(item: Any, place: str, keys: Keys = ()) -> dict[str, float]:
    if item is None or isinstance(item, bool | str):
        state = "has no value" if item is None else f"is {item!r:.60}, not a number"
        raise InputError(f"{place}: target '{name_of(keys)}' {state}. Write a plain number such as 0.05.")
    try:
        names, values = flatten({keys: item} if keys else item)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{place}: {error}") from None
    return dict(zip(names, values.tolist(), strict=True))
