"""Moments that are means over observations, with the covariance of those means."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.limits import MAX_MOMENTS, MAX_SPEC_DEPTH
from estimation.model.flatten import Keys, flatten, is_pandas, keys_of, name_of


@dataclass(frozen=True, eq=False)
class Rows:
    """What a model returns for GMM: for each moment, one number for each observation. The moments are their means."""

    values: Any
    """By moment: a sequence of N numbers, or an N x k array for k moments. Or a DataFrame, or one N x k array."""
    cluster: Any = None
    """A label for each observation. Those that share a label may be correlated in any way."""
    lags: int | None = None
    """Observations up to so many rows apart may be correlated (Newey and West, 1987). They must be in time order."""


class UnusableRows(ValueError):
    """The message names the cause and the cure."""


def reduced(rows: Rows) -> tuple[tuple[str, ...], Array, Array, float]:
    """The moments' names, their means, the covariance of those means, and its degrees of freedom.

    The rows are centred, and their outer products divided by N squared, with no small-sample factor.
    """
    columns = dict(_checked(_columns(rows.values, ())))
    _check_order([*_series(rows.values), *_series(rows.cluster)])
    names, _ = flatten({keys: np.zeros(column.shape[1:]) for keys, column in columns.items()})
    h = np.column_stack([column.reshape(len(column), -1) for column in columns.values()])
    if rows.cluster is not None and rows.lags is not None:
        raise UnusableRows("Rows takes `cluster` or `lags`, and not both. A cluster allows for all lags within it.")
    with np.errstate(all="ignore"):
        means = h.mean(axis=0)
        h = np.where(np.ptp(h, axis=0) == 0, 0.0, h - means)  # a constant has no noise, not even rounding
        if rows.cluster is not None:
            sums = _cluster_sums(h, rows.cluster)
            S, dof = sums.T @ sums, len(sums) - 1.0
        else:
            S = _long_run(h, 0 if rows.lags is None else rows.lags)
            dof = serial_dof(len(h), rows.lags or 0, len(names))
    return names, means, (S + S.T) / (2 * len(h) ** 2), dof


def serial_dof(observations: int, lags: int, moments: int) -> float:
    """Of a Newey-West covariance: the observations over the sum of the squared weights, but no fewer than its rank."""
    squares = 1 + lags * (2 * lags + 1) / (3 * (lags + 1))
    return float(min(max(round((observations - 1) / squares), moments), observations - 1))


def _columns(value: Any, keys: Keys) -> Iterator[tuple[Keys, np.ndarray]]:
    if len(keys) > MAX_SPEC_DEPTH:
        raise UnusableRows(f"The rows of '{keys[0]}' are nested more than {MAX_SPEC_DEPTH} levels deep.")
    if isinstance(value, Mapping) or is_pandas(value, "DataFrame"):
        for key, item in value.items():
            yield from _columns(item, keys + keys_of(key))
        return
    keys = keys or ("moment",)
    try:
        if np.iscomplexobj(value):
            raise TypeError
        column = value.to_numpy(float, na_value=np.nan) if is_pandas(value, "Series") else np.ma.asarray(value, float)
    except (TypeError, ValueError):
        raise UnusableRows(f"The rows of '{name_of(keys)}' are not an array of real numbers.") from None
    yield keys, np.ma.filled(column, np.nan)


def _series(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        for item in value.values():
            yield from _series(item)
    elif is_pandas(value, "Series") or is_pandas(value, "DataFrame"):
        yield value


def _check_order(series: list[Any]) -> None:
    """Rows are paired by position. Slices of a time series may differ in their labels, but not in order alone."""
    for other in series[1:]:
        first = series[0].index
        if len(other) == len(first) and not other.index.equals(first) and other.index.isin(first).all():
            raise UnusableRows("Two Series of the Rows have the same index in another order. Sort them alike.")


def _checked(columns: Iterator[tuple[Keys, np.ndarray]]) -> Iterator[tuple[Keys, np.ndarray]]:
    first, seen = None, set()
    for keys, column in columns:
        name = name_of(keys)
        if column.ndim == 0 or len(column) < 2:
            raise UnusableRows(
                f"Rows needs a number for each observation, but '{name}' has {column.size}. Do not average."
            )
        first = first or (name, len(column))
        if len(column) != first[1]:
            raise UnusableRows(
                f"Rows are of unequal length: '{first[0]}' has {first[1]:,} and '{name}' has {len(column):,}. Give "
                "every moment one number for each observation, with 0 where an observation does not enter a condition."
            )
        if column[0].size > min(MAX_MOMENTS, max(len(column), 100)):
            raise UnusableRows(
                f"'{name}' has {len(column):,} rows of {column[0].size:,}. Put the observations down the rows."
            )
        if keys in seen:
            raise UnusableRows(f"Two columns of the rows are called '{name}'. Give each a name of its own.")
        seen.add(keys)
        yield keys, column
    if first is None:
        raise UnusableRows("Rows has no moments: give it a dict of one array for each.")


def _cluster_sums(h: Array, cluster: Any) -> Array:
    labels = np.asarray(cluster)
    if labels.shape != (len(h),):
        raise UnusableRows(
            f"Rows has {len(h):,} observations, but `cluster` has shape {labels.shape}. Give one label each."
        )
    try:
        if (labels != labels).any() or (labels.dtype.kind == "O" and any(label is None for label in labels)):
            raise TypeError
        distinct, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise UnusableRows(
            "Some labels of `cluster` are missing or of another type. Give each observation one."
        ) from None
    if len(distinct) < 2:
        raise UnusableRows("All observations are in one cluster, which says nothing of their noise. Give finer labels.")
    return np.column_stack([np.bincount(codes, column, len(distinct)) for column in h.T])


def _long_run(h: Array, lags: Any) -> Array:
    """The sum of the rows' outer products, and of those up to `lags` apart under Bartlett's weights."""
    if isinstance(lags, bool) or not isinstance(lags, Integral) or not 0 <= int(lags) < len(h):
        raise UnusableRows(f"`lags` must be a whole number from 0 to {len(h) - 1:,}, and not {lags!r}.")
    S = h.T @ h
    for lag in range(1, int(lags) + 1):
        S += 2 * (1 - lag / (int(lags) + 1)) * h[lag:].T @ h[:-lag]  # the caller makes it symmetric
    return S
