"""Turns whatever a model returns into one vector of named moments.

The first key on the way to a number is the stem of its name, and further keys and positions go in brackets:
`wealth[3]`, `wage[young,renter]`. A bare array has the stem `moment`. A DataFrame is indexed [row,column]; one that
is the whole output has its columns as stems. A fitted regression stands for its coefficients.
"""

import dataclasses
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import lru_cache
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.limits import MAX_MOMENTS, MAX_SPEC_DEPTH
from estimation.model.regressions import coefficients, is_regression

Keys = tuple[str, ...]
Block = tuple[Keys, tuple[int, ...]]  # the keys that lead to a number or an array, and its shape

_PLAIN = frozenset({float, int, np.float64})
BARE_STEM = "moment"


def flatten(output: object) -> tuple[tuple[str, ...], Array]:
    """The names and values of the moments in `output`. The values are a copy, and may be NaN or infinite."""
    if type(output) is dict and set(map(type, output.values())) <= _PLAIN and set(map(type, output)) == {str}:
        return _plain_names(tuple(output)), np.fromiter(output.values(), float, len(output))
    blocks: list[Block] = []
    values: list[Any] = []
    _collect(output, (), blocks, values)
    names = _names(tuple(blocks))
    return names, np.concatenate(values, axis=None, dtype=float)


def keys_of(key: object) -> Keys:
    """One key of a mapping or an index as text. A tuple stands for several levels."""
    return tuple(map(str, key)) if isinstance(key, tuple) else (str(key),)


def name_of(keys: Keys) -> str:
    stem, *inner = keys or ("",)
    return unicodedata.normalize("NFC", f"{stem}[{','.join(inner)}]" if inner else stem)


def family_of(name: str) -> tuple[str, Keys]:
    """A name's stem, and the keys in its brackets, if it has any."""
    stem, _, inner = name.partition("[")
    return (stem, tuple(inner[:-1].split(","))) if stem and inner.endswith("]") else (name, ())


def is_pandas(value: object, kind: str) -> bool:
    """Whether this is a pandas 'Series' or 'DataFrame'. It cannot be one unless pandas is already imported."""
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def _collect(value: Any, keys: Keys, blocks: list[Block], values: list[Any]) -> None:
    if len(keys) > MAX_SPEC_DEPTH:
        raise ValueError(f"Moment '{keys[0]}' is nested more than {MAX_SPEC_DEPTH} levels deep, or contains itself.")
    if keys and (type(value) in _PLAIN or isinstance(value, Real | Decimal | np.bool_)):
        blocks.append((keys, ()))
        values.append(float(value))
    elif type(value).__module__ == "estimation.model.rows":
        raise TypeError(
            "Rows must be all that the model returns. Put every moment inside it, a constant one as a column."
        )
    elif is_regression(value):
        _collect(coefficients(value), keys, blocks, values)
    elif (items := _named_items(value, top=not keys)) is not None:
        for key, item in items:
            _collect(item, keys + (keys_of(key) or ("",)), blocks, values)
    elif isinstance(value, list | tuple) and not set(map(type, value)) <= _PLAIN:
        for i, item in enumerate(value):
            _collect(item, (*(keys or (BARE_STEM,)), str(i)), blocks, values)
    elif (array := _as_array(value, keys)).dtype.kind == "O":
        _collect(array.tolist(), keys or (BARE_STEM,), blocks, values)
    else:
        blocks.append((keys or (BARE_STEM,), array.shape))
        values.append(array)


def _named_items(value: Any, top: bool) -> Iterable[tuple[Any, Any]] | None:
    """The (key, item) pairs of a container whose items have names; None for anything else."""
    if isinstance(value, np.ndarray | np.void):
        return [(field, value[field]) for field in value.dtype.names] if value.dtype.names else None
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return zip(value._fields, value, strict=True)
    if is_pandas(value, "Series"):
        if value.index.dtype.kind == "i" and np.array_equal(value.index, np.arange(len(value))):
            return None  # labelled 0, 1, 2: the same as an array
        return zip(value.index.tolist(), value.tolist(), strict=True)
    if is_pandas(value, "DataFrame"):
        rows, columns = map(keys_of, value.index), [keys_of(column) for column in value.columns]
        cells = zip(product(rows, columns), value.to_numpy(object).flat, strict=True)
        return ((column + row if top else row + column, cell) for (row, column), cell in cells)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    return None


def _as_array(value: Any, keys: Keys) -> np.ndarray:
    subject = f"Moment '{name_of(keys)}'" if keys else "The model's output"
    if value is None:
        raise TypeError(f"{subject} is None, not a number." + ("" if keys else " Is a `return` missing?"))
    if value is getattr(sys.modules.get("pandas"), "NA", None):
        return np.array(np.nan)
    array = np.asanyarray(value)
    kind = array.dtype.kind
    if kind in "UST":
        raise TypeError(f"{subject} is text ({value!r:.40}), not a number.")
    if kind == "c":
        raise TypeError(f"{subject} is complex. Is there a root or a power of a negative number?")
    if kind not in "fiubO" or (kind == "O" and array.ndim == 0 and not isinstance(value, np.ndarray)):
        raise TypeError(f"{subject} is a {type(value).__name__}, not a number, an array or a mapping of them.")
    if not keys and array.ndim == 0:
        raise TypeError(f"{subject} is one number without a name. Return the moments, not a loss: {{'name': value}}.")
    if array.size > MAX_MOMENTS:
        raise ValueError(f"{subject} has {array.size:,} values, and the limit is {MAX_MOMENTS:,} moments.")
    if hasattr(array, "filled"):
        return array.astype(float).filled(np.nan)
    return np.asarray(array)


# A model returns the same layout at every point, so its names are built and checked once.
@lru_cache(maxsize=16)
def _plain_names(keys: Keys) -> tuple[str, ...]:
    return _names(tuple(((key,), ()) for key in keys))


@lru_cache(maxsize=16)
def _names(blocks: tuple[Block, ...]) -> tuple[str, ...]:
    names: list[str] = []
    for keys, shape in blocks:
        names += (name_of(keys + tuple(map(str, index))) for index in product(*map(range, shape)))
        if len(names) > MAX_MOMENTS:
            raise ValueError(f"There are more than {MAX_MOMENTS:,} moments, which is the limit.")
    if not names:
        raise ValueError("There are no moments: expected at least one name with a number.")
    if "" in names:
        raise ValueError("A moment has an empty name.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} moments are called '{name}'. Give each a name of its own.")
    return tuple(names)
