"""What evaluations left in their `state`, kept for the points near them.

States never leave their node, and the driver knows nothing of them. Each is a pickle, so every call gets its own copy.
Any may be gone when it is wanted, and the call then starts from cold.
"""

import os
import pickle
import shutil
from collections import OrderedDict
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from estimation.arrays import Array
from estimation.model.evaluation import Point

MOST_BYTES = 128 * 2**20  # that one worker keeps, though always its latest state
MOST_STATES, FEWEST_STATES = 256, 4  # on a node, and for each of its workers
SHARE_OF_DISK = 0.05  # of the free space, which one state may take


class UnusableState(Exception):
    """The model left something that cannot be copied."""


class States:
    """Those of one process, in its memory."""

    def __init__(self) -> None:
        self._places: dict[str, tuple[str, Array]] = {}  # by name: the setup's key and the values
        self._sizes: OrderedDict[str, int] = OrderedDict()  # of its own, oldest first
        self._pickles: dict[str, bytes] = {}
        self._numbers = count()

    def nearest(self, point: Point) -> dict[str, Any]:
        """A copy of the nearest state of the same seed and options, or an empty one."""
        self._look_around()
        key = point.setup.cold.key
        if not (held := {name: values for name, (setup, values) in self._places.items() if setup == key}):
            return {}
        # The points that are held are the search's latest, so their spread gives each parameter its unit.
        gaps = np.abs(np.array(list(held.values())) - point.values)
        distances = ((gaps / np.maximum(gaps.mean(axis=0), np.finfo(float).tiny)) ** 2).sum(axis=1)
        with suppress(Exception):  # unpickling runs the model's own code, which may raise anything
            return dict(pickle.loads(self._read(list(held)[distances.argmin()])))
        return {}

    def keep(self, point: Point, state: dict[str, Any]) -> None:
        if not state:
            return
        try:
            content = cloudpickle.dumps(state, pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            raise UnusableState(
                f"its `state` cannot be copied ({error}). Keep only what pickle can store there, such as arrays."
            ) from None
        while self._sizes and (len(self._sizes) >= self._most or sum(self._sizes.values()) + len(content) > MOST_BYTES):
            oldest, _ = self._sizes.popitem(last=False)
            self._places.pop(oldest, None)
            self._remove(oldest)
        place = point.setup.cold.key, np.array(point.values)
        with suppress(OSError):
            name = self._write(place, content)
            self._places[name], self._sizes[name] = place, len(content)

    @property
    def _most(self) -> int:
        return MOST_STATES

    def _look_around(self) -> None:
        """Learn what others have added and removed."""

    def _read(self, name: str) -> bytes:
        return self._pickles[name]

    def _write(self, place: tuple[str, Array], content: bytes) -> str:
        self._pickles[name := str(next(self._numbers))] = content
        return name

    def _remove(self, name: str) -> None:
        del self._pickles[name]


class SharedStates(States):
    """Those of one run's workers on one node.

    Each is a file in its worker's `own` folder, and goes with it. The `shared` folder holds a link to every one.
    """

    def __init__(self, own: Path, shared: Path) -> None:
        super().__init__()
        self._own, self._shared = own, shared
        self._workers = 1

    @property
    def _most(self) -> int:
        return max(MOST_STATES // self._workers, FEWEST_STATES)

    def _look_around(self) -> None:
        try:
            names = os.listdir(self._shared) if self._is_private() else []
        except OSError:
            names = []
        known, self._places = self._places, {}
        for name in names:
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                self._places[name] = known.get(name) or self._place(name)
        self._workers = len({name.partition(".")[0] for name in self._places} | {self._own.name})

    def _is_private(self) -> bool:
        """A pickle is code, so none is read from a folder that another user could have made or written to."""
        found = self._shared.lstat()
        return found.st_uid == os.getuid() and not found.st_mode & 0o022

    def _place(self, name: str) -> tuple[str, Array]:
        with (self._shared / name).open("rb") as file:
            key, values = pickle.load(file)
        return key, values

    def _read(self, name: str) -> bytes:
        try:
            with (self._shared / name).open("rb") as file:
                pickle.load(file)
                return file.read()
        except FileNotFoundError:  # its worker has died, and so all of that one's are gone
            for link in self._shared.glob(f"{name.partition('.')[0]}.*"):
                if not link.exists():
                    link.unlink(missing_ok=True)
            raise

    def _write(self, place: tuple[str, Array], content: bytes) -> str:
        name = f"{self._own.name}.{next(self._numbers)}"
        if len(content) > SHARE_OF_DISK * shutil.disk_usage(self._own).free:
            raise OSError("the disk is nearly full")
        try:
            with (self._own / name).open("wb") as file:
                pickle.dump(place, file)
                file.write(content)
            self._shared.mkdir(0o700, exist_ok=True)
            (self._shared / name).symlink_to(self._own / name)
        except OSError:
            self._remove(name)
            raise
        return name

    def _remove(self, name: str) -> None:
        for folder in (self._shared, self._own):
            with suppress(OSError):
                (folder / name).unlink()

    def close(self) -> None:
        """Once the `own` folder is gone. The last worker to close removes the shared one."""
        with suppress(OSError):
            for link in self._shared.iterdir():
                if not link.exists():
                    link.unlink(missing_ok=True)
            self._shared.rmdir()
