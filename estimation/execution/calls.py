"""Calls a model at one point and turns whatever happens into an Evaluation. The same code serves every pool."""

import sys
import time
from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.errors import Infeasible, InputError
from estimation.execution.states import States, UnusableState
from estimation.execution.watchdog import Watchdog
from estimation.model.blocks import gathered
from estimation.model.evaluation import REFUSAL, Evaluation, Limits, Point, Setup, Status
from estimation.model.flatten import flatten
from estimation.model.loader import users_traceback
from estimation.model.program import ProgramFailed
from estimation.model.rows import Rows, UnusableRows, reduced
from estimation.model.source import ModelSource

LONGEST_MESSAGE = 4000
JITTED_DICT = "argument 0: Cannot determine Numba type of <class 'dict'>"


def failure(status: Status, message: str, seconds: float = 0.0) -> Evaluation:
    if len(message) > LONGEST_MESSAGE:
        message = f"{message[: LONGEST_MESSAGE // 2]}\n[...]\n{message[-LONGEST_MESSAGE // 2 :]}"
    return Evaluation(status, (), np.zeros(0), message.encode(errors="backslashreplace").decode(), seconds)


class ModelCaller:
    def __init__(
        self, source: ModelSource, limits: Limits, watchdog: Watchdog, scratch: Path | None, states: States
    ) -> None:
        self.source, self._states = source, states if limits.warm_start else None
        self.runner = source.model.start(limits, watchdog.limit, scratch)
        self._names: tuple[str, ...] = ()

    def evaluate(self, point: Point) -> Evaluation:
        """A warm start that fails is followed by a cold one, so that a bad state costs only time."""
        if self._states is None:
            return self._evaluate(point, None)
        began = time.perf_counter()
        state = self._states.nearest(point) if point.setup.is_warm else {}
        is_warm, evaluation = bool(state), self._evaluate(point, state)
        if is_warm and evaluation.fails(point.setup):
            evaluation = self._evaluate(point, state := {})
        if not evaluation.fails(point.setup):
            try:
                self._states.keep(point, state)
            except UnusableState as error:
                evaluation = failure("error", f"{REFUSAL}{self.source.label}: {error}")
        return evaluation._replace(seconds=time.perf_counter() - began)

    def _evaluate(self, point: Point, state: dict[str, Any] | None) -> Evaluation:
        began = time.perf_counter()
        status: Status
        try:
            setup, runner = point.setup, self.runner
            params = gathered(dict(zip(setup.parameters, point.values, strict=True)), setup.blocks)
            output = runner.call(setup, params) if state is None else runner.call_with_state(setup, params, state)
        except Infeasible as error:
            status, message = "infeasible", str(error) or "The model raised Infeasible."
        except ProgramFailed as error:
            status, message = error.status, str(error)
        except InputError as error:
            status, message = "error", f"{REFUSAL}{error}"
        except SystemExit as error:
            status, message = "crashed", users_traceback(error)
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # a panic in a Rust extension is no Exception
            _explain_misuse(error, point.setup)
            status, message = "error", users_traceback(error)
        else:
            return self._success(point.setup, output, time.perf_counter() - began)
        return failure(status, message, time.perf_counter() - began)

    def _success(self, setup: Setup, output: Any, seconds: float) -> Evaluation:
        covariance, dof = None, inf
        try:
            if setup.model.endswith(("covariance", "weighting")):
                names, moments = _matrix(output)
            elif isinstance(output, Rows):
                names, moments, covariance, dof = reduced(output)
            else:
                names, moments = flatten(output)
        except UnusableRows as error:
            return failure("error", f"{REFUSAL}{self.source.label}: {error}", seconds)
        except (TypeError, ValueError, OverflowError) as error:
            return failure("error", f"{self.source.label} returned something that cannot be used. {error}", seconds)
        if names != self._names:  # one tuple serves all evaluations, so a batch pickles it once
            self._names = names
        moments = np.where(np.isfinite(moments), moments, np.nan)
        return Evaluation("ok", self._names, moments, "", seconds, covariance, dof)


def _explain_misuse(error: BaseException, setup: Setup) -> None:
    """Those who come from an optimiser that passes an array or a record often treat the parameters as one."""
    by_position = isinstance(error, KeyError) and error.args == (0,)
    by_attribute = isinstance(error, AttributeError) and type(error.obj) is dict and error.name in setup.parameters
    example = f"params[{setup.parameters[0]!r}]" if setup.parameters else "params[name]"
    if by_position or by_attribute:
        error.add_note(f"A model is given a dict of its parameters by name, as in {example}.")
    elif type(error).__name__ == "TypingError" and JITTED_DICT in str(error):
        error.add_note(f"numba cannot take the dict of parameters. From a plain function, pass it {example} and so on.")


def _matrix(output: Any) -> tuple[tuple[str, ...], Array]:
    """What a covariance or weighting function returned, as its rows' names and its flattened entries."""
    names: list[Any] = []
    pandas = sys.modules.get("pandas")
    if isinstance(output, Mapping):
        names = list(output)
        if any(not isinstance(row, Mapping) or set(row) != set(names) for row in output.values()):
            raise ValueError("Each row of the matrix needs an entry for every moment.")
        output = [[output[row][column] for column in names] for row in names]
    elif (
        pandas is not None and isinstance(output, pandas.DataFrame) and not isinstance(output.index, pandas.RangeIndex)
    ):
        names = list(output.index)
        if set(names) != set(output.columns):
            raise ValueError("The rows and columns of the matrix must have the same names.")
        output = output[names]
    entries = np.array(output, float)
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
        raise ValueError(f"A covariance or a weighting is a square matrix, but this has shape {entries.shape}.")
    return tuple(map(str, names)), entries.ravel()
