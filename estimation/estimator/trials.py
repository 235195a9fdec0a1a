"""Evaluated points as a problem sees them: one at a time, or stacked into arrays."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.model.evaluation import Status
from estimation.problem.objective import Stack


class Trial(NamedTuple):
    """One point of a problem, averaged over its replications."""

    values: Array  # all the parameters
    status: Status
    names: tuple[str, ...]  # every moment that the model returned
    moments: Array
    matched: Array  # the objective's moments, which begin with the targets; all NaN unless the status is ok
    message: str
    round: int
    phase: str
    covariance: Array | None = None  # of the moments, if the model returned `Rows`
    matrix: Array | None = None  # over the targets, for a continuous weighting: their covariance here, or W


def stacked(trials: Sequence[Trial]) -> Stack:
    values, matched = np.array([trial.values for trial in trials]), np.array([trial.matched for trial in trials])
    if (some := next((trial.matrix for trial in trials if trial.matrix is not None), None)) is None:
        return Stack(values, matched)
    return Stack(values, matched, np.array([some * np.nan if t.matrix is None else t.matrix for t in trials]))


@lru_cache(maxsize=64)
def positions(names: tuple[str, ...], wanted: tuple[str, ...]) -> NDArray[np.intp]:
    """-1 where there is none of that name."""
    index = {name: i for i, name in enumerate(names)}
    return np.array([index.get(name, -1) for name in wanted], np.intp)


def pick(names: tuple[str, ...], moments: Array, wanted: tuple[str, ...]) -> Array:
    """The wanted moments, NaN where there is none of that name."""
    return moments if names == wanted else np.append(moments, np.nan)[positions(names, wanted)]


def pick_square(names: tuple[str, ...], matrix: Array, wanted: tuple[str, ...]) -> Array:
    """The same for the rows and columns of a matrix."""
    order = positions(names, wanted)
    return matrix if names == wanted else np.pad(matrix, (0, 1), constant_values=np.nan)[np.ix_(order, order)]


def moment_rows(trials: Sequence[Trial], names: tuple[str, ...]) -> Array:
    failed = np.full(len(names), np.nan)
    return np.array([pick(t.names, t.moments, names) if t.status == "ok" else failed for t in trials])
