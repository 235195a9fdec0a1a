"""Functions in real Julia, R and Octave, called as a worker calls them. MATLAB itself is not run."""

import re
import time

import numpy as np
import pytest

import estimation
from estimation import InputError
from estimation.commands.init import init
from estimation.execution.loaded_models import LoadedModels
from estimation.model.blocks import Block
from estimation.model.evaluation import Limits, Point, Setup
from estimation.model.flatten import flatten
from estimation.model.rows import Rows, reduced
from estimation.model.source import find_model
from estimation.workflows.opening import open_problem
from tests.helpers import HERE, Project
from tests.model.languages.cases import EACH, FILES, needing, write_model

TIMEOUT = 1.5


class Served:
    def __init__(self, project, language):
        self.project, self.language = project, language
        self.source = open_problem(write_model(project, language, "it's a $study")).model
        self.models = LoadedModels({"model": (self.source, Limits(timeout=TIMEOUT))}, time.time())

    def __call__(self, act=None, values={"a": 0.3, "b": 1.5}, blocks=(), **options):  # noqa: B006
        setup = Setup("model", tuple(values), 7, options | ({"act": act} if act else {}), blocks=blocks)
        return self.models.evaluate([Point(setup, tuple(values.values()))]).evaluations[0]

    def moments(self, *arguments, **options):
        evaluation = self(*arguments, **options)
        assert evaluation.status == "ok", evaluation.message
        return dict(zip(evaluation.names, evaluation.moments.tolist(), strict=True))

    @property
    def starts(self):
        return len((self.source.workdir / "starts.log").read_text().splitlines())


@pytest.fixture(scope="module", params=EACH)
def served(request, tmp_path_factory):
    served = Served(Project(tmp_path_factory.mktemp(request.param)), request.param)
    yield served
    served.models.reset()


def named(output):
    return dict(zip(*flatten(output), strict=True))


def test_its_files_are_those_that_it_includes_calls_and_reads(served):
    expected = set(FILES[served.language]) - {"parts/unused.m"} | {"inputs/power.txt"}
    assert set(served.source.files) == expected and served.source.named == {"inputs/power.txt"}


def test_parameters_blocks_options_and_the_seed_arrive_as_they_were_sent(served):
    blocks = (Block("v", (3,)), Block("w", (2,), ("low", "high")), Block("m", (2, 3)))
    names = ["a", *(entry for block in blocks for entry in block.entries), "seed"]
    given = {"whole": 3, "flag": True, "grid": [[1.5, -2e-300], [3.0, 4.0]], "inner": {"list": [1, 2, 3]}}
    generator = np.random.default_rng(0)
    for _ in range(20):
        values = dict(zip(names, generator.normal(size=13) * 10.0 ** generator.integers(-20, 20, 13), strict=True))
        found = served.moments("echo", values, blocks, given=given, text='é "q" \\ \n$x')
        sent = {f"params[{name.replace('[', ',').rstrip(']')}]": value for name, value in values.items()}
        expected = sent | named({"seed": 7, "corner": values["m[0,1]"], "given": given, "same": 1})
        # R reads a decimal to within its last bit, in its own code as well.
        assert found == pytest.approx(expected, rel=2.3e-16 * (served.language == "r"), abs=0)


def test_what_it_returns_is_named_as_in_python(served):
    expected = {"one": 1, "list": [1, np.nan], "grid": [[1, 2, 3], [4, 5, 6]], "flag": True}
    expected |= {"cube": np.arange(1, 9).reshape(2, 2, 2, order="F"), "nested": {"young": {"renter": 0.1}}}
    expected |= {"prices": {"rent": 2.5, "wage": 3}}
    assert served.moments("shapes") == pytest.approx(named(expected), nan_ok=True, rel=0, abs=0)
    names, means, covariance, dof = reduced(Rows({"x": [1, 2, 4, 9]}, cluster=["a", "a", "b", "c"]))
    rows = served("rows")
    assert (rows.names, rows.moments, rows.covariance, rows.covariance_dof) == (names, means, covariance, dof), (
        rows.message
    )
    if served.language == "r":
        cells = {("young", "low"): 1, ("young", "high"): 3, ("old", "low"): 2, ("old", "high"): 4}
        assert served.moments("frame") == {f"wage[{row},{column}]": v for (row, column), v in cells.items()}
        assert served.moments("whole_frame") == {f"{column}[{row}]": v for (row, column), v in cells.items()}


