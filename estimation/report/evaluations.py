"""The part of a run's history that charts need: where each point was, and how it ended."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.record.history import LEADING, distinct
from estimation.tables import unescape

if TYPE_CHECKING:
    import pandas as pd

LONGEST_CELL = 64  # characters, with room to spare: a row holds numbers, a status and the name of a search's stage


class Evaluations(NamedTuple):
    status: NDArray[np.str_]
    loss: Array  # NaN where the model failed
    x: Array  # (points, free parameters)

    @classmethod
    def read(cls, path: Path, parameters: Sequence[str]) -> "Evaluations":
        """From history.csv, without pandas and without parsing the moments, which may be thousands."""
        if not path.is_file():
            return cls(np.zeros(0, str), np.zeros(0), np.zeros((0, len(parameters))))
        with path.open("rb", buffering=1 << 20) as file:
            header = [unescape(name) for name in next(csv.reader(line.decode("utf-8-sig") for line in file))]
            wanted = [header.index(name) for name in ("status", "loss", *distinct(parameters, LEADING, "parameter"))]
            last = max(wanted) + 1
            starts = (line[: LONGEST_CELL * last].decode().rstrip().split(",", last) for line in file)
            rows = [[cells[i] or "nan" for i in wanted] for cells in starts]
        numbers = np.array([row[1:] for row in rows], float).reshape(len(rows), len(wanted) - 1)
        return cls(np.array([row[0] for row in rows], str), numbers[:, 0], numbers[:, 1:])

    @classmethod
    def of(cls, history: "pd.DataFrame", parameters: Sequence[str]) -> "Evaluations":
        x = history[distinct(parameters, LEADING, "parameter")].to_numpy(float)
        return cls(history["status"].to_numpy(str), history["loss"].to_numpy(float), x)
