"""history.csv: a row for each distinct point of the problem, in the order in which they were asked for."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import orjson

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.record.files import shortest
from estimation.tables import unescape
from estimation.tables.delimited import quote, write_lines

if TYPE_CHECKING:
    import pandas as pd

LEADING = ("round", "stage", "status", "loss")


class Row(NamedTuple):
    round: int
    stage: str
    status: str
    numbers: Array  # the loss, the parameters, the moments


def distinct(names: Sequence[str], taken: Sequence[str], prefix: str) -> list[str]:
    """Column names, with a prefix on those that another column already has."""
    used = set(taken)
    return [f"{prefix}.{name}" if name in used else name for name in names]


def columns(parameters: Sequence[str], moments: Sequence[str]) -> list[str]:
    first = [*LEADING, *distinct(parameters, LEADING, "parameter")]
    return first + distinct(moments, first, "moment")


def write_history(path: Path, header: Sequence[str], rows: Iterator[Row]) -> None:
    def lines() -> Iterator[str]:
        yield ",".join(map(quote, header))
        for row in rows:
            numbers = orjson.dumps(row.numbers, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].decode().replace("null", "")
            yield f"{row.round},{row.stage},{row.status},{numbers}"

    write_lines(path, lines(), header)


def as_frame(header: Sequence[str], rows: Iterator[Row], count: int) -> "pd.DataFrame":
    import pandas as pd

    numbers, leading = np.empty((count, len(header) - 3)), []
    for i, row in enumerate(rows):
        numbers[i] = row.numbers
        leading.append(row[:3])
    frame = pd.DataFrame(numbers, columns=list(header[3:]), copy=False)
    for i, (name, column) in enumerate(pd.DataFrame(leading, columns=list(header[:3])).items()):
        frame.insert(i, name, column)
    return frame


def read_history(path: Path) -> "pd.DataFrame":
    import pandas as pd

    if not _is_whole(path):
        raise InputError(f"{shortest(path)} is missing or cut short. `smm resume` writes it again from the journal.")
    frame = pd.read_csv(path, encoding="utf-8-sig", keep_default_na=False, na_values=[""])
    return frame.rename(columns=unescape)


def _is_whole(path: Path) -> bool:
    if not path.is_file() or not path.stat().st_size:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == b"\n"
