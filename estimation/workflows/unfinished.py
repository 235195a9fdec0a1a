"""The best point of a run that has written no result, from its frozen spec and journal. The model is not imported."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import orjson

from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.matrices import weighing_function, with_matrix
from estimation.estimator.stages import Stage, inheriting
from estimation.execution.tasks import REUSED
from estimation.model.evaluation import Evaluation, Key, Point, Setup
from estimation.model.fingerprint import digest
from estimation.problem.build import build_problem
from estimation.problem.problem import Problem
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json, to_json
from estimation.record.history import as_frame
from estimation.record.journal import Journal
from estimation.report.evaluations import Evaluations
from estimation.result_types import Record
from estimation.spec.document import read_document
from estimation.workflows.provisional import points_of, with_provisional
from estimation.workflows.saving import history
from estimation.workflows.summary import stage_result

if TYPE_CHECKING:
    import pandas as pd

STILL_COARSE = "The search has not left the coarse model, so this point, its moments and its loss are that model's."


@dataclass(frozen=True)
class Unwritten:
    """A history that is in no file yet. Its table would copy every moment, so that is made only on demand."""

    stage: Stage

    def frame(self) -> "pd.DataFrame":
        return as_frame(*history(self.stage), len(self.stage.log.trials))

    def points(self) -> Evaluations:
        return points_of(self.stage.problem, self.stage.log)


def best_so_far(run: RunDirectory) -> tuple[Record, Unwritten]:
    """The result and the history. The journal does not know of rounds, so they are all 1."""
    problem = build_problem(read_document(run.spec), with_models=False)
    journal = Journal(run.journal)
    asked, is_coarse = _first_search(problem, journal)
    seeds = {setup.seed: setup for setup in problem.setups}
    own = {journal.setups[key[0]]["options"] for key in asked} or {digest(problem.options), digest({})}
    setups = {
        key: seeds[record["seed"]]
        for key, record in journal.setups.items()
        if record["model"] == "model" and record["options"] in own and record["seed"] in seeds
    }
    if asked:
        problem = inheriting(problem, dict(zip(problem.parameters.names, asked[0][1], strict=True)))
    stage = Stage(problem, TaskLog())
    add_stored(stage, journal, setups)
    reason = "The run is still going." if run.is_live() else "The run was stopped. `smm resume` continues it."
    record = orjson.loads(to_json(stage_result(stage, "interrupted", reason)))
    record["warnings"] += (read_json(run.provenance) or {}).get("warnings", [])
    record["warnings"] += [STILL_COARSE] * is_coarse
    return with_provisional(record, run), Unwritten(stage)


def _first_search(problem: Problem, journal: Journal) -> tuple[list[Key], bool]:
    """Its points show the problem's own options, as sweep cells and counterfactuals have others.

    Also whether they are the coarse model's, which they are only until a search of the real one has begun.
    """
    searches = {
        name: [key for key, _ in journal.asked_by(name).values() if key[0] in journal.setups]
        for name in journal.origins("")
        if name.startswith(problem.role("search "))
    }
    first = [key for name, keys in searches.items() if name.split()[1] == "1" for key in keys]
    is_global = any(name.partition(" #")[0] == problem.role("search 1") for name in searches)
    if not (first and is_global and problem.coarse):
        return first, False
    cheap = journal.setups[first[0][0]]["options"]
    real = [key for keys in searches.values() for key in keys if journal.setups[key[0]]["options"] != cheap]
    return real or first, not real


def add_stored(stage: Stage, journal: Journal, setups: Mapping[str, Setup]) -> None:
    """Put on a stage's log the stored points that its search has not been told of, as in a round cut short."""
    parameters, log = stage.problem.parameters, stage.log
    fixed = [(parameters.names.index(name), value) for name, value in parameters.fixed.items()]
    points: dict[tuple[float, ...], list[tuple[Point, Evaluation]]] = defaultdict(list)
    reused = {key for key, _ in journal.asked_by(REUSED).values()}
    for key, evaluation in journal.evaluations.items():
        setup, values, repeat = key
        is_new = key not in log.statuses and key not in reused
        if is_new and setup in setups and not repeat and all(values[i] == value for i, value in fixed):
            points[values].append((Point(setups[setup], values), evaluation))
            log.statuses[key] = evaluation.status
    evaluator = Evaluator(replace(stage.problem, needs_rows=""), TaskLog(has_succeeded=True, rounds=log.rounds))
    role = stage.problem.role(weighing_function(stage.problem) or "")
    own = {key for key, record in journal.setups.items() if record["model"] == role}
    matrices = {values: evaluation for (setup, values, _), evaluation in journal.evaluations.items() if setup in own}
    for values, replications in points.items():
        trial = evaluator.averaged(replications, "unfinished")
        if weighing_function(stage.problem) and trial.status == "ok":
            if values not in matrices:
                continue
            trial = with_matrix(stage.problem, trial, matrices[values])
        if len(replications) == stage.problem.evaluation.replications:
            log.trials[replications[0][0].key] = trial = evaluator.lined_up(trial)
            if trial.status != "ok":  # perhaps for a targeted moment that is not finite, which the journal cannot know
                log.statuses |= {one[0].key: evaluator.status_of(one) for one in replications}
