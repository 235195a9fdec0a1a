"""A change that no digest can see is found by evaluating stored points again, before anything builds on them."""

import json
import sqlite3
import sys
from contextlib import closing
from types import ModuleType

import numpy as np
import pytest

import estimation
from estimation import InputError
from estimation.record.directory import RunDirectory
from estimation.workflows.driver import Flags
from estimation.workflows.opening import stored_problem
from estimation.workflows.run import execute
from tests.helpers import HERE

# `moved` is 1 until the environment names it.
MODEL = """
    import os, random, time
    from estimation import Infeasible

    def moved(name):
        return float(os.environ.get(f"MOVED_{name}", 1))

    def moments(params, regime="old"):
        x, z = params["x"], params["z"]
        if z < 0.3 * moved("frontier"):
            raise Infeasible("no equilibrium")
        y = x * moved("all") * moved(regime) + random.random() * (moved("noise") - 1)
        y *= moved("edge") if x > 3 else moved("tax") if params["tax"] > 0.25 else 1
        return {"y": y, "z": z, "aside": moved("aside"), "seconds": time.perf_counter()}

    def earlier(params):
        return {"k": params["k"] * moved("earlier")}

    def covariance(params):
        return [[moved("covariance"), 0], [0, 1]]
"""
SPEC = {
    "model": "model.py",
    "parameters": {"x": (0, 4), "z": (0, 1), "tax": 0.1},
    "targets": {"y": 1, "z": 0.5},
    "search": {"max_evaluations": 40},
}


@pytest.fixture
def run(project):
    project.write("model.py", MODEL)
    return lambda out="run", **keys: estimation.run(SPEC | keys, out=out, **HERE)


def record(folder):
    return [(folder / name).read_bytes() for name in ("result.json", "history.csv", "journal.jsonl")]


def test_a_file_added_to_a_listed_folder_is_noticed_by_every_command_and_harms_nothing(project):
    model = "import glob\ndef moments(p): return {'y': len(glob.glob('waves/*')) * p['x']}"
    spec = {"model": str(project.write("model.py", model)), "parameters": {"x": (0, 4)}, "targets": {"y": 2}}
    project.write("waves/2019", "")
    first = estimation.run(spec, out="run", **HERE)
    before, cases = record(first.directory), [{"parameters": {"x": x}} for x in range(9)]
    estimation.tabulate("model.py", cases[:5], out="table", **HERE)
    added = project.write("waves/2020", "")
    for command in (
        lambda: estimation.run(spec, out="run", **HERE),
        lambda: estimation.sweep("run", targets="10%", out="sweep", **HERE),
        lambda: estimation.tabulate("model.py", cases, out="table", **HERE),
    ):
        with pytest.raises(InputError, match=r"has changed.*at a stored point 'y' was"):
            command()
    assert record(first.directory) == before and not (project.path / "sweep").exists()
    assert estimation.run(spec, reuse="run", out="second", **HERE).estimates["x"] == pytest.approx(1)
    added.unlink()
    assert record(estimation.run(spec, out="run", **HERE).directory) == before


def test_an_edited_database_is_refused(project):
    def store(slope):
        with closing(sqlite3.connect("data.db")) as database:
            database.execute(f"PRAGMA user_version = {slope}")

    slope = "sqlite3.connect('data.db').execute('PRAGMA user_version').fetchone()[0]"
    project.write("model.py", f"import sqlite3\ndef moments(p): return {{'y': {slope} * p['x']}}")
    store(1)
    estimation.estimate("model.py", {"x": (0, 4)}, {"y": 2}, out="run", **HERE)
    store(2)
    with pytest.raises(InputError, match="has changed"):
        estimation.sweep("run", targets="10%", **HERE)


