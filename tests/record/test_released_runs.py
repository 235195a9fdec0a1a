"""Runs that a release stored go on in this version, whose search proposes other points, and pay for nothing twice.

Each folder under stored/4cdd255 was written by that commit, from a synthetic model. They are never edited.
"""

import shutil
from pathlib import Path

import pytest

import estimation
from estimation.cli import app
from estimation.record.journal import Journal
from tests.helpers import HERE, QUIETLY

STORED = Path(__file__).parent / "stored" / "4cdd255"
FINISHED = estimation.load(STORED / "finished")


def smm(*words):
    assert not app([*map(str, words)], standalone_mode=False)


def points(folder):
    """Those in a journal, but for checks that the model repeats itself."""
    return {key for key in Journal(Path(folder) / "journal.jsonl").evaluations if not key[2]}


@pytest.fixture
def copy(project, name):
    return shutil.copytree(STORED / name, project.path / "runs" / name)


@pytest.mark.parametrize(
    ("name", "status"),
    [("finished", "converged"), ("swept", "converged"), ("killed", "interrupted"), ("budget", "budget")],
)
def test_each_opens_and_is_reported(copy, status):
    result = estimation.load(copy)
    assert result.status == status and result.history["loss"].min() == pytest.approx(result.loss)
    smm("report", copy)
    assert "level" in (copy / "report.html").read_text()


@pytest.mark.parametrize("name", ["finished", "swept"])
def test_finished_work_resumes_to_the_same_numbers_for_the_price_of_checking_its_intervals(name, copy):
    before = estimation.load(STORED / name)
    for _ in range(2):
        smm("resume", copy, *QUIETLY)
        now = estimation.load(copy)
        assert points(copy) >= points(STORED / name) and len(points(copy) - points(STORED / name)) == 2 * 2
        assert now.estimates == before.estimates and now.standard_errors == pytest.approx(before.standard_errors)
    if name == "swept":
        assert now.table["rate"].tolist() == pytest.approx(before.table["rate"].tolist(), rel=1e-7)
    else:
        assert now.bootstrap["standard_errors"] == pytest.approx(before.bootstrap["standard_errors"], rel=1e-5)
    assert any("earlier version" in warning for warning in now.warnings)


@pytest.mark.parametrize("name", ["killed", "budget"])
def test_unfinished_work_goes_on_from_its_points_and_then_replays(name, copy):
    smm("resume", copy, "--set", "search.max_evaluations=5000", *QUIETLY)
    result, paid = estimation.load(copy), points(copy)
    assert result.status == "converged" and result.estimates == pytest.approx(FINISHED.estimates, rel=1e-6)
    assert (result.history["stage"] == "recovering").sum() >= 60
    smm("resume", copy, *QUIETLY)
    assert points(copy) == paid and estimation.load(copy).estimates == result.estimates


@pytest.mark.parametrize("name", ["finished", "swept", "killed", "budget"])
@pytest.mark.slow
def test_each_is_swept_and_reused(name, copy):
    more = {"search.max_evaluations": 5000, "inference.bootstrap": 0}
    sweep = estimation.sweep(copy, targets="1%", set=more, **HERE)
    assert set(sweep.table["status"]) == {"converged"}
    assert sweep.estimates == pytest.approx(FINISHED.estimates, rel=1e-6)
    assert points(STORED / name) <= points(sweep.directory)
    reusing = estimation.run(copy / "spec.yaml", reuse=copy, set=more, **HERE)
    assert reusing.estimates == pytest.approx(FINISHED.estimates, rel=1e-6)
    assert not any("reused" in warning for warning in reusing.warnings)


@pytest.mark.parametrize("name", ["careless"])
def test_an_estimate_that_careless_bounds_made_wrong_is_put_right(copy):
    assert estimation.load(copy).estimates["a"] > 0.34
    smm("resume", copy, *QUIETLY)
    assert estimation.load(copy).estimates == pytest.approx({"a": 0.3, "b": 0.7})
