"""What a run was made from, and whether a problem is still that one."""

import os
import platform
import socket
import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from estimation.model.file_watch import OUTPUT
from estimation.model.fingerprint import digest, file_digest
from estimation.model.outputs import is_outputs
from estimation.model.source import ModelSource
from estimation.problem.parameters import Free
from estimation.problem.problem import FinishedStage, Problem
from estimation.record.directory import RunDirectory
from estimation.record.files import FORMAT, write_json
from estimation.record.hardware import hardware
from estimation.record.journal import Journal

PACKAGES = ("smm-cluster", "numpy", "scipy", "numba", "ray", "optuna", "mlflow")


def new_provenance() -> dict[str, Any]:
    return {"format": FORMAT, "id": uuid.uuid4().hex, "created": now(), "warnings": [], "starts": []}


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in PACKAGES:
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            continue
    return versions


def this_machine() -> dict[str, Any]:
    system = f"{platform.system()} {platform.release()} {platform.machine()}"
    return {"host": socket.gethostname(), "system": system, "hardware": hardware(), "versions": dict(_versions())}


def amend(directory: RunDirectory, provenance: dict[str, Any], **entries: Any) -> None:
    """Change a run's provenance, here and in its file."""
    provenance |= entries
    write_json(directory.provenance, provenance)


def upgrades(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [f"{name} from {before[name]} to {new}" for name, new in sorted(now.items()) if before.get(name, new) != new]


def describe_code(sources: Mapping[str, ModelSource], root: Path, directory: RunDirectory) -> dict[str, Any]:
    models = {role: source.digests for role, source in sources.items()}
    files = sorted(
        {file.relative_to(root).as_posix() for source in sources.values() for file in source.model.own_files}
    )
    where = {"root": str(root), "root_from_run": os.path.relpath(root, directory.path), "files": files}
    return {"code_hash": digest(models), "models": models, "code": where}


def _identifying(entry: Free | float) -> Any:
    """Fields are listed by name. Add a later one only where it is set, or every stored run would refuse to resume."""
    if not isinstance(entry, Free):
        return entry
    fields = {"lower": entry.lower, "upper": entry.upper, "start": entry.start, "log": entry.log}
    return fields if entry.prior is None else fields | {"prior": list(entry.prior)}


def identity(problem: Problem) -> dict[str, str]:
    """A digest of each part of the spec that steers the search. The others may change when a run resumes."""
    parts: dict[str, Any] = {}
    for stage in problem.stages:
        targets, earlier = stage.targets, stage.earlier
        own: dict[str, Any] = {
            "parameters": [[name, _identifying(entry)] for name, entry in stage.parameters.entries.items()],
            "constraints": stage.parameters.constraints,
            "options": stage.options,
            "targets": [targets.names, targets.values, targets.se, targets.weights],
            "covariance": stage.covariance,
            "weighting": [stage.weighting_choice, stage.first_step],
            "search": stage.search.model_dump(exclude={"max_evaluations", "max_time", "width"}, exclude_defaults=True),
            "search.width": stage.search.batch_size,
            "evaluation.replications": stage.evaluation.replications,
            "seed": stage.seed,
            "after": earlier.passes_on if isinstance(earlier, FinishedStage) else earlier is not None,
        }
        later = {
            "warm_start": stage.evaluation.warm_start,
            "blocks": {block.name: block.described() for block in stage.parameters.blocks},
            "equilibrium": {price: each.moment for price, each in stage.equilibrium.items()},
            "exact": [name for name, is_exact in zip(targets.names, targets.held, strict=True) if is_exact],
            # Beside a prior, it weighs the data.
            "simulation_ratio": any(entry.prior for entry in stage.parameters.free.values()) and stage.simulation_ratio,
        }
        joins = {
            "warm_start": "search",
            "blocks": "parameters",
            "equilibrium": "constraints",
            "exact": "targets",
            "simulation_ratio": "weighting",
        }
        own |= {joins[key]: [own[joins[key]], value] for key, value in later.items() if value}
        parts |= {stage.role(name): value for name, value in own.items()}
    return {name: digest(value)[:16] for name, value in parts.items()}


def changes(stored: Mapping[str, Mapping[str, str]], sources: Mapping[str, ModelSource], journal: Journal) -> list[str]:
    """The pieces of code and data that differ from those that gave a journal's moments, as in 'file model.py'."""
    sources = _giving_moments(sources)
    changed, outputs = [], _outputs(sources, journal)
    for role, source in sources.items():
        before = stored.get(role, {})
        # A piece that only one side has is reached from a piece that both have, or is data for another sweep cell.
        changed += [
            name for name, part in source.digests.items() if before.get(name, part) != part and name not in outputs
        ]
        if before and ("entry point" in before) != ("entry point" in source.digests):
            changed.append("entry point")
    return list(dict.fromkeys(changed + changed_data(sources, journal)))


def _giving_moments(sources: Mapping[str, ModelSource]) -> dict[str, ModelSource]:
    return {role: source for role, source in sources.items() if not is_outputs(role)}


def _outputs(sources: Mapping[str, ModelSource], journal: Journal) -> set[str]:
    """The pieces that were taken for data because an option names them, but that the model writes."""
    written = {
        Path(os.path.normpath(sources[role].workdir / path))
        for (role, path), sha256 in journal.data_files.items()
        if role in sources and sha256 == OUTPUT
    }
    return {f"file {name}" for source in sources.values() for name in source.named if source.files[name] in written}


def changed_meanwhile(sources: Mapping[str, ModelSource], journal: Journal) -> list[str]:
    """The data that is not as it was when this run began or read it."""
    sources = _giving_moments(sources)
    named = [
        f"file {name}"
        for source in sources.values()
        for name in sorted(source.named)
        if digest_if_there(source.files[name]) != source.digests[f"file {name}"]
    ]
    return list(
        dict.fromkeys(
            [name for name in named if name not in _outputs(sources, journal)] + changed_data(sources, journal)
        )
    )


def changed_data(sources: Mapping[str, ModelSource], journal: Journal) -> list[str]:
    sources = _giving_moments(sources)
    return [
        f"file {path}"
        for (role, path), sha256 in journal.data_files.items()
        if role in sources and sha256 != OUTPUT and digest_if_there(sources[role].workdir / path) != sha256
    ]


def out_of_reach(journal: Journal) -> set[str]:
    """The data that a job read from its cluster's own storage, and that only another job can check."""
    return {f"file {path}" for _, path in journal.data_files if os.path.isabs(path) and not os.path.exists(path)}


def digest_if_there(path: Path) -> str:
    return file_digest(path) if path.is_file() else ""


def code_location(directory: RunDirectory, provenance: Mapping[str, Any]) -> Path:
    """Where a resumed run finds its code: in the user's project, wherever that went, or else in the run's copy."""
    code = provenance["code"]
    if provenance.get("frozen"):
        return Path(directory.code)
    roots = [Path(code["root"]), Path(os.path.normpath(directory.path / code["root_from_run"]))]
    present = [root for root in roots if root.is_dir() and all((root / file).is_file() for file in code["files"])]
    for root in present:
        if all(digest_if_there(root / file) == digest_if_there(directory.code / file) for file in code["files"]):
            return root
    return present[0] if present else Path(directory.code)
