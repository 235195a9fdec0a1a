"""The public functions."""

import os
import re
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack
from weakref import WeakKeyDictionary

from estimation.commands.evaluate import evaluate_once
from estimation.commands.tabulate import tabulate_cases
from estimation.keywords import EstimateKeywords, Overrides, SpecKeys, SweepKeys, TableKeys
from estimation.model.source import LIVE
from estimation.result import Result, Sweep, load
from estimation.spec.document import Document, assignments
from estimation.workflows.driver import Flags
from estimation.workflows.opening import PathLike, open_problem
from estimation.workflows.run import execute, execute_sweep

if TYPE_CHECKING:
    import pandas as pd

Spec = PathLike | Mapping[str, Any]

# What a result was estimated from, for sweeping it: its directory cannot hold a function that lives in Python.
_live_specs: "WeakKeyDictionary[Result, tuple[Spec, dict[str, Any], dict[str, Any]]]" = WeakKeyDictionary()

# A call borrows the whole process: its folder, environment, standard output and Ray. So threads take turns.
_turn = threading.RLock()


def estimate(
    model: Any, parameters: Mapping[str, Any] | PathLike, targets: Any, **keywords: Unpack[EstimateKeywords]
) -> Result:
    """Estimate a model's parameters by matching its moments to the targets.

    `model` is a function or class, or what the spec's `model` key takes. The keywords are the spec's other keys and
    those of `run`. DataFrames may stand where the spec takes files.
    """
    return run({"model": model, "parameters": parameters, "targets": targets}, **keywords)


def run(
    spec: Spec,
    *,
    out: PathLike | None = None,
    workers: int | None = None,
    address: str | None = None,
    tracking: PathLike | None = None,
    reuse: PathLike | Result | None = None,
    start_from: PathLike | Result | None = None,
    set: Overrides = None,
    **keys: Unpack[SpecKeys],
) -> Result:
    """Run a spec: a file, a bundled experiment's name, or a dict.

    `keys` override the spec's, and `set` overrides single values by dotted key. With the `out` of an unfinished run,
    it resumes. Raises InputError for bad input, and RunError if there is no estimate.
    """
    with _turn:
        flags = Flags.checked(workers, address, tracking)
        directory = execute(
            open_problem(spec, keys, _dotted(set)), False, flags, out, _folder(reuse), start_from=_folder(start_from)
        )
    result = load(directory.path)
    if isinstance(spec, Mapping) or LIVE in directory.spec.read_text(encoding="utf-8"):
        _live_specs[result] = dict(spec) if isinstance(spec, Mapping) else spec, dict(keys), _dotted(set)
    return result


def sweep(
    spec: Any,
    parameters: Mapping[str, Any] | PathLike | None = None,
    targets: Any = None,
    *,
    leave_one_out: bool = False,
    out: PathLike | None = None,
    workers: int | None = None,
    address: str | None = None,
    tracking: PathLike | None = None,
    reuse: PathLike | Result | None = None,
    start_from: PathLike | Result | None = None,
    set: Overrides = None,
    **keys: Unpack[SweepKeys],
) -> Sweep:
    """Estimate, then estimate again in each cell of the spec's `sweep`.

    It takes a spec, as `run` does; a run that is to be the baseline; or a model with its parameters and
    targets, as `estimate` does. With a spec, `targets="10%"` moves each target that far either way.
    """
    move = targets if isinstance(targets, str) and targets.rstrip().endswith(("%", "se")) else None
    given = {"parameters": parameters, "targets": None if move else targets}
    laid_over = {**keys, **{key: value for key, value in given.items() if value is not None}}
    dotted, baseline = _dotted(set), None
    if isinstance(spec, Result) and spec in _live_specs:
        baseline, (spec, keys_before, dotted_before) = spec.directory, _live_specs[spec]
        merged = Document(dict(keys_before), Path())
        merged.update(laid_over)
        laid_over, dotted = merged.data, dotted_before | dotted
    elif callable(spec) or (isinstance(spec, str | os.PathLike) and re.search(r"\.py(:|$)", os.fspath(spec))):
        spec = {"model": spec}
    with _turn:
        flags, spec = Flags.checked(workers, address, tracking), _folder(spec)
        directory = execute_sweep(
            spec, laid_over, dotted, move, leave_one_out, flags, out, _folder(reuse), baseline, _folder(start_from)
        )
    result = load(directory.path)
    assert isinstance(result, Sweep)
    return result


def evaluate(spec: Spec, at: Overrides = None, *, set: Overrides = None, **keys: Unpack[SpecKeys]) -> dict[str, Any]:
    """Call the model once, in this process. Returns its status, loss, parameters and moments."""
    with _turn:
        return evaluate_once(spec, _dotted(at, "--at"), keys, _dotted(set))


def tabulate(
    model: Any,
    cases: Iterable[Mapping[str, Any]],
    *,
    out: PathLike | None = None,
    workers: int | None = None,
    address: str | None = None,
    tracking: PathLike | None = None,
    **keys: Unpack[TableKeys],
) -> "pd.DataFrame":
    """Evaluate a model on the workers for each case, a dict of `parameters`, `options` and `seed`. One row for each.

    It is recorded and resumes like a run. `keys` may be the spec's `name`, `labels` and `evaluation`.
    """
    with _turn:
        return tabulate_cases(model, {"cases": list(cases), **keys}, Flags.checked(workers, address, tracking), out)


def _folder(run: Any) -> Any:
    return run.directory if isinstance(run, Result) else run


def _dotted(given: Any, flag: str = "--set") -> dict[str, Any]:
    if given is None or hasattr(given, "keys"):
        return dict({} if given is None else given)
    return assignments(given if isinstance(given, list | tuple) else [given], flag)
