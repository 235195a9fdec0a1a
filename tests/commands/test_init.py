import json
import re
from pathlib import Path

import pytest
from jsonschema import validate
from ruamel.yaml import YAML

from estimation import InputError
from estimation.commands.init import init
from estimation.spec.bundled import experiments
from estimation.workflows.opening import open_problem
from tests.helpers import QUIETLY


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_new_user_gets_from_an_empty_folder_to_tables_and_figures(project):
    assert "smm check spec.yaml" in project.smm("init").stdout
    assert project.smm("check", "spec.yaml").stdout.endswith("Ready to run.\n")
    printed = project.smm("sweep", "spec.yaml", "--out", "run", *QUIETLY, SMM_FIGURES="on")
    result = project.result("run")
    assert all(result["standard_errors"].values()) and result["j_test"]["p_value"] > 0.05
    assert {cell["status"] for cell in result["cells"].values()} == {"converged"}
    assert "report.html" in printed.stdout and "could not be written" not in printed.stderr
    for name in ("report.html", "tables/robustness.tex", "figures/fit.pdf", "figures/sweep_counterfactuals.png"):
        assert (project.path / "run" / name).stat().st_size > 500


def test_it_never_overwrites_and_then_writes_nothing(project):
    project.write("model.py", "mine")
    with pytest.raises(InputError, match=r"model\.py would be overwritten"):
        init(None, Path())
    assert contents(project.path) == {project.path / "model.py": b"mine"}


def test_a_second_paper_joins_the_first_and_keeps_the_users_cluster(project):
    init("employment", Path())
    project.write("cluster.yaml", "mine")
    before = contents(project.path)
    written, spec = init("evictions/crisis", Path())
    assert spec == Path("experiments/evictions/crisis.yaml") and {file.parts[1] for file in written} == {"evictions"}
    assert before.items() <= contents(project.path).items()


@pytest.mark.parametrize("paper", [None, *(name for name in experiments() if "/" not in name)])
def test_a_copy_needs_nothing_outside_itself_and_its_specs_find_the_schema(paper, tmp_path):
    init(paper, tmp_path)
    specs = [path for path in tmp_path.rglob("*.yaml") if "kind" not in YAML(typ="safe").load(path)]
    assert specs
    for spec in specs:
        schema = spec.parent / re.search(r"yaml-language-server: \$schema=(.*)", spec.read_text())[1]
        keys = YAML(typ="safe").load(spec)
        validate(keys, json.loads(schema.read_text()))
        assert all((spec.parent / keys[key].partition(":")[0]).exists() for key in ("model", "after") if key in keys)


def test_a_copied_paper_runs_on_the_copied_models(project):
    _, spec = init("evictions", Path())
    stages = open_problem(spec).stages
    assert [stage.model.path for stage in stages] == [project.path / "models" / n for n in ("employment", "evictions")]


@pytest.mark.slow
def test_a_copied_paper_replicates_where_it_lands(project):
    project.smm("init", "employment", "--out", "my copy")
    model = project.path / "my copy/models/employment/__init__.py"
    model.write_text(model.read_text() + f"\nopen({str(project.path / 'used')!r}, 'w').close()\n")
    printed = project.smm("replicate", "my copy/experiments/employment", *QUIETLY).stdout
    assert "matches" in printed and (project.path / "used").exists()


def test_a_mistyped_paper_gets_a_suggestion(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'evictions'"):
        init("eviction", tmp_path)
