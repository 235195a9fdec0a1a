"""The one array type that the mathematics passes around."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def named(names: Sequence[str], values: Any) -> dict[str, float]:
    return dict(zip(names, np.asarray(values).tolist(), strict=True))


def symmetric(upper: Any, size: int) -> np.ndarray:
    """The matrices whose upper triangles run row by row along the last axis."""
    upper = np.asarray(upper, complex if np.iscomplexobj(upper) else float)
    matrix, (rows, columns) = np.empty((*upper.shape[:-1], size, size), upper.dtype), np.triu_indices(size)
    matrix[..., rows, columns] = matrix[..., columns, rows] = upper
    return matrix
