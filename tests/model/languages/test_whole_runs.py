"""Real Julia, R and Octave on Ray."""

import json
from pathlib import Path

import pytest

import estimation
from estimation import InputError
from estimation.commands.check import check_problem
from estimation.workflows.opening import open_problem
from tests.helpers import HERE
from tests.model.languages.cases import EACH, FILES, needing, write_model

SEARCH = {"search": "least_squares"}


@pytest.mark.parametrize("language", EACH)
def test_it_gives_pythons_answer_on_ray_and_starts_once_in_each_worker(project, shared_ray, language):
    expected = estimation.run(write_model(project, "python", "python"), **SEARCH, **HERE)
    result = estimation.run(write_model(project, language), out="run", workers=2, tracking="off", **SEARCH)
    assert result.estimates == pytest.approx(expected.estimates, rel=1e-7)
    assert result.standard_errors == pytest.approx(expected.standard_errors, rel=1e-6)
    assert result.warnings == expected.warnings
    # The look before the run, two workers, and the new one that confirms the estimate.
    assert len(project.lines("study/starts.log")) <= 4 < result.evaluations / 4
    assert '"sum": -1' in (project.path / "run/model.log").read_text()
    kept = {str(file.relative_to("run/code")) for file in Path("run/code").rglob("*.*")}
    assert kept == set(FILES[language]) - {"parts/unused.m"} | {"inputs/power.txt"}
    assert json.loads((project.path / "run/provenance.json").read_text())["imports"].keys() & {"julia", "R", "octave"}


@pytest.mark.parametrize("language", [needing("r"), needing("matlab")])
def test_an_edit_to_an_included_file_or_to_data_stops_a_resume_and_the_models_log_does_not(project, language):
    spec = write_model(project, language)
    project.write("study/starts.log", "from an earlier run\n")
    first = estimation.run(spec, out="run", **SEARCH, **HERE)
    assert estimation.run(spec, out="run", **SEARCH, **HERE).estimates == first.estimates
    for file in (project.path / "study/inputs/power.txt", *project.path.glob("study/parts/curve.*")):
        before = file.read_text()
        file.write_text(before + "\n")
        with pytest.raises(InputError, match=f"has changed .*{file.name}"):
            estimation.run(spec, out="run", **SEARCH, **HERE)
        file.write_text(before)


@pytest.mark.parametrize("language", [needing("r")])
def test_smm_check_finds_shocks_that_are_drawn_without_the_seed(project, language):
    project.write("model.R", "shock <- runif(1)\nmoments <- function(params) list(y = params$a + shock)")
    problem = open_problem({"model": "model.R", "parameters": {"a": (0, 1)}, "targets": {"y": 1}})
    (stage,) = check_problem(problem, 0.2, 1, lambda _: None)["stages"]
    assert "not deterministic: in a second process" in stage["problems"][0]
