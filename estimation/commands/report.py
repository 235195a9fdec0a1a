"""`smm report`: the views of stored runs, made again. No model is imported."""

from collections.abc import Sequence
from pathlib import Path

from estimation.errors import InputError
from estimation.model.fingerprint import digest
from estimation.record.directory import RunDirectory
from estimation.record.mirror_content import dotted_spec
from estimation.record.provenance import digest_if_there
from estimation.report import outputs
from estimation.report.comparison import names_of
from estimation.report.hypothesis_tables import DATA
from estimation.report.sections import provenance_of
from estimation.result import stored

MARK = ".smm-report"  # in a folder that holds only views, which may therefore be replaced


def _rebuild(run: RunDirectory, out: str | None) -> tuple[RunDirectory, list[str]]:
    record, history = stored(run)
    points = None if history is None else history.points()
    target = run if out is None or RunDirectory.at(out) == run else _claimed(RunDirectory.at(out))
    warnings = outputs.write_documents(run, target, record, points)
    return target, warnings + outputs.write_figures(run, target, record, points)


def report_on(folders: Sequence[str], out: str | None) -> tuple[RunDirectory, list[str]]:
    """Returns where the report is, and what could not be written."""
    runs = list(dict.fromkeys(map(RunDirectory.existing, folders)))
    if len(runs) == 1:
        return _rebuild(runs[0], out)
    records = dict(zip(names_of([run.path for run in runs]), (stored(run)[0] for run in runs), strict=True))
    target = _claimed(RunDirectory.new("comparison") if out is None else RunDirectory.at(out))
    return target, outputs.write_comparison(target, records, [_settings(run) for run in runs])


def _settings(run: RunDirectory) -> dict[str, str]:
    tables = (run.path / name for name in ("targets.csv", "covariance.csv", "weighting.csv"))
    data = digest([digest_if_there(path) for path in tables])
    return dotted_spec(run) | {"hash of the code": provenance_of(run).get("code_hash", "")[:12], DATA: data[:12]}


def _claimed(out: RunDirectory) -> RunDirectory:
    """The folder, unless a report would overwrite something in it that is not an earlier report."""
    ours: list[Path] = [out.report, out.tables, out.figures, out.sweep, out.provenance]
    if not (out.path / MARK).exists() and (taken := [path.name for path in ours if path.exists()]):
        raise InputError(f"{out} already has {taken[0]}. Choose another --out, so that nothing is overwritten.")
    try:
        out.path.mkdir(parents=True, exist_ok=True)
        (out.path / MARK).touch()
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}. Choose another --out.") from None
    return out
