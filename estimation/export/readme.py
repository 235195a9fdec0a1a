"""The package's README, with what a journal's data editor asks for."""

import os
import shlex
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from estimation.export.inputs import Inputs
from estimation.record.directory import RunDirectory
from estimation.record.journal import Journal
from estimation.report import exhibits
from estimation.report.exhibits import Exhibit
from estimation.report.markdown import escaped, markdown
from estimation.report.text import counted, duration
from estimation.result_types import Record

MOST_LISTED = 200  # files
CONTENTS = {
    "spec.yaml": "The estimation problem: the model, its parameters, and the settings of the search",
    "targets.csv": "The moments in the data that the model is fitted to",
    "covariance.csv": "Their covariance",
    "weighting.csv": "The weighting matrix",
    "after": "The stage that is estimated first",
    "sweep": "Other targets and weights, for the robustness checks",
    "code": "The model and the files that it reads, which are listed below",
    "results/report.html": "All the results. Open it in a browser",
    "results/result.json": "The same, with every digit",
    "results/tables": "The tables, as LaTeX, Markdown and CSV",
    "results/figures": "The figures, as PDF and PNG",
    "results/outputs": "The model's own tables, arrays and figures",
    "results/history.csv": "Every point that the search tried",
    "results/sweep.csv": "The estimates in each robustness check",
    "replicate.py": "Checks the estimate, or repeats the whole run",
    "requirements.txt": "The versions of the libraries",
    "software": "smm-cluster, the program that does the estimation, and any library that no index has",
}


def readme(
    top: Path,
    inputs: Inputs,
    result: Record,
    provenance: Mapping[str, Any],
    journal: Journal,
    run: RunDirectory,
) -> str:
    had_head_start = bool(provenance.get("reused") or provenance.get("mixed")) or run.start.is_file()
    estimates, contents = exhibits.estimates(result), [[f"`{k}`", v] for k, v in CONTENTS.items() if (top / k).exists()]
    sections = {
        "": [
            "This package holds the code, data and results of an estimation that was made with smm-cluster.",
            *map(escaped, exhibits.caveats(result)),
            markdown(estimates).rstrip() * bool(estimates.rows),
            f"The result has {counted(len(result['warnings']), 'warning')}, at the top of `results/report.html`."
            * bool(result["warnings"]),
        ],
        "Set up": _set_up(inputs, provenance),
        **(_commands(result, had_head_start) if inputs.is_runnable else _script(inputs)),
        "Hardware and time": _cost(provenance, journal, run.read_progress()),
        "Contents": ["\n".join(["| Path | Holds |", "|---|---|", *(f"| {a} | {b} |" for a, b in contents)])],
        "Code and data": _files(top),
        "Changes made in packing": _changes(inputs.censor.changes),
    }
    parts = [f"# Replication package: {escaped(result['name'])}"]
    for title, texts in sections.items():
        parts += [f"## {title}"] * bool(title and texts) + [text for text in texts if text]
    return "\n\n".join(parts) + "\n"


def _block(*lines: str) -> str:
    return "\n".join(["```sh", *lines, "```"])


def _set_up(inputs: Inputs, provenance: Mapping[str, Any]) -> list[str]:
    python = provenance["versions"]["python"]
    models = [spec["model"] for spec in inputs.specs]
    programs = {model["command"][0] for model in models if isinstance(model, Mapping)} - {"python"}
    suffixes = {Path(model.rpartition(":")[0]).suffix for model in models if isinstance(model, str)}
    programs |= {
        name for suffix, name in {".jl": "Julia", ".R": "R", ".m": "MATLAB or Octave"}.items() if suffix in suffixes
    }
    others = f"The model also needs {escaped(', '.join(sorted(programs)))}, which pip does not install."
    return [
        f"The run used Python {python}. On Linux or macOS, in this folder:",
        _block(
            f"python{python.rpartition('.')[0]} -m venv .venv",
            ". .venv/bin/activate",
            "pip install -r requirements.txt",
        ),
        others * bool(programs),
    ]


