"""What a run looks like in MLflow: its name, settings, tags, metrics and artifacts, within MLflow's limits."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from estimation.record.directory import RunDirectory

ID_TAG, CELL_TAG, BEST_LOSS = "smm.id", "smm.cell", "best_loss"
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}  # else the UI opens on its views for LLMs
LONGEST_KEY, LONGEST_TEXT = 240, 5000
MOST_MOMENTS = 200  # logged as metrics; the tables have them all


def shortened(text: str, limit: int = LONGEST_KEY) -> str:
    return text if len(text) <= limit else f"{text[: limit - 7]}_{_mark(text)}"


def _mark(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]


def key(text: str) -> str:
    """A name in the characters that MLflow allows. Names that had to change get a mark, so that no two merge."""
    indexed = re.sub(r"\[(\w+)\]", r":\1", text)
    safe = re.sub(r"[^\w.: -]+", "_", indexed)
    return shortened(safe if safe == indexed and ":" not in text else f"{safe.rstrip('_')}_{_mark(text)}")


def run_name(directory: RunDirectory, provenance: Mapping[str, Any]) -> str:
    return shortened(directory.path.name + (" (sweep)" if provenance["kind"] == "sweep" else ""))


def dotted_spec(directory: RunDirectory) -> dict[str, str]:
    """The settings of the frozen spec, by dotted keys."""
    spec = YAML(typ="safe").load(directory.spec) if directory.spec.is_file() else {}
    wanted = {name: value for name, value in spec.items() if name not in ("labels", "workdir", "sweep")}
    return {name: str(value) for name, value in _leaves(wanted, "")}


def settings(directory: RunDirectory) -> dict[str, str]:
    return {key(name): shortened(text, LONGEST_TEXT) for name, text in dotted_spec(directory).items()}


def _leaves(block: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in block.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def cell_settings(cell: Mapping[str, Any]) -> dict[str, str]:
    return {key(name): shortened(str(value), LONGEST_TEXT) for name, value in cell["changes"].items()}


def tags(directory: RunDirectory, provenance: Mapping[str, Any]) -> dict[str, str]:
    return {
        "smm.kind": provenance["kind"],
        "smm.directory": str(directory.path),
        "smm.code_hash": provenance["code_hash"][:12],
        "smm.host": provenance["host"],
        "smm.version": provenance["versions"].get("smm-cluster", ""),
    }


def result_tags(result: Mapping[str, Any]) -> dict[str, str]:
    """The description is Markdown, so the user's text in it is escaped."""
    texts = [result.get("reason", ""), *result.get("labels", ()), *result.get("warnings", ())]
    paragraphs = [re.sub(r"([\\`*_\[\]<>#|~&!])", r"\\\1", " ".join(text.split())) for text in texts if text]
    return {"smm.status": result["status"], "mlflow.note.content": "\n\n".join(paragraphs)[:LONGEST_TEXT]}


def step_metrics(entry: Mapping[str, Any]) -> dict[str, float]:
    return {BEST_LOSS: entry["loss"], **{key(f"best.{name}"): value for name, value in entry["parameters"].items()}}


def result_metrics(result: Mapping[str, Any]) -> dict[str, float]:
    metrics = {name: result.get(name) for name in ("loss", "evaluations", "rounds")}
    targets = dict(list((result.get("targets") or {}).items())[:MOST_MOMENTS])
    groups = {
        "estimate": result.get("estimates"),
        "se": result.get("standard_errors"),
        "j_test": result.get("j_test"),
        "failures": result.get("failures"),
        "target": targets,
        "moment": {name: (result.get("moments") or {}).get(name) for name in targets},
    }
    for name, moments in (result.get("counterfactuals") or {}).items():
        groups[f"counterfactual.{name}"] = {
            m: entry["value"] for m, entry in list((moments or {}).items())[:MOST_MOMENTS]
        }
    metrics |= {f"{group}.{name}": value for group, block in groups.items() for name, value in (block or {}).items()}
    return {key(name): float(value) for name, value in metrics.items() if isinstance(value, int | float)}


def artifacts(directory: RunDirectory) -> list[Path]:
    files = [directory.report, directory.result, directory.spec, directory.provenance, directory.sweep]
    files += [
        directory.path / "targets.csv",
        *sorted(directory.tables.glob("*")),
        *sorted(directory.figures.glob("*.png")),
    ]
    return [file for file in files if file.is_file() and not file.is_symlink()]