EARLIER = {"model": "model.py:earlier", "parameters": {"k": (0, 2)}, "targets": {"k": 1}, "search": "least_squares"}


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("edge", {}),
        ("frontier", {}),
        ("aside", {}),
        ("new", {"counterfactuals": {"reform": {"options": {"regime": "new"}}}}),
        ("tax", {"counterfactuals": {"reform": {"parameters": {"tax": 0.3}}}}),
        ("covariance", {"covariance": "model.py:covariance"}),
        ("earlier", {"after": "earlier.yaml"}),
    ],
)
def test_a_change_that_moves_only_a_part_of_the_run_is_refused(project, run, monkeypatch, name, keys):
    project.write("earlier.yaml", json.dumps(EARLIER))
    assert run(**keys).warnings == run(**keys).warnings
    monkeypatch.setenv(f"MOVED_{name}", "0.01")
    with pytest.raises(InputError, match="has changed"):
        run(**keys)


def test_a_change_that_moves_only_one_cell_of_a_sweep_is_refused(run, monkeypatch):
    spec = SPEC | {"options": {"regime": "old"}, "sweep": {"options": {"regime": ["new", "newer"]}}}
    estimation.sweep(spec, out="run", **HERE)
    monkeypatch.setenv("MOVED_new", "2")
    with pytest.raises(InputError, match="has changed"):
        estimation.sweep(spec, out="run", **HERE)


def test_last_digits_resume_with_a_warning_that_stays(run, monkeypatch):
    first = run()
    monkeypatch.setenv("MOVED_all", repr(1 + 1e-12))
    (warning,) = set(run().warnings) - set(first.warnings)
    monkeypatch.delenv("MOVED_all")
    assert "last digits" in warning and warning in run().warnings and run().estimates == first.estimates


@pytest.mark.parametrize("was_known", [True, False])
def test_a_model_that_never_repeats_itself_resumes_with_a_warning(project, run, monkeypatch, was_known):
    monkeypatch.setenv("MOVED_noise", "1.1")
    run()
    if not was_known:
        lines = [line + b"\n" for line in project.lines("run/journal.jsonl")]
        (project.path / "run/journal.jsonl").write_bytes(b"".join(line for line in lines if b'"repeat"' not in line))
    assert any("cannot be ruled out" in warning for warning in run().warnings)


def test_a_little_noise_does_not_excuse_a_large_change(run, monkeypatch):
    monkeypatch.setenv("MOVED_noise", "1.000001")
    run()
    monkeypatch.setenv("MOVED_all", "2")
    with pytest.raises(InputError, match="has changed"):
        run()


def test_an_accepted_change_is_accepted_once_and_the_next_is_refused(run, monkeypatch):
    directory = RunDirectory(run(search={"max_evaluations": 20}).directory)
    monkeypatch.setenv("MOVED_all", "2")
    problem, _ = stored_problem(directory, {"search.max_evaluations": 40})
    execute(problem, False, Flags(workers=0), directory.path, accept_changes=True)
    assert any("mixed, as asked" in warning for warning in run().warnings)
    monkeypatch.setenv("MOVED_all", "3")
    with pytest.raises(InputError, match="has changed"):
        run()


def test_the_versions_of_what_the_model_imported_are_recorded_and_an_upgrade_is_named(project, monkeypatch):
    library = ModuleType("solver_library")
    library.__version__, library.slope = "1.0", 1
    library.__file__ = np.__file__  # as if installed
    monkeypatch.setitem(sys.modules, "solver_library", library)
    project.write("model.py", "def moments(p):\n import solver_library\n return {'y': solver_library.slope * p['x']}")
    estimation.estimate("model.py", {"x": (0, 4)}, {"y": 2}, out="run", **HERE)
    imports = json.loads((project.path / "run/provenance.json").read_text())["imports"]
    assert (imports["solver_library"], imports["numpy"]) == ("1.0", np.__version__)
    library.__version__, library.slope = "2.0", 2
    for _ in range(2):
        with pytest.raises(InputError, match=r"solver_library from 1\.0 to 2\.0"):
            estimation.estimate("model.py", {"x": (0, 4)}, {"y": 2}, out="run", **HERE)
