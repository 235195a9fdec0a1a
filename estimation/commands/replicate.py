"""Reruns a paper and judges each of its published figures."""

import importlib
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

from estimation.errors import InputError, RunError, suggestion
from estimation.execution.ray_session import ray_session
from estimation.execution.threads import usable_cpus
from estimation.launch.allocation import allocation_for
from estimation.model.fingerprint import file_digest
from estimation.model.jit.numba_cache import NumbaCache
from estimation.model.loader import numba_cache_in
from estimation.record.directory import RunDirectory
from estimation.record.tracking import mirror_ready
from estimation.report.tables import Table, write_csv
from estimation.spec.bundled import bundled
from estimation.tables import read_table
from estimation.workflows.driver import Flags

MATCHES = {"": "matches", "stand-in": "matches given a stand-in", "fitted": "matches given a fitted input"}
COLUMNS = ("quantity", "published", "computed", "tolerance", "verdict", "note")
PACKAGE = "_replication"


@dataclass(frozen=True)
class Replication:
    directory: Path
    table: Table
    labels: list[str]


def find_paper(paper: str) -> Path:
    """A folder with a replicate.py, or the name of a bundled one."""
    papers = {script.parent.name: script.parent for script in sorted(bundled("experiments").glob("*/replicate.py"))}
    if (Path(paper) / "replicate.py").is_file():
        return Path(os.path.abspath(paper))
    if paper not in papers:
        raise InputError(f"There is no paper '{paper}' to replicate. {suggestion(paper, papers)}")
    return papers[paper]


def replicate(paper: str, out: str | os.PathLike[str] | None, flags: Flags) -> Replication:
    folder = find_paper(paper)
    text, optional = ("quantity", "tolerance", "basis", "note"), ("published", "tolerance", "basis", "note")
    published = read_table(folder / "published.csv", text=text, numbers=("published",), optional=optional)
    directory = RunDirectory.new(f"{folder.name}-replication") if out is None else RunDirectory.at(out)
    if directory.provenance.exists():
        raise InputError(f"{directory} holds a run. Choose another --out for the replication.")
    with directory.locked(), mirror_ready(flags.tracking), _script(folder) as script, ExitStack() as stack:
        directory.figures.mkdir(exist_ok=True)
        if flags.workers != 0:  # one Ray serves all of the paper's runs
            everywhere = None if flags.address else allocation_for(flags.workers)
            stack.enter_context(everywhere or ray_session(flags.workers or usable_cpus(), flags.address))
        computed = script.replicate(directory.path, workers=flags.workers, tracking=flags.tracking or "off")
        table = judged(published.to_dict("records"), computed)
        write_csv(directory.path / "replication.csv", table)
        labels = list(getattr(script, "LABELS", ()))
        (directory.path / "labels.txt").write_text("".join(f"{label}\n" for label in labels), encoding="utf-8")
    return Replication(directory.path, table, labels)


@contextmanager
def _script(folder: Path) -> Iterator[ModuleType]:
    """replicate.py, as a module of its folder, with the project's models on the path."""
    models = folder.parents[1] / "models"
    files = sorted(models.glob("*/*.py"))
    cache = NumbaCache(files, {str(file): file_digest(file) for file in files})
    spec = ModuleSpec(PACKAGE, None, is_package=True)
    spec.submodule_search_locations = [str(folder)]
    sys.modules[PACKAGE] = module_from_spec(spec)
    try:
        with patch.object(sys, "path", [str(models), *sys.path]), numba_cache_in(cache.folder):
            yield importlib.import_module(f"{PACKAGE}.replicate")
        cache.publish()
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE]:
            del sys.modules[name]


def judged(published: list[dict[str, Any]], computed: Mapping[str, float | None]) -> Table:
    if odd := sorted({row["quantity"] for row in published} ^ set(computed)):
        raise RunError(
            f"published.csv and replicate.py must give the same quantities, but only one has: {', '.join(odd)}."
        )
    rows = []
    for row in published:
        value, figure = computed[row["quantity"]], row.get("published", math.nan)
        value, note = math.nan if value is None else float(value), row.get("note", "")
        if (basis := row.get("basis", "")) not in MATCHES:
            raise InputError(f"published.csv: the basis of '{row['quantity']}' must be empty, stand-in or fitted.")
        if math.isnan(figure):
            verdict = "no published figure"
        elif _agrees(value, figure, row.get("tolerance", ""), row["quantity"]):
            verdict = MATCHES[basis]
        else:
            verdict, note = "does not match", note or "The reason is not known."
        rows.append([row["quantity"], figure, value, _absolute(row.get("tolerance", ""), figure), verdict, note])
    return Table(COLUMNS, rows)


def _absolute(tolerance: str, figure: float) -> float | str:
    """The tolerance in the figure's units, unless it is a factor."""
    if not tolerance or tolerance.startswith("x"):
        return tolerance
    return float(f"{abs(figure) * float(tolerance[:-1]) / 100:.10g}") if tolerance.endswith("%") else float(tolerance)


def _agrees(value: float, figure: float, tolerance: str, quantity: str) -> bool:
    try:
        allowed = _absolute(tolerance, figure)
        if isinstance(allowed, float):
            return abs(value - figure) <= allowed
        return 1 / float(allowed[1:]) <= value / figure <= float(allowed[1:])
    except (ValueError, ZeroDivisionError):
        raise InputError(f"published.csv: give '{quantity}' a tolerance such as 0.01, 5% or x2.") from None
