"""What the spec's `outputs` function returns, as plain data that can leave a worker."""

import io
import sys
from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from estimation.model.flatten import is_pandas, keys_of, name_of

OUTPUTS = "outputs"  # the function's role among a run's models
MOST_OUTPUTS, LARGEST_OUTPUT = 200, 2**30  # from one call; bytes of one
DPI = 150


class Column(NamedTuple):
    label: Any  # as JSON holds it, with a list for several levels
    dtype: str
    cells: np.ndarray | list[str | None]  # numbers, or else text


class Frame(NamedTuple):
    levels: list[Column]  # of the index; none if the rows are only counted
    columns: list[Column]
    is_series: bool


class Picture(NamedTuple):
    png: bytes
    pdf: bytes


class Unusable(NamedTuple):
    why: str


Output = Frame | Picture | np.ndarray | Unusable


def is_outputs(role: str) -> bool:
    """Whether a model's role is that of this function, on which no stored moment depends."""
    return role.rpartition(".")[2] == OUTPUTS


def packed(returned: Any) -> dict[str, Output]:
    """One that cannot be stored does not cost the others."""
    if not isinstance(returned, Mapping):
        raise TypeError(f"It gave a {type(returned).__name__}. Return a dict of tables, arrays and figures by name.")
    if len(returned) > MOST_OUTPUTS:
        raise ValueError(f"It gave {len(returned):,} outputs, and the limit is {MOST_OUTPUTS}. Put numbers in a table.")
    found: dict[str, Output] = {}
    for key, value in returned.items():
        if not (name := name_of(keys_of(key))) or name in found or "/" in name:
            found[f"{name} (again)" if name in found else name] = Unusable(
                "Give it a name of its own, without a slash."
            )
            continue
        try:
            found[name] = _output(value)
        except Exception as error:  # a figure is only drawn now, by code that is not ours
            is_ours = type(error) is TypeError
            found[name] = Unusable(str(error) if is_ours else f"{type(error).__name__}: {str(error).strip()[:300]}")
    return found


def _output(value: Any) -> Output:
    if is_pandas(value, "DataFrame") or is_pandas(value, "Series"):
        return _frame(value)
    if isinstance(value, Mapping):  # of columns, as other languages give a table; or of single numbers
        import pandas as pd

        return _frame(pd.Series(dict(value)) if all(map(np.isscalar, value.values())) else pd.DataFrame(dict(value)))
    figure = value if hasattr(value, "savefig") else getattr(value, "figure", None)
    if figure is not None and hasattr(figure, "savefig"):
        return _picture(figure)
    if isinstance(value, Number | list | tuple | range) or hasattr(value, "__array__"):
        array = np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else np.array(value)
        if array.dtype.names:
            return _output({name: array[name] for name in array.dtype.names})
        if array.dtype.kind in "biufcU":
            _check_size(array.nbytes)
            return array
    raise TypeError(f"It is a {type(value).__name__}. Return a DataFrame, an array of numbers or a matplotlib figure.")


def _check_size(size: int) -> None:
    if size > LARGEST_OUTPUT:
        raise TypeError(f"It takes {size / 2**30:.1f} GB, and the limit is {LARGEST_OUTPUT // 2**30} GB. Return less.")


def _frame(given: Any) -> Frame:
    import pandas as pd

    is_series = isinstance(given, pd.Series)
    frame = given.to_frame(given.name) if is_series else given
    _check_size(frame.memory_usage().sum())
    index = frame.index
    is_counted = index.name is None and index.equals(pd.RangeIndex(len(index)))
    levels = [] if is_counted else [_column(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
    return Frame(levels, [_column(label, cells) for label, cells in frame.items()], is_series)


def _column(label: Any, given: Any) -> Column:
    import pandas as pd

    cells = pd.Series(given)
    cells = (cells.astype(object) if cells.dtype == "category" else cells).infer_objects()
    if cells.dtype.kind in "biuf":
        numbers = cells.to_numpy(float, na_value=np.nan) if cells.hasnans else np.array(cells.tolist() or np.zeros(0))
        return Column(_label(label), str(cells.dtype) if "Sparse" not in str(cells.dtype) else "float64", numbers)
    texts = [None if is_missing else str(cell) for cell, is_missing in zip(cells, cells.isna(), strict=True)]
    is_time = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "mM"
    return Column(_label(label), str(cells.dtype) if is_time else "str", texts)


def _label(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_label(level) for level in label]
    label = label.item() if isinstance(label, np.generic) else label
    return label if label is None or type(label) in (str, int, float, bool) else str(label)


def _picture(figure: Any) -> Picture:
    from matplotlib import rc_context

    png, pdf = io.BytesIO(), io.BytesIO()
    try:
        with rc_context({"pdf.fonttype": 42}):  # many journals refuse the default, Type 3
            figure.savefig(png, format="png", dpi=DPI, bbox_inches="tight")
            figure.savefig(pdf, format="pdf", bbox_inches="tight", metadata={"CreationDate": None})
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):  # which would keep it for ever
            pyplot.close(getattr(figure, "figure", figure))
    return Picture(png.getvalue(), pdf.getvalue())
