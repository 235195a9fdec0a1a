"""The journal: every evaluation of a run, appended as it finishes. docs/run-directory.md gives the format."""

import os
import time
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from estimation.arrays import symmetric
from estimation.errors import RunError
from estimation.execution.loaded_models import Reply
from estimation.execution.scheduler import Origin
from estimation.execution.tasks import Cause, Halt
from estimation.model.evaluation import Evaluation, Key, Point, Setup
from estimation.model.file_watch import OUTPUT
from estimation.model.fingerprint import digest

SYNC_SECONDS = 1.0
LARGEST_LOG = 100 * 2**20  # bytes of what the model prints
_PREFIX = len(b'{"crc":"00000000",')


def encode(record: dict[str, Any]) -> bytes:
    body = orjson.dumps(record, option=orjson.OPT_SERIALIZE_NUMPY)[1:]
    return b'{"crc":"%08x",%s\n' % (zlib.crc32(body), body)


def decode(line: bytes) -> dict[str, Any] | None:
    """None for a line that is cut short or damaged."""
    if line[:_PREFIX] != b'{"crc":"%08x",' % zlib.crc32(line[_PREFIX:-1]) or not line.endswith(b"\n"):
        return None
    record: dict[str, Any] = orjson.loads(line)
    return record


class Memory:
    """Evaluations by their point, and by the search that asked for them. By itself it is a store with no file."""

    def __init__(self) -> None:
        self.evaluations: dict[Key, Evaluation] = {}
        self.halts: dict[str, Halt] = {}
        self.withdrawn = 0
        self._asked: dict[str, dict[int, Key]] = defaultdict(dict)
        self._tasks: dict[str, list[str]] = defaultdict(list)  # the names of each one's searches
        self._origins: dict[Key, Origin] = {}  # of failures, which may be withdrawn

    def _keep(self, key: Key, evaluation: Evaluation, origin: Origin) -> None:
        self.evaluations[key] = evaluation
        if origin:
            if origin[0] not in self._asked:
                task, slash, name = origin[0].rpartition("/")
                self._tasks[task + slash].append(name)
            self._asked[origin[0]][origin[1]] = key
            if evaluation.has_gaps:
                self._origins[key] = origin

    def _forget(self, key: Key) -> None:
        if key in self.evaluations and self.evaluations[key].has_gaps:
            del self.evaluations[key]
            self.withdrawn += 1
            if (origin := self._origins.pop(key, None)) and self._asked[origin[0]].get(origin[1]) == key:
                del self._asked[origin[0]][origin[1]]

    def withdraw(self, keys: list[Key]) -> None:
        for key in keys:
            self._forget(key)

    def add(self, finished: list[tuple[Point, Evaluation, Origin]], reply: Reply) -> None:
        for point, evaluation, origin in finished:
            self._keep(point.key, evaluation, origin)

    def note_halt(self, request: str, halt: Halt) -> None:
        self.halts[request] = halt

    def lift_halts(self, cause: Cause) -> None:
        """The requests that were refused for this cause may be made again."""
        self.halts = {request: halt for request, halt in self.halts.items() if halt.cause != cause}

    def find(self, key: Key) -> Evaluation | None:
        return self.evaluations.get(key)

    def origins(self, task: str) -> list[str]:
        return sorted(self._tasks.get(task, ()))

    def asked_by(self, search: str) -> dict[int, tuple[Key, Evaluation]]:
        asked = self._asked.get(search, {})
        return {position: (key, self.evaluations[key]) for position, key in asked.items() if key in self.evaluations}


