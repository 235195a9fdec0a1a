"""`{file, columns, sheet, variable}` in a spec, in --set and in the JSON Schema, and the column `exact`."""

import pytest
from jsonschema import Draft7Validator
from ruamel.yaml import YAML

from estimation import InputError
from estimation.commands.schema import spec_schema
from estimation.problem.targets import read_targets
from estimation.spec.document import Document
from estimation.tables.target_rows import write_targets
from estimation.workflows.opening import open_problem

LEAST = {"model": "model.py", "parameters": {"x": [0, 1]}, "targets": "t.csv"}
VALIDATOR = Draft7Validator(spec_schema())


@pytest.fixture
def opened(project):
    project.write("model.py", "def moments(params):\n    return {'a': params['x'], 'file': 1.0}\n")
    project.write("t.csv", "moment,value\na,0.5\nfile,2\n")
    project.write("v.csv", ",a,file\na,4,1\nfile,1,9\n")
    return lambda keys="{}", **dotted: open_problem(LEAST | YAML(typ="safe").load(keys), dotted=dotted)


def test_a_block_names_a_file_wherever_a_path_does(opened):
    keys = "{targets: {file: t.csv}, covariance: {file: v.csv}, weighting: {file: v.csv}}"
    problem = opened(keys)
    assert problem.targets.values.tolist() == [0.5, 2]
    assert problem.covariance.tolist() == problem.weighting_choice.tolist() == [[4, 1], [1, 9]]
    assert VALIDATOR.is_valid(LEAST | YAML(typ="safe").load(keys))


def test_a_moment_may_still_be_called_file(opened):
    problem = opened("{targets: {file: 3}, covariance: {file: {file: 4}}}")
    assert (problem.targets.names, problem.covariance.tolist()) == (("file",), [[4]])
    assert opened(**{"targets.file": 7}).targets.values.tolist() == [0.5, 7]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("targets: {file: t.csv, colums: {se: sd}}", "unknown key 'colums' in targets. Did you mean 'columns'"),
        ("targets: {file: t.csv, columns: {sd: se}}", "Ours comes first, as in {se: sd}"),
        ("targets: {file: t.csv, columns: {value: [a, b]}}", "give 'value' a heading"),
        ("covariance: {file: v.csv, columns: {se: sd}}", "unknown key 'columns' in covariance"),
    ],
)
def test_a_mistaken_block_is_refused_by_the_loader_and_the_schema(opened, keys, message):
    with pytest.raises(InputError, match=message):
        opened(keys)
    assert not VALIDATOR.is_valid(LEAST | YAML(typ="safe").load(keys))


def test_set_writes_a_path_out_as_a_block(tmp_path):
    document = Document({"targets": "t.xlsx", "covariance": "r.mat"}, tmp_path)
    changes = {"targets.columns.se": "sd", "targets.sheet": 2019, "covariance.variable": "VC", "targets.a.se": 0.5}
    for key, value in changes.items():
        document.set(key, value)
    assert document.data == {
        "targets": {"file": "t.xlsx", "columns": {"se": "sd"}, "sheet": 2019},
        "covariance": {"file": "r.mat", "variable": "VC"},
    }
    assert document.target_changes == {"a.se": 0.5}


def test_exact_is_read_in_every_spelling_and_written_back(tmp_path):
    words = ["true", "FALSE", "1", "0", "Yes", "no", ""]
    (tmp_path / "t.csv").write_text("moment,value,exact\n" + "".join(f"m{i},1,{w}\n" for i, w in enumerate(words)))
    write_targets(read_targets(tmp_path / "t.csv"), tmp_path / "frozen.csv")
    assert read_targets(tmp_path / "frozen.csv").exact.tolist() == [True, False, True, False, True, False, False]
    assert read_targets({"a": {"value": [1, 2], "exact": True}, "b": 3}).exact.tolist() == [True, True, False]
    assert read_targets({"a": 1, "b": 3}, changes={"b.exact": True}).exact.tolist() == [False, True]
    assert read_targets({"a": {"value": 1, "exact": False}}).exact is None
    (tmp_path / "t.csv").write_text("moment,value,exact\na,1,ture\n")
    with pytest.raises(InputError, match="line 2, column 'exact': 'ture' is neither true nor false"):
        read_targets(tmp_path / "t.csv")
