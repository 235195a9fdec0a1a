"""The columns that name people or households. Someone who is drawn twice needs two names, or `groupby` merges them."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.microdata.sampling import Indices


def identifiers(
    frame: Any, clusters: Indices, statistic: Callable[[Any], Array], values: Array
) -> dict[Hashable, Indices]:
    """The columns and index levels whose labels each lie in one cluster, and which the function at most groups by.

    A function that looks labels up, or computes with them, gives other `values` when they are shuffled. Returns each
    row's label as a number.
    """

    def is_same(data: Any) -> bool:
        try:
            return np.allclose(statistic(data), values, rtol=1e-9, atol=1e-12 * min(abs(values).max(), 1e3))
        except Exception:  # the user's function did run on the data as they were, so it needs what was changed
            return False

    found = {}
    for name, codes in _labels(frame):
        home = np.empty(codes.max() + 1, np.intp)
        home[codes] = clusters
        if (home[codes] != clusters).any() or (name not in frame.index.names and is_same(frame.drop(columns=[name]))):
            continue
        shuffled = np.random.default_rng(0).permutation(len(home))[codes] + len(frame)
        if is_same(_with_labels(frame, np.arange(len(frame)), {name: shuffled})):
            found[name] = codes
    return found


def resample(frame: Any, rows: Indices, copies: Indices | None, known: Mapping[Hashable, Indices]) -> Any:
    """These rows of the data. The `known` identifiers get new numbers in each of the drawn clusters, `copies`."""
    import pandas as pd

    n = len(frame)
    labels = {} if copies is None else {k: pd.factorize(copies * n + c[rows])[0] + n for k, c in known.items()}
    return _with_labels(frame, rows, labels)


def _labels(frame: Any) -> Iterator[tuple[Hashable, Indices]]:
    """Each column or level that could be an identifier. It has no gaps, and is no measurement or mere row number."""
    index = frame.index
    levels = {name: index.get_level_values(i) for i, name in enumerate(index.names) if name is not None}
    if index.names == [None] and not index.is_unique:
        levels[None] = index
    for name, column in (levels | (dict(frame.items()) if frame.ndim == 2 else {})).items():
        try:
            codes, labels = column.factorize()
        except TypeError:  # its cells are lists or the like
            continue
        if codes.min() >= 0 and not (column.dtype.kind == "f" and len(labels) == len(frame)):
            yield name, codes


def _with_labels(frame: Any, rows: Indices, labels: Mapping[Hashable, Indices]) -> Any:
    import pandas as pd

    data = frame.take(rows)
    for name, numbers in labels.items():
        if name in getattr(frame, "columns", ()):
            data[name] = numbers
        if name in frame.index.names:
            levels = [data.index.get_level_values(i) for i in range(data.index.nlevels)]
            levels[frame.index.names.index(name)] = pd.Index(numbers, name=name)
            data.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    if data.index.names == [None] and data.index.dtype.kind == "i" and frame.index.is_unique:
        data = data.reset_index(drop=True)
    return data