class Journal(Memory):
    """What a journal file holds. It may be read while a run is writing it."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.setups: dict[str, dict[str, Any]] = {}
        self.data_files: dict[tuple[str, str], str] = {}  # digests, by model and path from its folder
        self.damaged = 0  # whole lines that could not be used
        self._names: dict[str, tuple[str, ...]] = {}
        self._nameless: dict[str, list[dict[str, Any]]] = defaultdict(list)  # their line of names is damaged
        self._whole_bytes = 0
        if path.exists():
            with path.open("rb") as file:
                self._read(file)

    def _read(self, lines: Iterable[bytes]) -> None:
        for line in lines:
            if not line.endswith(b"\n"):
                return
            self._whole_bytes += len(line)
            try:
                self._take(decode(line) or {})
            except (LookupError, TypeError, ValueError):
                self.damaged += 1

    def _take(self, record: dict[str, Any]) -> None:
        kind = record["record"]
        if kind == "evaluation" and record["names"] not in self._names:
            self._nameless[record["names"]].append(record)
        elif kind == "evaluation":
            key = (record["setting"], tuple(record["values"]), record.get("repeat", 0))
            names, moments = self._names[record["names"]], np.array(record["moments"], float)
            covariance = symmetric(record["covariance"], len(names)) if "covariance" in record else None
            message = record.get("message", "")
            dof = record.get("covariance_dof", np.inf)
            evaluation = Evaluation(record["status"], names, moments, message, record["seconds"], covariance, dof)
            self._keep(key, evaluation, record.get("origin"))
        elif kind == "withdrawal":
            self._forget((record["setting"], tuple(record["values"]), record["repeat"]))
        elif kind == "halt":
            halt = Halt(record["cause"], record["keeps_best"], record["limits"], tuple(record["kept"]))
            Memory.note_halt(self, record["request"], halt)
        elif kind == "lift":
            Memory.lift_halts(self, record["cause"])
        elif kind == "names":
            self._names[record["id"]] = tuple(record["names"])
            for waiting in self._nameless.pop(record["id"], ()):  # the id is a digest, so they are the same names
                self._take(waiting)
        elif kind == "setting":
            self.setups[record["id"]] = record
        elif kind == "data":
            self.data_files[record["model"], record["path"]] = record["sha256"]


class JournalWriter(Journal):
    """The one writer, which holds the run's lock. It also keeps what the model prints, in `log`."""

    def __init__(self, path: Path, log: Path) -> None:
        super().__init__(path)
        self._log = log
        self.imports: dict[str, str] = {}  # the versions that workers have told of, for the provenance
        self._name_ids = {names: name_id for name_id, names in self._names.items()}
        self._file = path.open("ab", buffering=0)
        self._file.truncate(self._whole_bytes)  # drops a record that a kill cut short
        self._synced, self._unsynced = time.monotonic(), False

    def add(self, finished: list[tuple[Point, Evaluation, Origin]], reply: Reply) -> None:
        lines: list[bytes] = []
        for model, path, sha256 in reply.data_files:
            if (model, path) not in self.data_files or sha256 == OUTPUT != self.data_files[model, path]:
                self.note_data(model, path, sha256)
        for point, evaluation, origin in finished:
            record = {
                "record": "evaluation",
                "setting": self._setup_id(point.setup, lines),
                "values": point.values,
                "status": evaluation.status,
                "names": self._names_id(evaluation.names, lines),
                "moments": evaluation.moments,
                "seconds": round(evaluation.seconds, 7),
            }
            if evaluation.covariance is not None:
                record["covariance"] = evaluation.covariance[np.triu_indices(len(evaluation.names))]
                record |= {"covariance_dof": evaluation.covariance_dof} if evaluation.covariance_dof < np.inf else {}
            optional = {"message": evaluation.message, "repeat": point.repeat, "origin": origin}
            lines.append(encode(record | {name: value for name, value in optional.items() if value}))
        self._append(b"".join(lines))
        super().add(finished, reply)
        self.imports |= reply.imports
        if reply.printed:
            with self._log.open("a", encoding="utf-8", errors="replace") as log:
                log.write(reply.printed if log.tell() < LARGEST_LOG else "")

    def withdraw(self, keys: list[Key]) -> None:
        records = ({"record": "withdrawal", "setting": key[0], "values": key[1], "repeat": key[2]} for key in keys)
        self._append(b"".join(map(encode, records)))
        super().withdraw(keys)

    def note_halt(self, request: str, halt: Halt) -> None:
        self._append(encode({"record": "halt", "request": request, **asdict(halt)}))
        super().note_halt(request, halt)

    def lift_halts(self, cause: Cause) -> None:
        self._append(encode({"record": "lift", "cause": cause}))
        super().lift_halts(cause)

    def clear(self) -> None:
        """Drop every evaluation, from the file too. What is known of the data stays."""
        withdrawn = self.withdrawn + len(self.evaluations)
        self._file.truncate(0)
        Memory.__init__(self)
        self.withdrawn, self.setups, self._names, self._name_ids = withdrawn, {}, {}, {}
        for (model, path), sha256 in list(self.data_files.items()):
            self.note_data(model, path, sha256)

    def note_data(self, model: str, path: str, sha256: str) -> None:
        self._append(encode({"record": "data", "model": model, "path": path, "sha256": sha256}))
        self.data_files[model, path] = sha256

    def _setup_id(self, setup: Setup, lines: list[bytes]) -> str:
        if setup.key not in self.setups:
            self.setups[setup.key] = record = {
                "record": "setting",
                "id": setup.key,
                "model": setup.model,
                "parameters": list(setup.parameters),
                "seed": setup.seed,
                "options": digest(setup.options),
                **({"blocks": setup.layout} if setup.blocks else {}),
                **({"warm": True} if setup.is_warm else {}),
            }
            lines.append(encode(record))
        return setup.key

    def _names_id(self, names: tuple[str, ...], lines: list[bytes]) -> str:
        if (name_id := self._name_ids.get(names)) is None:
            self._name_ids[names] = name_id = digest(names)[:12]
            lines.append(encode(record := {"record": "names", "id": name_id, "names": names}))
            self._take(record)
        return name_id

    def _append(self, data: bytes) -> None:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
            self._unsynced |= bool(data)
            self.sync()
        except OSError as error:
            raise RunError(f"{self.path} cannot be written: {error.strerror}. Make room, then resume.") from None

    def sync(self, now: bool = False) -> None:
        """A written record survives a kill at once, and a power cut from the next sync."""
        if self._unsynced and (now or time.monotonic() - self._synced > SYNC_SECONDS):
            os.fsync(self._file.fileno())
            self._synced, self._unsynced = time.monotonic(), False

    def close(self) -> None:
        with self._file:
            self.sync(now=True)
