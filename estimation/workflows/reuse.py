"""`--reuse DIR`: copies another run's evaluations into a new journal, where they are sure to be the same model's."""

from pathlib import Path
from typing import Any

import numpy as np

from estimation.errors import InputError
from estimation.execution.loaded_models import Reply
from estimation.execution.tasks import REUSED
from estimation.model.evaluation import Evaluation, Point
from estimation.model.fingerprint import digest
from estimation.problem.problem import Problem
from estimation.problem.targets import Targets, read_targets
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json
from estimation.record.journal import Journal, JournalWriter
from estimation.record.provenance import changes, identity

SHAPE_THE_LOSS = ("weighting", "covariance", "parameters", "constraints")


def copy_evaluations(source: RunDirectory, problem: Problem, journal: JournalWriter) -> list[str]:
    """Returns a warning for each stage that could reuse nothing, with the reason."""
    provenance = read_json(source.provenance)
    if provenance is None:
        raise InputError(f"--reuse {source}: that is a stage of a run. Give the run's own folder.")
    if provenance.get("mixed"):
        return [f"Nothing was reused from {source}: its model changed while it ran, so its moments are mixed."]
    stored, warnings, position = Journal(source.journal), [], 0
    for stage in problem.stages:
        # The same model may have been another stage there.
        roles = [role for role in provenance["models"] if role.endswith("model")]
        roles.sort(key=lambda role: role != stage.role("model"))
        found = {role: _usable(stage, role, provenance["models"], stored) for role in roles}
        role = next((role for role in roles if found[role][0]), roles[0])
        points, why_not = found[role]
        if not points:
            which = f" for the stage {stage.name}" if stage.depth else ""
            warnings.append(f"Nothing was reused from {source}{which}: {why_not}.")
            continue
        now, prefix = identity(problem), role.removesuffix("model")
        is_same = all(now[stage.role(key)] == provenance["identity"].get(prefix + key) for key in SHAPE_THE_LOSS)
        table = source.path.joinpath(*["after"] * prefix.count("after."), "targets.csv")
        if not (is_same and _weighs_alike(stage.targets, table)):
            warnings.append(
                f"The search took the starts made in {source} as done. Other weights, moments or limits can open a "
                "basin that none of them reached, so confirm a final estimate with a run that reuses nothing."
            )
        data = [(stage.role("model"), path, sha) for (owner, path), sha in stored.data_files.items() if owner == role]
        journal.add([(p, e, (REUSED, i)) for i, (p, e) in enumerate(points, position)], Reply(data_files=data))
        position += len(points)
    return warnings


def _weighs_alike(targets: Targets, table: Path) -> bool:
    """Whether a run's table has these targets with the same errors and weights, whatever their values."""

    def rows(of: Targets) -> dict[str, tuple[float, float]]:
        se = np.zeros(len(of.names)) if of.se is None else np.nan_to_num(of.se)
        weights = np.ones(len(of.names)) if of.weights is None else of.weights
        return {name: (error, weight) for name, error, weight in zip(of.names, se, weights, strict=True) if weight}

    return rows(targets) == (rows(read_targets(table)) if table.is_file() else {})


def _usable(
    stage: Problem, role: str, models: dict[str, dict[str, str]], stored: Journal
) -> tuple[list[tuple[Point, Evaluation]], str]:
    """Those of its coarse model too."""
    points, why_not = _matching(stage, role, models, stored)
    return points + (_matching(stage.coarse, role, models, stored)[0] if stage.coarse else []), why_not


def _way(setup: dict[str, Any]) -> tuple[int, bool]:
    return setup["seed"], setup.get("warm", False)


def _matching(
    problem: Problem, role: str, models: dict[str, dict[str, str]], stored: Journal
) -> tuple[list[tuple[Point, Evaluation]], str]:
    """The stored points of this stage's setups, with their values in its order; or why there are none."""
    if changed := changes(models, {role: problem.model}, stored):
        return [], f"the model's code or data differs ({', '.join(changed)})"
    names = problem.parameters.names
    wanted = {(setup.seed, setup.is_warm): setup for setup in (*problem.setups, *problem.searched.setups)}
    candidates = [record for record in stored.setups.values() if record["model"] == role]
    tests = [
        ("it has no evaluations", lambda record: True),
        ("its parameters have other names", lambda record: set(record["parameters"]) == set(names)),
        ("its blocks of parameters differ", lambda record: record.get("blocks", {}) == problem.setups[0].layout),
        ("its options differ", lambda record: record["options"] == digest(problem.setups[0].options)),
        ("its seed differs", lambda record: (record["seed"], False) in wanted),
        ("it had warm starts", lambda record: _way(record) in wanted),
    ]
    for why_not, test in tests:
        if not (candidates := [record for record in candidates if test(record)]):
            return [], why_not
    layouts = {r["id"]: (wanted[_way(r)], [r["parameters"].index(name) for name in names]) for r in candidates}
    points = [
        (Point(layouts[setup][0], tuple(values[i] for i in layouts[setup][1])), evaluation)
        for (setup, values, repeat), evaluation in stored.evaluations.items()
        # Whether a point ran out of time or memory depends on limits that may since have been raised.
        if setup in layouts and not repeat and evaluation.status not in ("timeout", "crashed")
    ]
    for name, value in problem.parameters.fixed.items():
        if name not in problem.inherited:
            i = names.index(name)
            if not (points := [pair for pair in points if pair[0].values[i] == value]):
                return [], f"the fixed parameter '{name}' differs"
    return points, "it has no usable evaluations"