def test_printing_and_errors_leave_the_process_and_later_calls_as_they_were(served, capsys):
    before, starts = served.moments(), served.starts
    assert before["sum"] == 1.8 and '"sum": -1' in capsys.readouterr().err
    infeasible = served(values={"a": 1.0, "b": 3.0})
    assert (infeasible.status, infeasible.message) == ("infeasible", 'too "steep"')
    error = served("error")
    assert error.status == "error" and "adapters" not in error.message
    assert re.search(r"(?s)the grid is empty.*parts/(curve|broken)\.\w+:\d.*(model|moments)\.\w+:\d", error.message)
    assert re.search("complex|not a real number", served("complex").message)
    assert re.search("`return` missing|'m' undefined", served("nothing").message)
    assert served.moments() == before and served.starts == starts


def test_after_a_crash_or_a_timeout_it_starts_again_from_the_code_that_the_run_began_with(served):
    before = served.moments()
    if served.language == "julia":  # compiling takes longer than the limit, and is not counted
        assert served.moments("compile") == {"y": 1}
    if served.language == "r":
        assert "two moments called 'a'" in served("twice").message
    (helper,) = (path for path in served.source.files.values() if path.stem == "curve")
    helper.write_text(helper.read_text().replace("a + b", "a - b"))
    hung = served("hang")
    assert hung.status == "timeout" and (served.language != "julia" or re.search(r"spin at .*curve.jl:6", hung.message))
    assert served.moments() == before
    crashed = served("exit")
    assert crashed.status == "crashed" and "status 3" in crashed.message


BAD = {
    "julia": [
        ("model.jl", "moments(params, seed, options) = (a=1,\nend", r"(?s)ParseError.*model.jl:1:39"),
        ("model.jl", "momnets(params) = 1", "model.jl defines no 'moments'"),
    ],
    "r": [
        ("model.R", "moments <- function(params) {\n  1 +* 2", r"model.R:2:\d+: unexpected '\*'"),
        ("model.R", "momnets <- function(params) 1", "object 'moments' not found. model.R defines: momnets"),
        ("model.R", "library(nosuchpackage)", "there is no package called .nosuchpackage"),
        ("model.R", "moments <- function(params, seed) 1", "takes no option 'people'"),
    ],
    "matlab": [
        ("moments.m", "function m = moments(params)\nm = (1;\nend", "parse error near line 2"),
        ("moments.m", "function m = moments(params)\nm = helper(1);\nend", r"(?s)parse error.*helper\.m"),
        ("moments.m", "m = 1;", "script"),
    ],
}


@pytest.mark.parametrize("language", EACH)
def test_a_model_that_cannot_be_loaded_is_refused_in_its_languages_words_before_anything_starts(project, language):
    project.write("helper.m", "function y = helper(x)\ny = x +* 2;\nend")
    for name, code, words in BAD[language]:
        project.write(name, code)
        with pytest.raises(InputError, match=words):
            estimation.estimate(name, {"a": (0, 1)}, {"y": 1}, options={"people": 5})
    assert not (project.path / "runs").exists()


@pytest.mark.parametrize(("name", "program"), [("model.jl", "julia"), ("model.R", "Rscript"), ("moments.m", "octave")])
def test_a_missing_interpreter_is_named(project, monkeypatch, name, program):
    monkeypatch.setenv("PATH", str(project.path))
    project.write(name, "")
    with pytest.raises(InputError, match=f"no .*`{program}` on the PATH"):
        estimation.estimate(name, {"a": (0, 1)}, {"y": 1})


def test_names_that_matlab_would_change_are_refused(project):
    project.write("moments.m", "")
    with pytest.raises(InputError, match=r"Put 'other' in other\.m"):
        find_model("moments.m:other", project.path, project.path)
    for params in ({"a.b": 1, "a_b": 2}, {"wage": {"0-5": 1}}, {"end": 1}):
        with pytest.raises(InputError, match="cannot be a field"):
            find_model("moments.m", project.path, project.path).model.check_names(params, {})


@pytest.mark.parametrize("language", [needing("julia")])
def test_julia_uses_the_projects_environment_and_the_container_that_the_function_asks_for(project, language):
    project.write("Project.toml", "[deps]\n")
    project.write(
        "src/model.jl",
        """
        module Economy
        struct Infeasible <: Exception end
        solve(params::NamedTuple) = (y=params.a + isfile(joinpath(dirname(Base.active_project()), "src/model.jl")),)
        end
        """,
    )
    outcome = estimation.evaluate({"model": "src/model.jl:Economy.solve", "parameters": {"a": 0.25}})
    assert outcome["moments"] == {"y": 1.25}, outcome["message"]


@pytest.mark.parametrize("language", [*EACH, needing("fortran")])
def test_each_starter_is_estimated(project, language):
    init(None, project.path, language)
    result = estimation.run("spec.yaml", search="least_squares", **HERE)
    assert result.status == "converged" and all(result.standard_errors.values())
    # Flows into and out of unemployment balance, whatever the wages are.
    error = result.standard_errors["separation_rate"]
    assert result.estimates["separation_rate"] == pytest.approx(0.18 * 0.08 / 0.92, abs=error) and error < 0.001
