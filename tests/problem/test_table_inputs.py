"""Files as replication packages save them, from the spec to the estimate and the frozen run."""

import numpy as np
import pytest

import estimation
from estimation import InputError
from estimation.problem.loss_formula import loss_formula
from estimation.problem.positions import check_pairing
from estimation.problem.sweep_plan import plan_cells
from estimation.problem.targets import read_targets
from estimation.record.directory import RunDirectory
from estimation.workflows.opening import open_problem, stored_problem
from tests.helpers import HERE
from tests.tables.layouts import as_mat, wrapped

SLOPES = np.array([1.0, 2.0, 3.0, 5.0])
SPEC = {"model": "model.py", "parameters": {"x": [0, 5]}, "search": "least_squares"}


@pytest.fixture
def opened(project):
    project.write("model.py", f"def moments(params):\n    return [params['x'] * s for s in {SLOPES.tolist()}]\n")

    def opened(rows, header="moment,value,se,weight", dotted=(), **keys):
        project.write("t.csv", "\n".join([header, *(f"moment[{i}],{row}" for i, row in enumerate(rows.split()))]))
        return open_problem(SPEC | {"targets": "t.csv"} | keys, dotted=dict(dotted))

    return opened


def test_files_without_names_give_the_closed_form_and_the_frozen_run_remembers_how(project, opened):
    y, V = np.array([1.25, 2.25, 3.75, 6.5]), 0.01 * (np.eye(4) + 0.25) * np.outer(SLOPES, SLOPES)
    project.write("y.txt", wrapped(y, 3))
    (project.path / "r.mat").write_bytes(as_mat(VC=V, other=np.eye(4)))
    keys = {"targets": "y.txt", "covariance": {"file": "r.mat", "variable": "VC"}, "weighting": "two_step"}
    result = estimation.run(SPEC | keys, out="run", **HERE)
    precision = SLOPES @ np.linalg.solve(V, SLOPES)
    assert result.estimates["x"] == pytest.approx(SLOPES @ np.linalg.solve(V, y) / precision, rel=1e-7)
    assert result.standard_errors["x"] == pytest.approx(precision**-0.5, rel=1e-6)
    pairings = [text for text in result.warnings if "has no names" in text]
    assert len(pairings) == 2 and "moment[3] = 6.5" in pairings[0]
    assert project.lines("run/targets.csv")[:2] == [b"moment,value", b"moment[0],1.25"]
    frozen = stored_problem(RunDirectory.existing("run"))[0]
    assert frozen.targets.by_position and list(frozen.targets.notes) == pairings
    assert frozen.covariance.tolist() == V.tolist()


def test_targets_by_position_must_be_the_whole_of_a_bare_array(project):
    targets = read_targets(project.write("y.txt", "1\n2\n"))
    check_pairing(targets, ("moment[0]", "moment[1]"))
    with pytest.raises(InputError, match=r"2 targets have no names.*returns 3 moments"):
        check_pairing(targets, ("moment[0]", "moment[1]", "moment[2]"))
    with pytest.raises(InputError, match="it names its moments rent, wage"):
        check_pairing(targets, ("rent", "wage"))


def test_a_sweeps_tables_are_read_as_targets_are_and_must_fit_the_baseline(project, opened):
    project.write("wide.txt", "row moment[0] moment[1]\navg 7 8\nsd 1 2\n")
    block = {"file": "wide.txt", "columns": {"value": "avg", "se": "sd"}}
    problem = opened("1,.1, 2,.1,", sweep={"tables": {"other": block}})
    targets = plan_cells(problem)[0].applied_to(problem).targets
    assert (targets.values.tolist(), targets.se.tolist()) == ([7, 8], [1, 2])
    project.write("short.txt", "7\n")
    with pytest.raises(InputError, match="1 values and no names"):
        plan_cells(opened("1,.1, 2,.1,", sweep={"tables": {"other": "short.txt"}}))


