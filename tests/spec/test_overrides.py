"""What is typed beside a spec, in a flag or a keyword."""

import shutil
import sys

import pytest

import estimation
from tests.helpers import HERE

MODEL = """
    def moments(params, scale, kind="plain"):
        assert kind == "plain"
        return {"x": params["a"] * float(open(scale).read())}
"""


@pytest.fixture
def spec(project):
    project.write("study/model.py", MODEL)
    project.write("study/scale.txt", "2")
    text = "{model: model.py, options: {scale: scale.txt}, parameters: {a: [0, 1]}, targets: {x: 1}}"
    return project.write("study/spec.yaml", text)


@pytest.mark.parametrize("typed", [{"set": ["options.scale=scale.txt"]}, {"options": {"scale": "scale.txt"}}])
def test_a_file_in_an_option_is_looked_for_where_it_was_typed_and_then_beside_the_spec(project, spec, typed):
    assert estimation.evaluate(spec, at={"a": 1}, **typed)["moments"] == {"x": 2}
    project.write("scale.txt", "4")
    assert estimation.evaluate(spec, at={"a": 1}, **typed)["moments"] == {"x": 4}
    assert estimation.evaluate(spec, at={"a": 1})["moments"] == {"x": 2}


def test_a_choice_is_not_taken_for_a_file_of_the_same_name(project, spec):
    project.write("plain", "")
    assert estimation.evaluate(spec, set={"options.kind": "plain"})["status"] == "ok"


def test_a_run_keeps_the_file_that_was_typed(project, spec):
    mine = project.write("mine.txt", "4")
    first = estimation.run(spec, set={"options.scale": "mine.txt"}, search="least_squares", **HERE)
    mine.unlink()
    shutil.rmtree(spec.parent)
    again = estimation.run(first.directory / "spec.yaml", **HERE)
    assert again.estimates == first.estimates == pytest.approx({"a": 0.25})


def test_the_words_of_a_flag_are_refused_in_python_as_on_the_command_line(spec):
    with pytest.raises(estimation.InputError, match="write a name and a value"):
        estimation.evaluate(spec, at="a")


def test_a_program_finds_the_file_that_was_typed(project, spec):
    project.write("mine.txt", "4")
    project.write(
        "study/program.py",
        """
        import json, sys
        scale = json.load(open(sys.argv[1]))["options"]["scale"]
        json.dump({"x": float(open(scale).read())}, open(sys.argv[2], "w"))
        """,
    )
    program = {"command": [sys.executable, "program.py"]}
    assert estimation.evaluate(spec, model=program, set={"options.scale": "mine.txt"})["moments"] == {"x": 4}
