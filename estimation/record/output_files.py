"""A run's `outputs/`: tables as CSV, arrays as .npy, figures as PDF and PNG, and an index of them all."""

import csv
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np

from estimation.errors import InputError, suggestion
from estimation.model.outputs import Column, Frame, Picture
from estimation.record.directory import RunDirectory
from estimation.record.files import FORMAT, read_json, replacing, write_json
from estimation.tables.cells import unescape
from estimation.tables.delimited import quote, write_lines

INDEX = "index.json"
SUFFIXES = {"table": (".csv",), "array": (".npy",), "figure": (".png", ".pdf")}  # the first is the one that is read


class Entry(TypedDict, total=False):
    name: str
    counterfactual: str | None
    kind: Literal["table", "array", "figure"]
    stem: str  # of its files, from the folder
    rows: int
    columns: list[Any]  # of a table: each label and type. The index comes first
    levels: int  # how many of those are the index
    is_series: bool


class Stored(NamedTuple):
    entry: Entry
    files: list[Path]

    @property
    def key(self) -> str:
        name, counterfactual = self.entry["name"], self.entry["counterfactual"]
        return name if counterfactual is None else f"{counterfactual}/{name}"

    def cells(self, most: int | None = None) -> list[list[str]]:
        """A table's heading and rows, as text."""
        with self.files[0].open(encoding="utf-8-sig", newline="") as file:
            return [[unescape(cell) for cell in row or [""]] for row in islice(csv.reader(file), most and most + 1)]

    def array(self) -> np.ndarray:
        """Read only as far as it is looked at."""
        return np.asarray(np.load(self.files[0], mmap_mode="r", allow_pickle=False))


class Writer:
    """Replaces what the folder holds. Until `finish` there is no index, so no mixture is ever shown."""

    def __init__(self, directory: RunDirectory) -> None:
        self._folder = directory.outputs
        self._taken: set[str] = set()
        with suppress(InputError):
            earlier = [
                file for each in _listed(directory, read_json(self._folder / INDEX) or {}) for file in each.files
            ]
            (self._folder / INDEX).unlink(missing_ok=True)
            for file in earlier:
                file.unlink(missing_ok=True)
            for folder in sorted({file.parent for file in earlier} | {self._folder}, reverse=True):
                with suppress(OSError):  # unless the user has put something there
                    folder.rmdir()

    def _stem(self, folder: str, name: str) -> str:
        """A file name that is safe on any system, and that differs from all others in more than its case."""
        safe = re.sub(r"[^\w\[\]=+,-]+", "_", name, flags=re.ASCII).strip("_-")[:80] or "output"
        stems = (f"{folder}{safe}" + f"-{i}" * (i > 1) for i in count(1))
        self._taken.add((stem := next(stem for stem in stems if stem.lower() not in self._taken)).lower())
        return stem

    def folder_for(self, counterfactual: str | None) -> str:
        return "" if counterfactual is None else self._stem("/", counterfactual)[1:] + "/"

    def write(self, counterfactual: str | None, folder: str, name: str, output: Frame | Picture | np.ndarray) -> Entry:
        stem = self._stem(folder, name)
        entry = Entry(name=name, counterfactual=counterfactual, stem=stem)
        if isinstance(output, Frame):
            columns = [*output.levels, *output.columns]
            _write_table(self._folder / f"{stem}.csv", columns)
            entry |= Entry(kind="table", levels=len(output.levels), is_series=output.is_series)
            return entry | Entry(
                columns=[list(each[:2]) for each in columns], rows=len(columns[0].cells) if columns else 0
            )
        if isinstance(output, Picture):
            for suffix, content in zip(SUFFIXES["figure"], output, strict=True):
                with replacing(self._folder / f"{stem}{suffix}") as draft:
                    draft.write_bytes(content)
            return entry | Entry(kind="figure")
        with replacing(self._folder / f"{stem}.npy") as draft, draft.open("wb") as file:
            np.save(file, output, allow_pickle=False)
        return entry | Entry(kind="array")

    def finish(self, estimates: Mapping[str, float], entries: list[Entry]) -> None:
        if entries:
            write_json(self._folder / INDEX, {"format": FORMAT, "estimates": estimates, "outputs": entries})


