"""What a run looks like in MLflow: its name, settings, tags, metrics and artifacts, within MLflow's limits."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import orjson
from ruamel.yaml import YAML

from estimation.record.directory import RunDirectory
from estimation.result_types import status_words

ID_TAG, CELL_TAG, CHANGED_TAG = "smm.id", "smm.cell", "smm.changed"
BEST_LOSS = "best_loss"
TOTALS = ("loss", "evaluations", "rounds")
GROUPS = (
    "estimate",
    "se",
    "j_test",
    "failures",
    "target",
    "moment",
    "counterfactual",
    "prior_loss",
    "gap",
    "breakdown",
)
DESCRIPTION = "mlflow.note.content"
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}  # else the UI opens on its views for LLMs
VIEW = "smm"  # the name of our saved view of an experiment's runs
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"
MOST_COLUMNS = 12  # parameters in that view; the Columns menu has the rest
LONGEST_COLUMN = 60  # characters in the name of one of those, so that the view fits in a tag
LONGEST_KEY, LONGEST_TEXT = 240, 5000
LARGEST_OUTPUT = 100 * 2**20  # bytes; a larger file stays in the run's folder alone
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


def experiment_name(provenance: Mapping[str, Any]) -> str:
    return shortened(provenance["name"].strip() or "unnamed")


def run_name(directory: RunDirectory, provenance: Mapping[str, Any]) -> str:
    return shortened(directory.path.name + (" (sweep)" if provenance["kind"] == "sweep" else ""))


def _spec(directory: RunDirectory) -> dict[str, Any]:
    return dict(YAML(typ="safe").load(directory.spec)) if directory.spec.is_file() else {}


def dotted_spec(directory: RunDirectory) -> dict[str, str]:
    """The settings of the frozen spec, by dotted keys."""
    wanted = {name: value for name, value in _spec(directory).items() if name not in ("labels", "workdir", "sweep")}
    return {name: str(value) for name, value in _leaves(wanted, "")}


def settings(directory: RunDirectory) -> dict[str, str]:
    return {key(name): shortened(text, LONGEST_TEXT) for name, text in dotted_spec(directory).items()}


def changed_settings(logged: Mapping[str, str], current: Mapping[str, str]) -> str:
    """MLflow keeps a parameter's first value, though a run may be resumed with another budget."""
    changes = [f"{name}={text}" for name, text in current.items() if logged.get(name, text) != text]
    return shortened(", ".join(changes), LONGEST_TEXT)


def _leaves(block: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in block.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def cell_settings(cell: Mapping[str, Any]) -> dict[str, str]:
    return {key(name): shortened(str(value), LONGEST_TEXT) for name, value in cell["changes"].items()}


def tags(directory: RunDirectory, provenance: Mapping[str, Any]) -> dict[str, str]:
    spec = _spec(directory)
    return {
        "mlflow.source.name": shortened(str(spec.get("model", "")).removeprefix("code/")),
        "smm.kind": provenance["kind"],
        "smm.method": str(spec.get("search", {}).get("method", "")),
        "smm.directory": str(directory.path),
        "smm.code_hash": provenance["code_hash"][:12],
        "smm.host": provenance["host"],
        "smm.version": provenance["versions"].get("smm-cluster", ""),
    }


def view_tag(directory: RunDirectory) -> tuple[str, str]:
    """The experiment's tag for a saved view whose columns are the loss, the estimates and their errors."""
    entries = _spec(directory).get("parameters", {})
    free = [name for name, entry in entries.items() if isinstance(entry, Mapping) and "bounds" in entry]
    shown = [name for name in free if len(name) <= LONGEST_COLUMN][:MOST_COLUMNS]
    metrics = ["loss", *(key(f"{group}.{name}") for name in shown for group in ("estimate", "se"))]
    columns = ["tags.`smm.status`", *(f"metrics.`{name}`" for name in metrics)]
    widths = {"attributes.`Run Name`": 320} | {column: min(max(7 * len(column) - 30, 100), 260) for column in columns}
    state = {"selectedColumns": columns, "columnOrder": list(widths), "columnWidths": widths}
    return VIEW_TAG, orjson.dumps(state).decode()


def live_tags(directory: RunDirectory) -> dict[str, str]:
    texts = [f"Running in {directory.path}. The metric {BEST_LOSS} follows it.", *_spec(directory).get("labels", ())]
    return {"smm.status": "running", DESCRIPTION: _description(texts)}


def result_tags(result: Mapping[str, Any]) -> dict[str, str]:
    """Of a run, or of a sweep's cell."""
    headline = status_words(result).capitalize()
    headline += "" if result.get("loss") is None else f" at a loss of {result['loss']:.5g}"
    headline += ", in another basin than the baseline's" * bool(result.get("jumped"))
    warnings, reason = result.get("warnings", ()), result.get("reason", "")
    texts = [f"{headline}. {'' if reason in warnings else reason}", *result.get("labels", ())]
    texts += [f"Warning: {warning}" for warning in warnings]
    more = {f"smm.{name}": str(result[name]) for name in ("weighting", "jumped") if name in result}
    return {"smm.status": result["status"], DESCRIPTION: _description(texts), **more}


def _description(texts: Sequence[str]) -> str:
    """It is read as Markdown and HTML, so the punctuation that means something there is written as entities."""
    paragraphs = (
        re.sub(r"[\\`*_\[\]<>#|~&!$@]|^[+=-]", lambda m: f"&#{ord(m[0])};", " ".join(t.split())) for t in texts
    )
    return "\n\n".join(paragraphs)[:LONGEST_TEXT]


def step_metrics(entry: Mapping[str, Any]) -> dict[str, float]:
    """The loss comes last, since a step counts as copied once the store has its loss."""
    point = {key(f"best_point.{name}"): value for name, value in entry["parameters"].items()}
    return point | {BEST_LOSS: entry["loss"]}


def is_of_result(metric: str) -> bool:
    """A user may have logged others of their own to the same run."""
    return metric in TOTALS or metric.startswith(tuple(f"{group}." for group in GROUPS))


def result_metrics(result: Mapping[str, Any]) -> dict[str, float]:
    metrics = {name: result.get(name) for name in TOTALS}
    targets = dict(list((result.get("targets") or {}).items())[:MOST_MOMENTS])
    groups = {
        "estimate": result.get("estimates"),
        "se": result.get("standard_errors"),
        "j_test": result.get("j_test"),
        "failures": result.get("failures"),
        "target": targets,
        "moment": {name: (result.get("moments") or {}).get(name) for name in targets},
        "prior_loss": {name: prior["loss"] for name, prior in result.get("priors", {}).items()},
        "gap": {name: each["gap"] for name, each in result.get("conditions", {}).items()},
    }
    for name, prices in result.get("counterfactual_parameters", {}).items():
        groups[f"counterfactual.{name}.parameter"] = {price: entry["value"] for price, entry in prices.items()}
        groups[f"counterfactual.{name}.parameter_se"] = {price: entry["se"] for price, entry in prices.items()}
    for name, outcomes in result.get("breakdown", {}).items():
        groups[f"breakdown.{name}"] = {outcome: found["distance"] for outcome, found in outcomes.items()}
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
        *(file for file in sorted(directory.outputs.rglob("[!.]*")) if file.lstat().st_size <= LARGEST_OUTPUT),
    ]
    return [file for file in files if file.is_file() and not file.is_symlink()]
