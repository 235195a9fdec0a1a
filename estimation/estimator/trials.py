"""Evaluated points as a problem sees them: one at a time, or stacked into arrays."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.model.evaluation import Status
from estimation.problem.objective import Stack

CHUNK = 500_000  # numbers that are stacked at a time, where the trials may be too many to copy


class Trial(NamedTuple):
    """One point of a problem, averaged over its replications."""

    values: Array  # all the parameters
    status: Status
    names: tuple[str, ...]  # every moment that the model returned
    moments: Array
    columns: (
        NDArray[np.intp] | None
    )  # the `positions` of the objective's moments among those; None if they are the same
    message: str
    round: int
    phase: str
    covariance: Array | None = None  # of the moments, if the model returned `Rows`
    covariance_dof: float = np.inf
    matrix: Array | None = None  # over the targets, for a continuous weighting: their covariance here, or W
    is_warm: bool = False  # whether it may have begun from another point's state

    @property
    def matched(self) -> Array:
        """The objective's moments, which begin with the targets; all NaN unless the status is ok.

        They are picked out each time, so that a long history holds its moments once.
        """
        return self.moments if self.columns is None else np.concatenate((self.moments, _NAN))[self.columns]


_NAN = np.array([np.nan])


def stacked(trials: Sequence[Trial]) -> Stack:
    values, matched = np.array([trial.values for trial in trials]), np.array([trial.matched for trial in trials])
    if (some := next((trial.matrix for trial in trials if trial.matrix is not None), None)) is None:
        return Stack(values, matched)
    return Stack(values, matched, np.array([some * np.nan if t.matrix is None else t.matrix for t in trials]))


def losses_of(loss: Callable[[Stack], Array], trials: Sequence[Trial]) -> Array:
    """`loss(stacked(trials))`, a part at a time."""
    if not trials:
        return np.zeros(0)
    width = len(trials[0].matched) + 1
    count = max(CHUNK // (width**2 if any(trial.matrix is not None for trial in trials) else width), 1)
    return np.concatenate([loss(stacked(trials[i : i + count])) for i in range(0, len(trials), count)])


@lru_cache(maxsize=8)
def nowhere(count: int) -> NDArray[np.intp]:
    """The `columns` of a point that failed."""
    return np.full(count, -1, np.intp)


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
