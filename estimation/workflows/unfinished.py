"""The best point of a run that has written no result, from its frozen spec and journal. The model is not imported."""

from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import orjson

from estimation.problem.build import build_problem
from estimation.problem.document import read_document
from estimation.problem.evaluation import Evaluation, Point
from estimation.problem.fingerprint import digest
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json, to_json
from estimation.record.history import as_frame
from estimation.record.journal import Journal
from estimation.workflows.estimate import Stage, inheriting
from estimation.workflows.evaluator import Account, Evaluator
from estimation.workflows.saving import history
from estimation.workflows.summary import stage_result

if TYPE_CHECKING:
    import pandas as pd


def best_so_far(run: RunDirectory) -> tuple[dict[str, Any], "pd.DataFrame"]:
    """The result and the history. The journal does not know of rounds, so they are all 0."""
    problem = build_problem(read_document(run.spec), with_models=False)
    journal = Journal(run.journal)
    # Sweep cells and counterfactuals have other options. The problem's own are those of its first search.
    asked = [key for key, _ in journal.recall(problem.role("search 1")).values()]
    seeds = {setting.seed: setting for setting in problem.settings}
    own = {journal.settings[key[0]]["options"] for key in asked if key[0] in journal.settings} or {digest({})}
    settings = {
        key: seeds[record["seed"]]
        for key, record in journal.settings.items()
        if record["model"] == "model" and record["options"] in own and record["seed"] in seeds
    }
    if asked:
        problem = inheriting(problem, dict(zip(problem.parameters.names, asked[0][1], strict=True)))
    fixed = [(problem.parameters.names.index(name), value) for name, value in problem.parameters.fixed.items()]
    account = Account(has_succeeded=True, rounds=-1)
    points: dict[tuple[float, ...], list[tuple[Point, Evaluation]]] = defaultdict(list)
    for key, evaluation in journal.evaluations.items():
        if key[0] in settings and not key[2] and all(key[1][i] == value for i, value in fixed):
            account.statuses[key] = evaluation.status
            points[key[1]].append((Point(settings[key[0]], key[1]), evaluation))
    evaluator = Evaluator(problem, account)
    account.trials = {p[0][0].key: evaluator.trial(p, "stored") for p in points.values() if len(p) == len(seeds)}
    stage = Stage(problem, replace(account, rounds=0))
    reason = "The run is still going." if run.is_live() else "The run was stopped. `smm resume` continues it."
    record = orjson.loads(to_json(stage_result(stage, "interrupted", reason)))
    record["warnings"] += (read_json(run.provenance) or {}).get("warnings", [])
    header, rows = history(stage)
    return record, as_frame(header, list(rows))
