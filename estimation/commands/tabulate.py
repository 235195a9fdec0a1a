"""A model evaluated for a list of cases on the workers, recorded like a run: Monte Carlo studies, grids, curves."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from estimation.errors import InputError, RunError
from estimation.execution.tasks import Ask, Task
from estimation.model.evaluation import REFUSAL, Evaluation, Limits, Point, Setup
from estimation.model.source import find_model
from estimation.problem.build import check_options
from estimation.record.directory import RunDirectory
from estimation.record.disk import explaining_full_disk
from estimation.record.files import FORMAT, write_json
from estimation.record.history import distinct
from estimation.record.journal import Journal
from estimation.report.tables import Table, write_csv
from estimation.spec.document import Document
from estimation.spec.keys import Counterfactual, EvaluationSettings
from estimation.spec.validation import validated
from estimation.spec.values import Section, Seed, Texts
from estimation.workflows.driver import Driver, Flags
from estimation.workflows.prepare import Start, changed_model, claimed
from estimation.workflows.recheck import comparable, recheck
from estimation.workflows.stored_points import of_table

if TYPE_CHECKING:
    import pandas as pd


class _Case(Counterfactual):
    seed: Seed = 0


class _Request(Section):
    cases: list[_Case]
    name: str | None = None
    labels: Texts = Field(default_factory=list)
    evaluation: EvaluationSettings = EvaluationSettings()


def tabulate_cases(
    model: Any, given: Mapping[str, Any], flags: Flags, out: str | os.PathLike[str] | None
) -> "pd.DataFrame":
    import pandas as pd

    document = Document(dict(given), Path.cwd())
    request = validated(_Request, document)
    if not request.cases or request.evaluation.replications > 1:
        raise InputError("`tabulate` needs at least one case, and takes replications as cases with other seeds.")
    with document.at("model"):
        found = find_model(model, document.folder, document.folder)
        source = found.with_options([case.options for case in request.cases]).model.examined()
    check_options(document, ("cases",), {name: None for case in request.cases for name in case.options}, [source])
    points = [
        Point(Setup("model", tuple(case.parameters), case.seed, case.options), tuple(case.parameters.values()))
        for case in request.cases
    ]
    name = request.name or source.label.strip("<>")
    directory = RunDirectory.new(name) if out is None else RunDirectory.at(out)
    with (
        explaining_full_disk(directory),
        directory.locked(),
        claimed(directory, name, "table", {}, {"model": source}) as start,
    ):
        if start.suspects:
            raise changed_model(directory, start.suspects)
        write_json(directory.provenance, start.provenance)
        with Driver(directory, start, {"model": (source, Limits(**dict(request.evaluation)))}, flags) as driver:
            evaluations = driver.run(_evaluate(driver, directory, start, points))
            table = _table(request.cases, evaluations)
            write_csv(directory.tables / "cases.csv", table)
            _conclude(directory, name, request.labels, evaluations, start.journal)
    frame = pd.DataFrame(table.rows, columns=table.header)
    frame.attrs["directory"] = directory.path
    return frame


def _evaluate(driver: Driver, directory: RunDirectory, start: Start, points: Sequence[Point]) -> Task[list[Evaluation]]:
    yield from recheck(directory, start, of_table(points, comparable(start)), ())
    for warning in start.provenance["warnings"]:
        driver.monitor.warn(warning)
    return [evaluation for _, evaluation in (yield Ask(points, "evaluating"))]


def _table(cases: Sequence[_Case], evaluations: Sequence[Evaluation]) -> Table:
    parameters = list(dict.fromkeys(name for case in cases for name in case.parameters))
    options = list(dict.fromkeys(n for c in cases for n, v in c.options.items() if np.isscalar(v)))
    moments = list(dict.fromkeys(name for evaluation in evaluations for name in evaluation.names))
    header = ["status", "seed"]
    for prefix, names in (("parameter", parameters), ("moment", moments), ("option", options)):
        header += distinct(names, header, prefix)
    rows = []
    for case, evaluation in zip(cases, evaluations, strict=True):
        found = dict(zip(evaluation.names, evaluation.moments.tolist(), strict=True))
        numbers = [case.parameters.get(name, np.nan) for name in parameters] + [found.get(n, np.nan) for n in moments]
        rows.append([evaluation.status, case.seed, *numbers, *map(case.options.get, options)])
    return Table(header, rows)


def _conclude(
    directory: RunDirectory, name: str, labels: list[str], evaluations: Sequence[Evaluation], journal: Journal
) -> None:
    failures = Counter(evaluation.status for evaluation in evaluations if evaluation.status != "ok")
    is_hopeless = failures["error"] == len(evaluations)
    result = {"format": FORMAT, "name": name, "status": "failed" if is_hopeless else "converged", "labels": labels}
    if is_hopeless and all(stored.status == "error" for stored in journal.evaluations.values()):
        result["nothing_to_resume"] = True
    write_json(directory.result, result | {"evaluations": len(evaluations), "failures": +failures})
    if is_hopeless:
        message = evaluations[0].message
        if message.startswith(REFUSAL):
            raise InputError(message.removeprefix(REFUSAL))
        raise RunError(f"The model failed in all {len(evaluations)} cases. The first:\n\n{message}")
