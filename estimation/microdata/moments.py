"""Targets and their covariance from microdata or time series."""

import inspect
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.errors import InputError, suggestion
from estimation.microdata import sampling
from estimation.microdata.identifiers import identifiers, resample
from estimation.microdata.sampling import Indices
from estimation.model.flatten import flatten, is_pandas, keys_of
from estimation.model.rows import serial_dof

if TYPE_CHECKING:
    import pandas as pd

Method = Literal["auto", "bootstrap", "block", "hac"]

_MAX_FAILED_SHARE = 0.01
_DRAWS, _DRAWS_A_MOMENT = 1000, 25  # with fewer, the covariance's inverse would be over 4% too large
_log = logging.getLogger("estimation")


@dataclass(frozen=True, eq=False)
class DataMoments:
    """Unpacks as `targets, covariance`. The covariance is that of the targets themselves, as `estimate` wants it."""

    targets: "pd.Series"
    covariance: "pd.DataFrame"
    method: str  # in words, with the number of draws, lags or clusters
    covariance_dof: float = math.inf  # also among the covariance's `attrs`, where `estimate` finds it

    @property
    def standard_errors(self) -> "pd.Series":
        import pandas as pd

        return pd.Series(np.sqrt(np.diag(self.covariance)), self.targets.index, name="se")

    def __iter__(self) -> Iterator[Any]:
        return iter((self.targets, self.covariance))

    def __repr__(self) -> str:
        table = self.targets.to_frame().assign(se=self.standard_errors)
        return f"{table}\n{self.method} covariance_dof: {self.covariance_dof:,.0f}"