def _commands(result: Record, had_head_start: bool) -> dict[str, list[str]]:
    return {
        "Check the estimate": [
            _block("python replicate.py check"),
            "This solves the model at the reported estimate, and compares its moments and the targets with those that "
            "are reported. Where the weights are fixed, it compares the loss too, and where nothing constrains the "
            "parameters, it tries four points nearby for a lower one. It ends by saying whether the results are "
            "reproduced.",
        ],
        "Repeat the whole run": [
            _block("python replicate.py all"),
            "This estimates from the beginning, on all the machine's CPUs, and writes the report, tables and figures "
            "to `rerun/`. It then compares the estimates, their errors and any counterfactuals with those in "
            "`results/`. Add `--workers 4` to use fewer CPUs, which does not change the answer. If it is stopped, "
            "the same command continues it.",
            "Numbers count as the same if they differ by less than a millionth of their size or a hundredth of their "
            "standard error. Another processor can change the last digits.",
            "The original run built on an earlier one, or on an earlier version of its model. A run from the beginning "
            "takes another path, and may end at a slightly different point." * had_head_start,
            "The original run was ended by its author or by a time limit, so a new one may end elsewhere."
            * bool(result.get("ended_by")),
        ],
    }


def _script(inputs: Inputs) -> dict[str, list[str]]:
    assert inputs.script is not None
    folder = inputs.place(inputs.layout.workdir)
    command = f"cd {shlex.quote(str(folder))} && python {shlex.quote(os.path.relpath(inputs.script, folder))}"
    return {
        "Repeat the whole run": [
            _block(command),
            "The run was started by this script, with objects that only the script can make, so `spec.yaml` describes "
            "the problem but cannot be run. Compare what the script finds with `results/report.html`.",
        ]
    }


def _seconds(seconds: float) -> str:
    return duration(seconds) if seconds >= 10 else f"{seconds:.2g} s"


def _cost(provenance: Mapping[str, Any], journal: Journal, progress: Mapping[str, Any]) -> list[str]:
    starts, times = provenance["starts"], [each.seconds for each in journal.evaluations.values()]
    machines = dict.fromkeys(f"{each.get('hardware', 'not recorded')}; {each['system']}" for each in starts)
    rows = [
        ["Date", f"{datetime.fromisoformat(provenance['created']):%d %B %Y}"],
        *(["Machine", machine] for machine in machines),
    ]
    if times:
        each = f"{len(times):,}, of {_seconds(sum(times) / len(times))} on average"
        rows += [["Evaluations of the model", each], ["Time in the model, over all workers", _seconds(sum(times))]]
    if "seconds" in progress:
        sitting = f", in the last of its {len(starts)} starts" * (len(starts) > 1)
        workers = f", with {counted(progress['workers'], 'worker')} at the end" if progress.get("workers") else ""
        rows.append(["Time on the clock", _seconds(progress["seconds"]) + workers + sitting])
    note = "On a cluster, the machines listed are those that submitted and led the run." * bool(
        provenance.get("frozen")
    )
    return [markdown(Exhibit(["", "The original run"], rows, (0, 1), note)).rstrip()]


def _files(top: Path) -> list[str]:
    files = [file for file in sorted((top / "code").rglob("*")) if file.is_file()]
    rows = [[file.relative_to(top).as_posix(), f"{file.stat().st_size:,}"] for file in files[:MOST_LISTED]]
    note = exhibits.first_of(len(rows), len(files), "files")
    return [markdown(Exhibit(["File", "Bytes"], rows, note=note)).rstrip()] if rows else []


def _changes(changes: Sequence[str]) -> list[str]:
    if not changes:
        return []
    listed = "\n".join(f"- {escaped(change)}" for change in changes)
    return ["These differ from what the author ran. `REMOVED` marks what was taken out.", listed]
