"""Run directories written by earlier versions open whole. The fixtures are never edited: a new format adds new ones."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import estimation
from estimation.record.journal import Journal
from tests.helpers import HERE, QUIETLY

STORED = sorted((Path(__file__).parent / "stored").glob("format-*/*"))
each_fixture = pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")


def test_there_is_a_run_and_a_sweep_of_the_current_format():
    from estimation.record.files import FORMAT

    assert [path.name for path in STORED if path.parent.name == f"format-{FORMAT}"] == ["run", "sweep"]


@each_fixture
def test_it_opens_with_every_key_row_and_evaluation(stored):
    result, record = estimation.load(stored), json.loads((stored / "result.json").read_text())
    assert {key: getattr(result, key) for key in record} == record
    assert result.estimates == pytest.approx({"level": 2, "rate": 0.5}) and "level" in result.summary()
    assert result.history["loss"].min() == result.loss
    journal = Journal(stored / "journal.jsonl")
    assert len(journal.evaluations) == (stored / "journal.jsonl").read_text().count('"record":"evaluation"')
    if stored.name == "sweep":
        written = pd.read_csv(stored / "sweep.csv").drop(columns="reason")
        pd.testing.assert_frame_equal(result.table[list(written)], written, check_dtype=False)


@each_fixture
@pytest.mark.slow
def test_a_copy_is_reported_reused_and_resumed(project, stored):
    copy = shutil.copytree(stored, project.path / "copy")
    project.smm("report", copy)
    assert "level" in (copy / "report.html").read_text()
    reusing = estimation.run(copy / "spec.yaml", reuse=copy, **HERE)
    assert not any("reused" in warning for warning in reusing.warnings)
    (copy / "result.json").unlink()
    assert estimation.load(copy).loss <= estimation.load(stored).loss
    project.smm("resume", copy, *QUIETLY)
    assert estimation.load(copy).estimates == pytest.approx(estimation.load(stored).estimates)


@pytest.mark.parametrize("name", ["result.json", "provenance.json"])
def test_a_newer_format_is_refused_by_name(project, name):
    file = shutil.copytree(STORED[0], project.path / "copy") / name
    file.write_text(json.dumps(json.loads(file.read_text()) | {"format": 99}))
    with pytest.raises(estimation.InputError, match=rf"{name} is in format 99.*Upgrade"):
        estimation.load("copy")