def moments_from_data(
    frame: "pd.DataFrame",
    function: Callable[..., Any],
    *,
    cluster: Any = None,
    weights: Any = None,
    method: Method = "auto",
    draws: int | None = None,
    block_length: int | None = None,
    lags: int | None = None,
    seed: int = 0,
) -> DataMoments:
    """The data's moments, and how much they would vary from sample to sample.

    `function(frame)` returns either the moments, named as a model names them, or one value per row for each moment,
    whose mean is then the moment (rows with NaN do not count in it). The first is bootstrapped; the second has a
    formula, which `auto` uses.

    `cluster` and `weights` (sampling weights) are a column's name or one value per row. A function that returns the
    moments must apply the weights itself, from that column or from a `weights` argument. For a time series, in order,
    choose `method="block"` or `"hac"`; `block_length` and `lags` have defaults. See docs/microdata.md.
    """
    import pandas as pd

    method = _method(method, cluster, block_length, lags)
    if not isinstance(frame, pd.DataFrame | pd.Series) or len(frame) < 2:
        raise InputError("moments_from_data needs a pandas DataFrame or Series with at least two rows.")
    n = len(frame)
    w = np.ones(n) if weights is None else _weights(frame, weights)
    codes = np.arange(n) if cluster is None else _cluster_codes(frame, cluster)
    G = int(codes.max()) + 1
    sample = f"{n:,} rows" if cluster is None else f"{n:,} rows in {G:,} clusters"

    call = _caller(function)
    output = call(frame.copy(), w)
    if per_row := _per_row(output, frame):
        names, x = per_row
        values = _finite(names, sampling.means(x, w))
        _require_two_clusters(names, ~np.isnan(x) & (w > 0)[:, None], codes)
        psi = sampling.influence(x, w)
    else:
        names, values = _flatten(output)
        _finite(names, values)
        if method == "hac":
            raise InputError(
                "method='hac' needs a function that returns one value per row for each moment, such as "
                "lambda d: {'mean_y': d.y}. For other statistics use method='block'."
            )
        if weights is not None:
            _require_use_of_weights(call, frame, weights, w, values)

    dof = G - 1.0
    if method == "hac":
        lags = sampling.bandwidth(psi) - 1 if lags is None else _whole("lags", lags, 0, n // 2)
        covariance, how = sampling.hac_covariance(psi, lags), f"Newey-West with {lags} lags"
        dof = serial_dof(n, lags, len(names))
    elif method == "auto" and per_row:
        covariance, how = sampling.clustered_covariance(psi, codes), "Formula for means"
    else:
        draws = max(_DRAWS, _DRAWS_A_MOMENT * len(names)) if draws is None else draws
        draws = _whole("draws", draws, len(names) + 1, 10**7)
        rng = np.random.default_rng(seed)
        samples: Iterator[tuple[Indices, Indices | None]]
        if method == "block":
            default = sampling.bandwidth(psi) if per_row else math.isqrt(n)
            length = default if block_length is None else _whole("block_length", block_length, 1, n // 2)
            samples = ((sampling.draw_blocks(rng, n, length), None) for _ in range(draws))
            factor, how = 1.0, f"Circular bootstrap in blocks of {length}"
            dof = serial_dof(n, length - 1, len(names))
        else:
            clusters = sampling.Clusters(codes)
            samples = (clusters.draw(rng) for _ in range(draws))
            factor, how = G / (G - 1), "Bootstrap"
        if per_row and method == "block":  # lags are taken before the series is cut, so no join spoils them
            replicates = [sampling.means(x, w * np.bincount(rows, minlength=n)) for rows, _ in samples]
        else:
            statistic = partial(_statistic, call, names, bool(per_row))
            known = {} if method == "block" else identifiers(frame, codes, lambda data: statistic(data, w), values)
            replicates = [statistic(resample(frame, rows, copies, known), w[rows]) for rows, copies in samples]
        errors = _usable(np.array(replicates), names) - values
        if not errors.any():
            _log.warning("No moment varies between draws. The function must compute them from its own argument.")
        covariance, how = factor * np.atleast_2d(np.cov(errors.T)), f"{how}, {len(errors):,} draws"
        dof = min(dof, len(errors) - 1.0)

    if len(names) >= G:
        _log.warning("%d moments from %s: their covariance is singular, and too noisy to invert.", len(names), sample)
    index = pd.Index(names, name="moment")
    matrix = pd.DataFrame(covariance, index, list(names))
    matrix.attrs["covariance_dof"] = dof
    return DataMoments(pd.Series(values, index, name="value"), matrix, f"{how}; {sample}.", dof)


def _method(method: Method, cluster: Any, block_length: int | None, lags: int | None) -> Method:
    if method not in get_args(Method):
        raise InputError(f"There is no method {method!r}. {suggestion(str(method), get_args(Method))}")
    if method == "auto":
        method = "block" if block_length is not None else "hac" if lags is not None else "auto"
    for option, value, owner in (("block_length", block_length, "block"), ("lags", lags, "hac")):
        if value is not None and method != owner:
            raise InputError(f"{option} belongs to method='{owner}', not '{method}'. Drop one of them.")
    if cluster is not None and method in ("block", "hac"):
        raise InputError(
            f"method='{method}' is for one time series. For a panel, cluster alone allows any dependence within a unit."
        )
    return method


def _whole(option: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{option} is {value!r}. For these data it must be a whole number from {least} to {most:,}.")
    return int(value)


def _column(frame: Any, given: Any, option: str) -> "pd.Series":
    """A column or index level by name, or values given row by row."""
    import pandas as pd

    if np.isscalar(given):
        columns = list(getattr(frame, "columns", ()))
        if given not in columns + frame.index.names:
            raise InputError(
                f"{option}: the data have no column {given!r}. {suggestion(str(given), map(str, columns))}"
            )
        given = frame[given] if given in columns else frame.index.get_level_values(given)
    if np.shape(given) != (len(frame),):
        raise InputError(f"{option} must be the name of one column, or have one value for each of {len(frame):,} rows.")
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        raise InputError(f"{option} is a Series with another index than the data's. Make it a column of the data.")
    column = pd.Series(given).set_axis(frame.index)
    if column.isna().any():
        raise InputError(f"{option} is missing in row {column.index[column.isna()][0]}. Fill it in or drop the row.")
    return column


def _weights(frame: Any, given: Any) -> Array:
    column = _column(frame, given, "weights")
    w = column.to_numpy(float) if column.dtype.kind in "fiub" else np.array([np.nan])
    if not (np.isfinite(w).all() and w.min() >= 0 and np.count_nonzero(w) > 1):
        raise InputError("weights must be finite numbers, none negative and at least two positive.")
    return w


def _cluster_codes(frame: Any, given: Any) -> Indices:
    codes, labels = _column(frame, given, "cluster").factorize()
    if len(labels) < 2:
        raise InputError("All rows are in one cluster, which says nothing about sampling error.")
    return codes


def _takes_weights(function: Callable[..., Any]) -> bool:
    try:
        return "weights" in inspect.signature(function).parameters
    except ValueError:  # some built-in functions have no signature
        return False


def _caller(function: Callable[..., Any]) -> Callable[[Any, Array], Any]:
    if not callable(function):
        raise InputError(
            "The second argument must be a function of the data, such as lambda d: {'mean_y': d.y.mean()}."
        )
    if _takes_weights(function):
        return lambda data, w: function(data, weights=w.copy())
    return lambda data, w: function(data)


def _require_use_of_weights(call: Callable[..., Any], frame: Any, weights: Any, w: Array, values: Array) -> None:
    """Refuse a function whose answer stays the same when the weights are changed, in its argument and their column."""
    changed, others = frame.copy(), w * np.random.default_rng(0).lognormal(sigma=3, size=len(w))
    if np.isscalar(weights) and weights in getattr(frame, "columns", ()):
        changed[weights] = others
    if not np.array_equal(_flatten(call(changed, others))[1], values):
        return
    raise InputError(
        "The function does not use the weights, so its moments would be unweighted. Give it a `weights` argument, as "
        "in lambda d, weights: {'mean_y': np.average(d.y, weights=weights)}, or return one value per row."
    )


def _require_two_clusters(names: tuple[str, ...], counts: NDArray[np.bool_], clusters: Indices) -> None:
    """`counts`, shape (n, k), marks the rows in each mean. One cluster never differs from its own mean."""
    for name, rows in zip(names, counts.T, strict=True):
        if np.ptp(clusters[rows]) == 0:
            raise InputError(
                f"Moment '{name}' rests on one row or cluster, so its error would come out as 0. Merge its group with "
                "another, or drop it."
            )


def _flatten(output: Any) -> tuple[tuple[str, ...], Array]:
    try:
        return flatten(output)
    except (TypeError, ValueError) as error:
        raise InputError(f"The function of the data must return named moments, as a model does. {error}") from None


def _finite(names: tuple[str, ...], values: Array) -> Array:
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"Moment '{names[i]}' is {values[i]} in the data. Look for missing values or an empty group.")
    return values


def _columns(output: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[Any, Any]]:
    """A family may be a mapping of its own, as in a model's output."""
    for key, item in output.items():
        if isinstance(item, Mapping):
            yield from _columns(item, keys + keys_of(key))
        else:
            yield keys + keys_of(key) if keys else key, item


def _per_row(output: Any, frame: Any) -> tuple[tuple[str, ...], Array] | None:
    """The names and an (n, k) array, if the output has one value per row for each moment."""
    import pandas as pd

    n = len(frame)
    if is_pandas(output, "Series") and output.index.equals(frame.index):
        output = {"moment" if output.name is None else output.name: output}
    elif is_pandas(output, "DataFrame") and not output.index.equals(frame.index):
        is_subset = (
            len(output) > n / 2 and output.index.names == frame.index.names and output.index.isin(frame.index).all()
        )
        if is_subset:
            raise InputError(
                "The function returned only some of the rows, or reordered them. Return all, with NaN for gaps."
            )
        return None
    elif isinstance(output, np.ndarray) and output.ndim in (1, 2) and len(output) == n:
        output = {("moment", j): column for j, column in enumerate(output.reshape(n, -1).T)}
    if not isinstance(output, Mapping | pd.DataFrame):
        return None
    columns = list(_columns(output))
    full = [getattr(column, "shape", None) == (n,) for _, column in columns]
    if not any(full):
        return None
    x = np.empty((n, len(columns)))
    for j, (key, column) in enumerate(columns):
        if not full[j] or (isinstance(column, pd.Series) and not column.index.equals(frame.index)):
            raise InputError(
                f"Some moments have one value per row, in the data's order, and '{key}' does not. Return all in one "
                "way. To leave rows out of a mean, make them NaN: d.wage.where(d.employed)."
            )
        if column.dtype.kind not in "fiub":
            raise InputError(f"Moment '{key}' holds {column.dtype}, not numbers.")
        x[:, j] = pd.Series(column).to_numpy(float, na_value=np.nan)
    names = _flatten(pd.Series(0.0, pd.Index([keys_of(key) for key, _ in columns], tupleize_cols=False)))[0]
    return names, x


def _statistic(call: Callable[..., Any], names: tuple[str, ...], is_per_row: bool, data: Any, w: Array) -> Array:
    """One draw's moments in the order of `names`, which `value_counts`, for one, does not keep."""
    output = call(data, w)
    if is_per_row and (per_row := _per_row(output, data)):
        found, values = per_row[0], sampling.means(per_row[1], w)
    else:
        found, values = _flatten(output)
    if found == names:
        return values
    by_name = dict(zip(found, values, strict=True))
    return np.array([by_name.get(name, np.nan) for name in names])


def _usable(replicates: Array, names: tuple[str, ...]) -> Array:
    """The draws in which every moment exists. A few others are left out with a warning; many are refused."""
    missing = ~np.isfinite(replicates)
    failed = missing.any(axis=1)
    if failed.any():
        worst = int(missing.sum(axis=0).argmax())
        message = f"Moment '{names[worst]}' does not exist in {missing[:, worst].sum()} of {len(replicates)} draws"
        if failed.mean() > _MAX_FAILED_SHARE:
            raise InputError(f"{message}: it rests on too few rows. Merge its group with another, or drop it.")
        _log.warning("%s. In all, %d draws are left out of the covariance.", message, failed.sum())
    return replicates[~failed]
