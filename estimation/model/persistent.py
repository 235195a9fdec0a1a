"""Models that are started once in each worker, and again only after a crash or a timeout."""

import json
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from estimation.errors import Infeasible, InputError
from estimation.model.evaluation import Limits, Setup
from estimation.model.program import SCRATCH_CURE, ProgramFailed, null_as_nan, plain, scratch_with_inputs, words_of
from estimation.model.protocol import Model, Runner, TimeLimit
from estimation.model.rows import Rows
from estimation.model.session import Session
from estimation.model.snapshot import Snapshot
from estimation.model.source import ModelSource

REPLIES = ("moments", "rows", "infeasible", "error")


class Persistent(Model):
    """A command that speaks the protocol itself. Our adapters for other languages are kinds of it."""

    runs_in_worker, has_memory = False, True

    @property
    def label(self) -> str:
        return " ".join(self.source.command)

    @property
    def may_return_rows(self) -> bool:
        return True

    def written(self, locate: Callable[[Path], str]) -> Any:
        return {"command": list(self.source.command), "persistent": True}

    def launch(self, session: Session, limits: Limits | None) -> dict[str, Any]:
        """Start the program, and return its first line. Without `limits`, it is only being examined."""
        words = [*words_of(self.source), str(session.requests), str(session.replies)]
        try:
            return session.start(words, scratch_with_inputs(self.source, session.folder), {})
        except ProgramFailed as error:
            raise ProgramFailed(error.status, str(error) + SCRATCH_CURE * ("No such file" in str(error))) from None

    def check_names(self, params: dict[str, Any], options: Mapping[str, Any]) -> None:
        """Raise InputError if the language cannot hold them."""

    def clock(self, session: Session, loaded: dict[str, Any], timeout: float) -> "Clock":
        return Clock()

    def started(self, session: Session, limits: Limits | None) -> dict[str, Any]:
        """What the program says of the model that it has loaded."""
        first = self.launch(session, limits)
        if "error" in first:
            raise ProgramFailed("error", f"loading {self.label} failed:\n\n{first['error']}")
        return loaded if isinstance(loaded := first.get("loaded"), dict) else {}

    def tried(self) -> dict[str, Any]:
        """Start it once, so that what would stop every worker is found before there are any."""
        try:
            session = Session(self.label, None)
            with closing(session):
                return self.started(session, None)
        except ProgramFailed as error:
            raise InputError(str(error)) from None

    def examined(self) -> ModelSource:
        self.tried()
        return self.source

    def start(self, limits: Limits, time_limit: TimeLimit, scratch: Path | None) -> Runner:
        return PersistentRunner(self, limits, scratch)


class Clock:
    """Says whether a call whose time is up has had all of it. A language that compiles as it runs has its own."""

    where = ""  # the stack at which the last call was given up, if that is known

    def begin(self) -> None:
        """A call is about to be made."""

    def extension(self) -> float:
        return 0.0


class PersistentRunner(Runner):
    def __init__(self, model: Persistent, limits: Limits, scratch: Path | None) -> None:
        self.loaded = model.load(scratch)
        # An edit during the run must not reach a program that restarts. Other workers may have added to its log.
        self._snapshot = replace(Snapshot.of(model.source), taken=0.0)
        self._model, self._label, self._limits, self._scratch = model, model.label, limits, scratch
        self._session: Session | None = None
        self._clock = Clock()
        self._last: tuple[str, str] = ("", "")  # a setup's key, and its part of a request

    def call(self, setup: Setup, params: dict[str, Any]) -> Any:
        if self._last[0] != setup.key:
            self._model.check_names(params, setup.options)
            self._last = setup.key, f'"seed":{setup.seed},"options":{_json(dict(setup.options))}'
        reply = self._exchange(f'"params":{_json(params)},{self._last[1]}')
        kinds = [kind for kind in REPLIES if kind in reply]
        if len(kinds) != 1:
            raise ProgramFailed("error", f"Beside its id, a reply of {self._label} needs one of: {', '.join(REPLIES)}.")
        content = reply[kinds[0]]
        if kinds == ["error"]:
            raise ProgramFailed("error", str(content))
        if kinds == ["infeasible"]:
            raise Infeasible(str(content))
        if kinds == ["rows"]:
            return self._rows(content)
        if isinstance(content, dict) and isinstance(content.get("infeasible"), str):
            raise Infeasible(content["infeasible"])
        return None if content is None else null_as_nan(content)

    def _rows(self, content: Any) -> Rows:
        if not isinstance(content, dict) or "values" not in content or content.keys() - {"values", "cluster", "lags"}:
            raise ProgramFailed("error", f"The rows of {self._label} need `values`, and may have `cluster` or `lags`.")
        lags = content.get("lags")
        lags = int(lags) if isinstance(lags, float) and lags.is_integer() else lags
        return Rows(content["values"], content.get("cluster"), lags)

    def _exchange(self, fields: str) -> dict[str, Any]:
        """After any fault the program is ended, so that a late reply cannot be taken for that of another point."""
        is_new = self._session is None or not self._session.is_up
        try:
            session = self._start() if is_new or self._session is None else self._session
            self._clock.begin()
            reply = session.ask(fields, self._limits.timeout, self._clock.extension)
        except ProgramFailed as error:
            died_idle = not is_new and error.status == "crashed" and session.has_read_nothing
            where = self._clock.where
            self.reset()
            if died_idle:
                return self._exchange(fields)
            if where:
                raise ProgramFailed(
                    error.status, f"{str(error).partition(' Its output')[0]} It was at:\n{where}"
                ) from None
            raise
        except BaseException:
            self.reset()
            raise
        session.pass_on_printing()
        return reply

    def _start(self) -> Session:
        self.reset()
        self._session = session = Session(self._label, self._scratch)
        model = self._snapshot.restored(session.folder / "code").model
        assert isinstance(model, Persistent)
        loaded = model.started(session, self._limits)
        self.loaded.versions = loaded.get("versions", {})
        if self._limits.timeout:
            self._clock = model.clock(session, loaded, self._limits.timeout)
        return session

    def reset(self) -> None:
        session, self._session, self._clock = self._session, None, Clock()
        if session is not None:
            with closing(session):
                session.pass_on_printing()


def _json(value: Any) -> str:
    try:
        return json.dumps(value, default=plain, ensure_ascii=False, separators=(",", ":"))
    except TypeError as error:
        raise InputError(
            f"Another language can be given only numbers, text, and lists or dicts of them: {error}"
        ) from None