def _write_table(path: Path, columns: list[Column]) -> None:
    def texts(cells: np.ndarray | list[str | None]) -> Iterator[str]:
        if isinstance(cells, np.ndarray):
            return ("" if cell != cell else repr(cell) for cell in cells.tolist())
        return (quote(cell or "") for cell in cells)

    labels = [each.label if isinstance(each.label, list) else [each.label] for each in columns]
    header = [" ".join(str(level) for level in label if level is not None) for label in labels]
    rows = chain([map(quote, header)], zip(*(texts(each.cells) for each in columns), strict=True))
    words = (cell for each in columns if isinstance(each.cells, list) for cell in each.cells if cell)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_lines(path, (",".join(row) or '""' for row in rows), chain(header, words))


def _listed(directory: RunDirectory, index: Mapping[str, Any]) -> list[Stored]:
    """A folder may have come from someone else, so a name that leads out of it is not followed."""
    folder = directory.outputs
    found = [
        Stored(entry, [folder / f"{entry['stem']}{suffix}" for suffix in SUFFIXES[entry["kind"]]])
        for entry in index.get("outputs", ())
    ]
    return [each for each in found if all(file.resolve().is_relative_to(folder.resolve()) for file in each.files)]


def stored_outputs(directory: RunDirectory, estimates: Mapping[str, float]) -> list[Stored]:
    """Nothing, if they are those of another estimate, as they are when a resumed search has moved on."""
    index = read_json(directory.outputs / INDEX) or {}
    listed = _listed(directory, index) if index.get("estimates") == estimates else []
    return [each for each in listed if each.files[0].is_file()]


class Outputs(Mapping[str, Any]):
    """By name; those of a counterfactual as 'counterfactual/name'. Each is read when it is asked for."""

    def __init__(self, stored: list[Stored]) -> None:
        self._stored = {each.key: each for each in stored}

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __contains__(self, name: object) -> bool:
        return name in self._stored

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{key!r}: <{each.entry['kind']}>" for key, each in self._stored.items()) + "}"

    def __getitem__(self, name: str) -> Any:
        if name not in self._stored:
            raise KeyError(f"There is no output '{name}'. {suggestion(str(name), self._stored)}")
        stored = self._stored[name]
        if stored.entry["kind"] == "figure":
            return stored.files[0]
        return _frame(stored) if stored.entry["kind"] == "table" else np.load(stored.files[0], allow_pickle=False)


def _frame(stored: Stored) -> Any:
    import pandas as pd

    def typed(cells: list[str], dtype: str) -> Any:
        kind = pd.api.types.pandas_dtype(dtype).kind
        read = {"b": lambda cell: cell in ("True", "1.0"), "f": float, "i": _whole, "u": _whole}.get(kind, str)
        return pd.Series([read(cell) if cell else None for cell in cells], dtype=object).astype(dtype)

    (_, *rows), entry = stored.cells(), stored.entry
    labels = [tuple(label) if isinstance(label, list) else label for label, _ in entry["columns"]]
    columns = {i: typed([row[i] for row in rows], dtype) for i, (_, dtype) in enumerate(entry["columns"])}
    frame, levels = pd.DataFrame(columns), entry["levels"]
    if levels:
        frame = frame.set_index(list(range(levels)))
        frame.index.names = labels[:levels]
    if entry["is_series"]:
        return frame.iloc[:, 0].rename(labels[-1])
    return frame.set_axis(pd.Index(labels[levels:]), axis=1)


def _whole(cell: str) -> int:
    return int(cell) if cell.lstrip("-").isdigit() else int(float(cell))