@pytest.mark.parametrize("weighting", [None, "optimal", "two_step"])
def test_a_target_that_does_not_vary_drops_out_with_a_warning(opened, weighting):
    by_column = opened("0,0, 2,.1, 3,.2,", weighting=weighting)
    by_matrix = opened("1,, 2,, 3,,", weighting=weighting, covariance=np.diag([0, 0.01, 0.04]))
    for problem in (by_column, by_matrix):
        assert problem.weighting.diagonal == pytest.approx([0, 100, 25])
        assert "leaves out 'moment[0]'" in problem.weighting.warnings[0]
    assert opened("0,0, 2,.1, 3,.2,", weighting="identity").weighting.used.all()


def test_the_cure_for_a_zero_error_ends_the_matter(opened):
    for rows in ("1,0, 2,.1,", "0,, 2,.1,"):
        with pytest.raises(InputError, match="give it weight 0"):
            opened(rows)
        weighting = opened(rows, dotted={"targets.moment[0].weight": 0}).weighting
        assert weighting.diagonal == pytest.approx([0, 100]) and not weighting.warnings


def test_correlations_are_not_taken_for_a_covariance_in_silence(opened):
    correlations = [[1, 0.5], [0.5, 1]]
    assert "correlation matrix" in opened("1,, 2,,", covariance=correlations).weighting.warnings[0]
    with pytest.raises(InputError, match="holds correlations"):
        opened("1,.1, 2,.1,", covariance=correlations)
    assert not opened("1,1, 2,1,", covariance=correlations).weighting.warnings


@pytest.mark.parametrize(
    ("rows", "weighting", "doubt"),
    [
        ("1,.1,100 2,.5,4 3,.03,1111", None, "like 1/se^2, so the precision counts twice"),
        ("1,.1,1 2,.5,.04 3,.03,11.1", "optimal", "like 1/se^2"),
        ("1,.1,10 2,.5,2", None, "like 1/se,"),
        ("1,.1,.1 2,.5,.5", None, "like standard errors"),
        (".08,,.003 9,,1.2 2,,.4", None, "like standard errors"),
        (".1,,100 2,,.25 10,,.01", None, "like 1/target^2"),
        ("1,.1,100 2,.5,4 3,.03,1111", "identity", None),
        ("1,.1,1 2,.5,2 3,.03,1", None, None),
        ("1,.1,2 2,.1,2 3,.1,2", None, None),
        (".08,,1 9,,2 200,,10", None, None),
        ("3,,.5 9,,.25 200,,.25", None, None),
    ],
)
def test_weights_that_look_like_something_else_are_doubted(opened, rows, weighting, doubt):
    doubts = [text for text in opened(rows, weighting=weighting).weighting.warnings if "weights look" in text]
    assert [doubt in text for text in doubts] == [True] * bool(doubt)


@pytest.mark.parametrize("weighting", ["identity", "relative", "diagonal", "optimal"])
def test_the_formula_that_is_shown_is_the_loss(opened, weighting):
    problem, model = opened("1.5,.1,2 4,.3,5", weighting=weighting), np.array([2.0, 3.0])
    targets = problem.targets
    terms = loss_formula(targets, weighting, False).partition("targets of ")[2].rstrip(".").replace("^", "**")
    shown = eval(terms, {"weight": targets.weights, "model": model, "target": targets.values, "se": targets.se})
    assert shown == pytest.approx(problem.weighting.residuals(model - targets.values) ** 2)


def test_a_run_refuses_fewer_values_than_the_model_returns(project, opened):
    project.write("y.txt", "1 2 3")
    with pytest.raises(InputError, match="returns 4 moments"):
        estimation.run(SPEC | {"targets": "y.txt"}, **HERE)


def test_the_summary_gives_the_formula(opened):
    opened("1,,2 2,,1")
    assert "weight * (model - target)^2 / target^2" in estimation.run(SPEC | {"targets": "t.csv"}, **HERE).summary()
