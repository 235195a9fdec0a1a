"""The moments to be matched."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.tables.target_inline import with_change
from estimation.tables.target_rows import Reading, fields_of, rows_of
from estimation.tables.targets import reading_of


@dataclass(frozen=True, eq=False)
class Targets:
    """The data's moments, in the user's order. `OPTIONAL_COLUMNS` in `tables.target_rows` fills the fields."""

    names: tuple[str, ...]
    values: Array
    se: Array | None  # NaN where a target has none; None if none has
    weights: Array | None  # factors on the weighting scheme's weights: 1 where not given, 0 for an untargeted moment
    labels: tuple[str, ...]  # "" where there is none
    places: tuple[str, ...]  # where each was written, for messages: "targets.csv, line 4"
    exact: NDArray[np.bool_] | None = None  # None if no target is marked so
    latex: tuple[str, ...] = ()  # these two are like `labels`, or empty
    groups: tuple[str, ...] = ()
    by_position: bool = False  # they come from a file without names, and must be the whole of the model's bare array
    notes: tuple[str, ...] = ()  # on how they and their matrices were understood; shown with the weighting's warnings

    @property
    def held(self) -> NDArray[np.bool_]:
        """Which must be met exactly. A weight of 0 leaves a target out altogether."""
        exact = np.zeros(len(self.names), bool) if self.exact is None else self.exact
        return exact if self.weights is None else exact & (self.weights > 0)


NO_TARGETS = Targets((), np.zeros(0), None, None, (), ())


def read_targets(
    source: Any, place: Callable[[str], str] = lambda key: "targets", changes: Mapping[str, Any] = {}
) -> Targets:
    """Targets from a file, a mapping, an array, a Series or a DataFrame.

    `place` locates a mapping's top-level key. `changes` are those of `--set targets.NAME=VALUE`.
    """
    if isinstance(source, Targets):
        if not changes:
            return source
        reading = Reading(rows_of(source), list(source.notes), source.by_position)
    else:
        reading = reading_of(source, place)
    rows = reading.rows
    for dotted, value in changes.items():
        rows = with_change(rows, dotted, value)
    return Targets(**fields_of(rows), by_position=reading.by_position, notes=tuple(reading.notes))
