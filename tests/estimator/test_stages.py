"""Two stages with closed forms: g = first / 2, then t = second / g."""

import pytest

import estimation
from tests.helpers import HERE, QUIETLY


@pytest.fixture
def later(project):
    project.write("early/model.py", "def moments(params): return {'first': 2 * params['g']}")
    early = "{model: model.py, parameters: {g: [0.1, 9]}, targets: {first: {value: 4, se: 0.2}}, labels: [Invented.]}"
    project.write("early/spec.yaml", early)
    project.write("model.py", "def moments(params): return {'second': params['g'] * params['t']}")
    return project.write(
        "later.yaml",
        """
        after: early/spec.yaml
        model: model.py
        parameters: {t: [0, 9]}
        targets: {second: {value: 6, se: 0.3}}
        counterfactuals: {unit: {parameters: {t: 1}}}
        """,
    )


@pytest.mark.parametrize("loaded", [False, True])
def test_the_earlier_estimate_is_fixed_here_and_its_error_is_carried(project, later, loaded):
    after = {"after": estimation.run("early/spec.yaml", **HERE)} if loaded else {}
    result = estimation.run(later, **after, **HERE)
    assert result.inherited == pytest.approx({"g": 2}) and result.estimates == pytest.approx({"t": 3})
    assert result.standard_errors["t"] == pytest.approx(((0.3 / 2) ** 2 + (6 / 2**2 * 0.1) ** 2) ** 0.5, rel=1e-5)
    assert result.counterfactuals["unit"]["second"]["se"] == pytest.approx(0.1, rel=1e-5)
    assert any("Invented." in label for label in result.labels)
    assert estimation.load(result.directory / "after").estimates == result.inherited
    before = (result.directory / "result.json").read_text()
    assert project.smm("resume", result.directory, "--json", *QUIETLY).stdout == before


def test_a_parameter_that_is_freed_again_starts_at_its_earlier_estimate(project, later):
    again = {"parameters": {"g": [0.1, 9], "t": 2}, "search": "least_squares"}
    result = estimation.run(later, **again, **HERE)
    assert result.history["g"].iloc[0] == pytest.approx(2) and result.estimates == pytest.approx({"g": 3})


def test_an_earlier_stage_without_errors_is_said_not_to_be_carried(project, later):
    result = estimation.run(later, after=estimation.run("early/spec.yaml", targets={"first": 4}, **HERE), **HERE)
    assert result.standard_errors["t"] == pytest.approx(0.15, rel=1e-5)
    assert any("earlier" in warning and "'g'" in warning for warning in result.warnings), result.warnings


def test_sweeping_an_early_target_redoes_the_later_stage(later):
    table = estimation.sweep(later, sweep={"targets": {"first": [6], "second": [8]}}, **HERE).table.set_index("cell")
    assert table.loc["first=6", ["g", "t", "counterfactual.unit.second"]].tolist() == pytest.approx([3, 2, 3])
    assert table.loc["second=8", ["g", "t", "target.first"]].tolist() == pytest.approx([2, 4, 4])


def test_a_cell_that_loses_an_early_estimate_loses_the_later_ones_too(project, later):
    project.write("early/model.py", "def moments(params, gain=2): return {'first': gain * params['g']}")
    cell = estimation.sweep(later, sweep={"options": {"gain": {"values": [0]}}}, **HERE).cells["gain=0"]
    assert cell["status"] == "unidentified" and cell["parameters"] == {"g": None, "t": None}


def test_an_inherited_parameter_is_held_in_the_stage_that_estimates_it(project, later):
    project.write("early/model.py", "def moments(p): return {'first': 2 * p['g'], 'sum': p['g'] + p['h']}")
    project.write(
        "early/spec.yaml", "{model: model.py, parameters: {g: [0.1, 9], h: [0, 9]}, targets: {first: 4, sum: 7}}"
    )
    cell = estimation.sweep(later, sweep={"parameters": {"g": [3]}}, **HERE).cells["g=3"]
    assert cell["parameters"] == pytest.approx({"g": 3, "h": 4, "t": 2})


def test_a_constraint_may_name_an_inherited_parameter(later):
    assert estimation.run(later, constraints=["t < g"], **HERE).estimates["t"] == pytest.approx(2, abs=1e-5)
    with pytest.raises(estimation.InputError, match="Did you mean 'g'"):
        estimation.run(later, constraints=["t < gg"], **HERE)


def test_an_earlier_run_that_was_out_of_budget_is_warned_of_and_can_be_reused(later):
    short = estimation.run("early/spec.yaml", search={"max_evaluations": 3}, **HERE)
    assert any("earlier stage" in w and "budget" in w for w in estimation.run(later, after=short, **HERE).warnings)
    assert not any("for the stage" in w for w in estimation.run(later, reuse=short, **HERE).warnings)
