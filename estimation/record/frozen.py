"""Freezes a problem into its run directory: a spec that runs by itself, with its tables and a copy of its code."""

import io
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from estimation.model.snapshot import LARGEST_SHIPPED
from estimation.model.source import LIVE, ModelSource
from estimation.problem.problem import FinishedStage, Problem
from estimation.problem.sweep_plan import sweep_tables, sweep_weightings
from estimation.problem.table_inputs import READING
from estimation.problem.targets import Targets
from estimation.record.addition import keep_finished
from estimation.record.directory import RunDirectory
from estimation.record.files import FORMAT, replacing, write_json
from estimation.record.inputs import note_inputs
from estimation.spec.parameter import Parameter
from estimation.spec.policy import Policy
from estimation.tables.matrices import write_matrix
from estimation.tables.target_rows import write_targets


def code_root(sources: list[ModelSource]) -> Path:
    """The folder that `code/` is a partial copy of."""
    return Path(os.path.commonpath([folder for source in sources for folder in source.model.own_folders]))


def left_out(sources: Mapping[str, ModelSource], read: Iterable[tuple[str, str]]) -> list[str]:
    """A warning, if the models read files that `code/` has no place for. `read` holds a model's role and a path."""
    root = code_root(list(sources.values()))
    paths = {
        path
        for role, path in read
        if role in sources
        if not Path(os.path.normpath(sources[role].workdir / path)).is_relative_to(root)
    }
    if not paths:
        return []
    return [
        f"The model reads {', '.join(sorted(paths)[:5])} from outside its folder. A run notices if such a file "
        "changes, but keeps no copy of it unless the spec lists it under `data`."
    ]


def copy_code(directory: RunDirectory, root: Path, files: list[Path]) -> None:
    for file in files:
        copy = directory.code / file.relative_to(root)
        if copy.parent.resolve() == file.parent.resolve():  # by a link too, or the file itself would be replaced
            continue
        with replacing(copy, durable=False) as temporary:
            if file.stat().st_size > LARGEST_SHIPPED:
                temporary.symlink_to(file.resolve())
            else:
                shutil.copy2(file, temporary)
                temporary.chmod(temporary.stat().st_mode | 0o200)


def freeze(problem: Problem, directory: RunDirectory, root: Path) -> None:
    if problem.depth == 0:
        keep_finished(directory)
    (directory.code / problem.model.workdir.relative_to(root)).mkdir(parents=True, exist_ok=True)
    _StageWriter(problem, directory, root).write()
    if problem.depth == 0:
        note_inputs(problem, directory)


class _StageWriter:
    def __init__(self, problem: Problem, top: RunDirectory, root: Path) -> None:
        self._problem, self._top, self._root = problem, top, root
        self._folder = top.path.joinpath(*["after"] * problem.depth)

    def write(self) -> None:
        problem = self._problem
        functions = {key: self._model(source) for key, source in problem.functions.items()}
        spec = {
            "name": problem.name,
            "labels": list(problem.labels),
            "model": self._model(problem.model),
            "outputs": problem.outputs and self._model(problem.outputs),
            "workdir": self._in_code(problem.model.workdir),
            "data": problem.document.data.get("data"),
            "options": problem.options,
            "parameters": {name: _parameter(given) for name, given in problem.declared.parameters.items()},
            "constraints": list(problem.declared.constraints),
            "equilibrium": {price: each.moment for price, each in problem.equilibrium.items()},
            "targets": self._targets(problem.targets, "targets.csv") if problem.targets.names else None,
            "covariance": functions.get("covariance") or self._covariance(),
            "covariance_dof": problem.covariance_dof,
            "weighting": functions.get("weighting") or self._matrix(problem.weighting_choice, "weighting.csv"),
            "simulation_ratio": problem.simulation_ratio,
            "search": problem.search.model_dump(exclude_unset=True, exclude_none=True)
            | {"method": problem.search.method, "width": problem.search.batch_size},
            "evaluation": problem.evaluation.model_dump(exclude_defaults=True),
            "inference": problem.inference.model_dump(exclude_defaults=True, exclude={"first_step"})
            | _present({"first_step": self._matrix(problem.first_step, "first_step.csv")}),
            "seed": problem.seed,
            "after": self._earlier(),
            "counterfactuals": {name: _policy(each) for name, each in problem.declared.counterfactuals.items()},
            "sweep": self._sweep(),
        }
        if problem.targets.notes:
            reading = {"format": FORMAT, "by_position": problem.targets.by_position, "notes": problem.targets.notes}
            write_json(self._folder / READING, reading)
        else:
            (self._folder / READING).unlink(missing_ok=True)
        yaml, text = YAML(typ="safe", pure=True), io.StringIO()
        yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
        yaml.width = 120
        yaml.dump(plain(_present(spec)) | {"parameters": spec["parameters"]}, text)
        with replacing(self._folder / "spec.yaml") as temporary:
            temporary.write_text(text.getvalue(), encoding="utf-8")

    def _in_code(self, path: Path) -> str:
        return os.path.relpath(self._top.code / path.relative_to(self._root), self._folder)

    def _model(self, source: ModelSource) -> Any:
        return source.model.written(self._in_code)

    def _targets(self, targets: Targets, name: str) -> str:
        with replacing(self._folder / name) as temporary:
            write_targets(targets, temporary)
        return name

    def _covariance(self) -> str | None:
        """With the rows that it has for earlier stages."""
        covariance, joint = self._problem.covariance, self._problem.joint
        if covariance is None or joint is None:
            return self._matrix(covariance, "covariance.csv")
        return self._matrix(joint.matrix, "covariance.csv", joint.names)

    def _matrix(self, given: Any, name: str, names: tuple[str, ...] = ()) -> str | None:
        if given is None or isinstance(given, str):
            return given
        with replacing(self._folder / name) as temporary:
            write_matrix(given, names or self._problem.targets.names, temporary)
        return name

    def _earlier(self) -> str | None:
        earlier = self._problem.earlier
        if isinstance(earlier, FinishedStage):
            write_json(self._folder / "after" / "result.json", earlier.result)
            return "after"
        if earlier is None:
            return None
        freeze(earlier, self._top, self._root)
        return "after/spec.yaml"

    def _sweep(self) -> dict[str, Any]:
        tables, weightings = sweep_tables(self._problem), sweep_weightings(self._problem)
        return self._problem.sweep.model_dump(exclude_defaults=True, exclude={"tables", "weighting"}) | _present(
            {
                "tables": {n: self._targets(t, f"sweep/table-{i}.csv") for i, (n, t) in enumerate(tables.items(), 1)},
                "weighting": [self._matrix(choice, f"sweep/{name}.csv") for name, choice in weightings.items()],
            }
        )


def _parameter(given: Parameter) -> Any:
    written = plain(given.model_dump(exclude_defaults=True))
    return written["value"] if written.keys() == {"value"} and isinstance(written["value"], float) else written


def _policy(given: Policy) -> dict[str, Any]:
    markets = {name: each.moment if each.bounds is None else dict(each) for name, each in given.equilibrium.items()}
    return _present(dict(given) | {"equilibrium": markets})


def _present(block: dict[str, Any]) -> dict[str, Any]:
    return {key: v for key, v in block.items() if v is not None and not (isinstance(v, list | Mapping) and not v)}


def plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {plain(key) if not isinstance(key, tuple) else LIVE: plain(v) for key, v in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    return value if value is None or type(value) in (bool, int, float, str) else f"{LIVE} {type(value).__name__}"
