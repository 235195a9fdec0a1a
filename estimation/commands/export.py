"""`smm export`: a finished run as one zip for a journal's data editor."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from estimation.errors import InputError
from estimation.export.environment import write_requirements
from estimation.export.inputs import Inputs
from estimation.export.readme import readme
from estimation.model.source import LIVE, split_reference
from estimation.problem.weighting import FUNCTION, STEPWISE
from estimation.record.addition import unfinished_addition
from estimation.record.directory import RunDirectory
from estimation.record.files import FORMAT, read_json, replacing, to_json, write_json
from estimation.record.journal import Journal
from estimation.record.output_files import INDEX, stored_outputs
from estimation.report.findings import is_finished
from estimation.report.outputs import write_documents, write_figures
from estimation.result import stored
from estimation.result_types import Record

MARK = b"smm export"  # the zip's comment, by which one may be replaced
SCRIPT = Path(__file__).parents[1] / "export" / "replicate.py"
NEARBY = 4  # the points that the check tries beside the estimate


class Package(NamedTuple):
    file: Path
    code: list[str]  # the author's own files in it
    has_check: bool
    warnings: list[str]


def export(folder: str, out: str | None, say: Callable[[str], None]) -> Package:
    """The model is not run, unless the run was made from Python: a spec is then put together, and must be tried."""
    run = RunDirectory.existing(folder)
    provenance, result = _finished(run)
    file = _target(run, out)
    journal = Journal(run.journal)
    try:
        with tempfile.TemporaryDirectory(prefix="smm-export-") as scratch:
            top = Path(scratch, "package")
            (inputs := Inputs(run, provenance, journal)).write(top, bool(result.get("ended_by")))
            if not inputs.is_runnable and inputs.script is None:
                raise InputError(
                    f"The run in {run} was started from Python, with objects that no file holds. Put the model in a "
                    "file as a function of its own, with plain options, or make the call from a script. Then run again."
                )
            warnings, result = [*inputs.warnings], inputs.censor.message(result)
            warnings += _write_results(run, top, inputs, result, provenance)
            warnings += write_requirements(top, provenance, inputs.imports, inputs.own_names)
            if inputs.is_runnable:
                warnings += _write_check(run, top, inputs, result, say)
            else:
                warnings.append(
                    "The model or an option is an object that only your script can make, so the package reruns the "
                    "script and has no quick check. For one, pass a function that has a name in its file, with plain "
                    "options."
                )
            text = readme(top, inputs, result, provenance, journal, run)
            (top / "README.md").write_text(text, encoding="utf-8")
            _zip(top, file)
    except OSError as error:
        raise InputError(f"{file.name} could not be made: {error}. Mend that, or choose another --out.") from None
    if changes := inputs.censor.changes:
        warnings.append(f"The package differs from what you ran, so try it before you send it. {'; '.join(changes)}.")
    code = sorted(inputs.place(each).as_posix() for each in inputs.files)
    return Package(file, code, inputs.is_runnable, warnings)


def _finished(run: RunDirectory) -> tuple[dict[str, Any], Record]:
    if (provenance := read_json(run.provenance)) is None:
        raise InputError(f"{run} is a stage of a run, or a copy of its results. Export the run's own folder.")
    result, resume = stored(run)[0], f"`smm resume {shlex.quote(str(run))}`"
    if run.is_live():
        raise InputError(f"The run in {run} is still going. Export it when it has ended.")
    if not is_finished(result) or (run.finished.is_file() and unfinished_addition(run)):
        raise InputError(
            f"The run in {run} is not finished, so its spec and its results do not match. {resume} does that."
        )
    if not run.spec.is_file() or not run.code.is_dir():
        raise InputError(f"{run} has lost its spec.yaml or its code/. Restore them from a copy.")
    return provenance, result


def _target(run: RunDirectory, out: str | None) -> Path:
    file = Path(os.path.abspath(os.path.expanduser(out or ".")))
    file = file / f"{run.path.name}.zip" if file.is_dir() or (out or "").endswith("/") else file
    if file.exists():
        try:
            with zipfile.ZipFile(file) as earlier:
                is_ours = earlier.comment == MARK
        except (OSError, zipfile.BadZipFile):
            is_ours = False
        if not is_ours:
            raise InputError(f"{file} exists, and is no earlier export. Choose another --out, so that it is not lost.")
    return file


def _write_results(
    run: RunDirectory, top: Path, inputs: Inputs, result: Record, provenance: Mapping[str, Any]
) -> list[str]:
    """The views are made again, from a result and a provenance that name no machine."""
    warnings, public = [], {key: provenance[key] for key in ("created", "system", "code_hash", "versions")}
    for depth in range(len(inputs.specs)):
        here, there = (RunDirectory(path.joinpath(*["after"] * depth)) for path in (run.path, top / "results"))
        record = inputs.censor.message(read_json(here.result)) if depth else result
        write_json(there.result, record, durable=False)
        outputs = [file for each in stored_outputs(here, record["estimates"]) for file in each.files if file.is_file()]
        for file in [here.history, *outputs, *[here.outputs / INDEX] * bool(outputs)]:
            place = (there.path / file.relative_to(here.path)).relative_to(top)
            (top / place).parent.mkdir(parents=True, exist_ok=True)
            content = file.read_bytes()
            (top / place).write_bytes(content if file == here.history else inputs.censor.file(content, str(place))[0])
        write_json(there.provenance, {"format": FORMAT, **public}, durable=False)
        shutil.copy(top.joinpath(*["after"] * depth, "spec.yaml"), there.spec)
        warnings += write_documents(there, there, record)
        if os.environ.get("SMM_FIGURES") != "off":
            warnings += write_figures(there, there, record)
        there.provenance.unlink()
        there.spec.unlink()
    return warnings


def _write_check(run: RunDirectory, top: Path, inputs: Inputs, result: Record, say: Callable[[str], None]) -> list[str]:
    spec, plan = inputs.specs[0], top / "results" / "check.json"
    covariance = str(spec.get("covariance"))
    is_fixed = result["weighting"] not in (*STEPWISE, "cue", FUNCTION) and bool(result["targets"])
    is_fixed = is_fixed and not (covariance.startswith(LIVE) or split_reference(covariance)[1])
    has_rules = (
        spec.get("constraints") or result.get("conditions") or any(b["rule"] for b in result.get("blocks", {}).values())
    )
    shutil.copy(SCRIPT, top / SCRIPT.name)
    warnings = []
    if any(LIVE in path.read_text(encoding="utf-8") for path in (run.spec, *run.path.glob("after/**/spec.yaml"))):
        say("The run was made from Python, so the packed model is evaluated once, to see that it is the same.")
        plan.write_bytes(to_json({"has_fixed_weights": is_fixed, "nearby": 0}))
        warnings = _tried(top)
    nearby = NEARBY * bool(is_fixed and result["estimates"] and not has_rules)
    plan.write_bytes(to_json({"has_fixed_weights": is_fixed, "nearby": nearby}))
    return warnings


def _tried(top: Path) -> list[str]:
    """In a copy, since the model may write files."""
    copy = shutil.copytree(top, top.with_name("trial"), symlinks=True)
    command = [sys.executable, SCRIPT.name, "check"]
    done = subprocess.run(command, cwd=copy, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode == 0:
        return []
    said = re.sub(r"\s+", " ", (done.stdout or done.stderr).replace(f"{copy}/", ""))[-800:]
    return [
        "The package does NOT pass its own check. Its model may rest on something that was set after its file was "
        f"imported, or on data that is not listed under `data`. Mend that and run again. The check said: {said}"
    ]


def _zip(top: Path, file: Path) -> None:
    with (
        replacing(file) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive,
    ):
        archive.comment = MARK
        for path in sorted(top.rglob("*")):
            if path.is_file() or not any(path.iterdir()):
                archive.write(path, path.relative_to(top))
