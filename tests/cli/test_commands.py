import json
import socket
import subprocess
import sys
from importlib.metadata import version

import pytest

import estimation
from estimation.spec.bundled import experiments
from estimation.workflows.opening import last_checks, open_problem
from tests.helpers import HERE, QUIETLY, TRUTH


def imported_by(*words):
    code = "import sys\nfrom estimation.cli import main\ntry: main()\nfinally: print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    return done, set(done.stdout.split())


def test_help_imports_nothing_heavy():
    done, modules = imported_by("--help")
    assert done.returncode == 0 and "sweep" in modules and "...\n" not in done.stdout.partition("Commands:")[2]
    assert not modules & {"numpy", "pydantic", "ray", "mlflow", "pandas", "numba"}


def test_bad_input_exits_2_with_one_line_before_ray_is_even_imported(project):
    project.curve("seeed: 1")
    done, modules = imported_by("run", "spec.yaml")
    assert done.returncode == 2 and "ray" not in modules
    assert done.stderr == "Error: spec.yaml, line 9: unknown key 'seeed'. Did you mean 'seed'?\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "employmnet"], "Did you mean 'employment'?"),
        (["run", "spec.yaml", "--set", "seed"], "with = between them"),
        (["run", "spec.yaml", "--workers", "-1"], "workers cannot be -1"),
        (["run", "spec.yaml", "--tracking", "mlruns"], "not a store that MLflow accepts"),
        (["run", "spec.yaml", "--address", "ray://head"], "HOST:PORT"),
        (["sweep", "spec.yaml", "--targets", "10"], "as in 10%"),
        (["evaluate", "spec.yaml", "--at", "aa=1"], "Did you mean 'a'?"),
        (["run", "model.py"], "model.py is not a spec"),
        (["init", "thesis"], "smm init --out thesis"),
        (["resume", "."], "holds no run"),
        (["ui"], "no recorded runs"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_bad_flag_exits_2_and_writes_nothing(project, words, message):
    project.curve()
    done = project.smm(*words, expect=2)
    assert message in done.stderr and "Traceback" not in done.stderr and not done.stdout
    assert not (project.path / "runs").exists()


def test_json_is_all_that_is_printed_even_if_the_model_is_not_quiet(project):
    project.curve()
    model = project.path / "model.py"
    model.write_text(
        "import os\nprint('hello'); os.system('echo shell')\n" + model.read_text().replace("time.sleep", "print")
    )
    done = project.smm("run", "spec.yaml", "--json", "--out", "run", "--set", "search.method=least_squares", *QUIETLY)
    assert json.loads(done.stdout) == project.result("run") and project.result("run")["estimates"] == pytest.approx(
        TRUTH
    )
    once = json.loads(project.smm("evaluate", "spec.yaml", "--at", "a=0.5", "--json").stdout)
    assert once["parameters"] == {"a": 0.5, "b": 2} and once["moments"]["sum"] == 2.5


def test_a_model_that_fails_everywhere_exits_1_and_shows_its_own_traceback_once(project):
    project.curve()
    project.write("model.py", "def moments(params):\n    return {'sum': params['alpha']}")
    said = project.smm("run", "spec.yaml", *QUIETLY, expect=1).stderr
    assert said.count("Traceback") == 1 and said.count("KeyError: 'alpha'") == 1
    assert 'model.py", line 2' in said and "estimation/" not in said


def test_an_address_where_nothing_listens_is_named_at_once(project):
    project.curve()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        said = project.smm("run", "spec.yaml", "--address", address, "--tracking", "off", expect=1).stderr
    assert f"No Ray cluster answers at {address}" in said and "Traceback" not in said


def test_every_listed_example_is_a_valid_spec(project):
    listed = project.smm("examples").stdout
    for name in experiments():
        problem = open_problem(name)
        last_checks(problem, is_sweep=bool(problem.sweep.model_fields_set))
        assert f"\n{name} " in listed


def test_a_locale_without_greek_costs_neither_the_summary_nor_the_json(project):
    project.curve("labels: [α é]")
    assert r"Note: \u03b1 \xe9" in project.smm("evaluate", "spec.yaml", PYTHONIOENCODING="ascii").stdout
    printed = project.smm("evaluate", "spec.yaml", "--json", PYTHONIOENCODING="ascii").stdout
    assert json.loads(printed)["labels"] == ["α é"]


@pytest.mark.slow
def test_edits_that_a_stored_run_does_not_use_are_named(project):
    project.curve()
    project.write("data.csv", "moment,value\nsum,1.8\nproduct,0.45\n")
    estimation.run("spec.yaml", targets="data.csv", out="run", **HERE)
    assert "Edits" not in project.smm("resume", "run", *QUIETLY, SMM_FIGURES="off").stderr
    project.write("data.csv", "moment,value\nsum,1.9\nproduct,0.45\n")
    for words in (["resume", "run"], ["sweep", "run", "--targets", "1%"]):
        assert "Edits to data.csv since" in project.smm(*words, *QUIETLY, SMM_FIGURES="off").stderr


def test_a_path_near_a_run_is_pointed_to_it(project):
    estimation.run(project.curve(), out="runs/first", **HERE)
    for path in ("first", "runs", "runs/first/report.html"):
        with pytest.raises(estimation.InputError, match=r"(mean|such as) runs/first[.?]$"):
            estimation.load(path)


def test_evaluating_a_runs_folder_starts_from_its_estimate(project):
    result = estimation.run(project.curve(), out="run", **HERE)
    assert json.loads(project.smm("evaluate", "run", "--json").stdout)["parameters"] == result.estimates
    assert estimation.evaluate("run", at={"a": 0.9})["parameters"] == result.estimates | {"a": 0.9}
    assert estimation.evaluate("run", set={"parameters.b": 2})["parameters"] == result.estimates | {"b": 2}


@pytest.mark.parametrize(
    "model",
    [
        "def moments(p): return {'y': p[0]}",
        "def moments(p): return {'y': p.x}",
        "import numba\n@numba.njit\ndef moments(p): return {'y': p['x']}",
    ],
)
def test_a_model_that_mistakes_what_it_is_given_is_told(project, model):
    project.write("model.py", model)
    outcome = estimation.evaluate({"model": "model.py", "parameters": {"x": (0, 1)}, "targets": {"y": 1}})
    assert outcome["status"] == "error" and "params['x']" in outcome["message"]


def test_the_version_is_the_installed_one(project):
    assert project.smm("--version").stdout.split() == ["smm-cluster", version("smm-cluster")]
