import numpy as np
import pandas as pd
import pytest

import estimation
from estimation import Infeasible, InputError
from tests.helpers import HERE, RECHECKED, REPOSITORY

G = np.array([[1.0, 0.0], [1.0, 0.5], [2.0, 0.0], [0.5, 0.0]])  # only m1 says anything of b
Y, SE = np.array([1.0, 2.0, 2.3, 0.4]), np.array([0.1, 0.2, 0.3, 0.1])
NAMES = ["m0", "m1", "m2", "m3"]
LINEAR = {
    "parameters": {"a": (-9, 9), "b": (-9, 9), "shift": 0.1},
    "targets": pd.DataFrame({"moment": NAMES, "value": Y, "se": SE}),
    **HERE,
}


def linear(params, seed, gain=1.0):
    if params["shift"] > 50:
        raise Infeasible("the shift is too large")
    return dict(zip(NAMES, gain * G @ [params["a"], params["b"]] + params["shift"] + seed / 100, strict=True))


def closed_form(y=Y, w=SE**-2, shift=0.1, gain=1.0, seed=0):
    return np.linalg.solve(gain * G.T @ (w[:, None] * G), G.T @ (w * (y - shift - seed / 100)))


def test_every_axis_gives_the_closed_form(project):
    axes = {
        "targets": {"m0": {"scale": [1.1], "se": [-2]}, "m2": {"values": [3]}},
        "parameters": {"shift": {"values": [0.3, 99]}, "a": [1.0]},
        "options": {"gain": {"values": [2.0]}},
        "tables": {"later": dict(zip(NAMES, Y + 1, strict=True))},
        "weighting": ["identity"],
        "cases": {"both": {"targets": {"m3": 1}, "parameters": {"shift": 0}}},
        "seeds": [5],
        "leave_one_out": True,
    }
    policy = {"no shift": {"parameters": {"shift": 0}}}
    sweep = estimation.sweep(linear, sweep=axes, counterfactuals=policy, **LINEAR)
    expected = {
        "baseline": closed_form(),
        "m0*1.1": closed_form(Y * [1.1, 1, 1, 1]),
        "m0-2se": closed_form(Y - [0.2, 0, 0, 0]),
        "m2=3": closed_form(np.array([1, 2, 3, 0.4])),
        "shift=0.3": closed_form(shift=0.3),
        "a=1": [1, (2 - 0.1 - 1) / 0.5],
        "gain=2.0": closed_form(gain=2.0),
        "table=later": closed_form(Y + 1),
        "weighting=identity": closed_form(w=np.ones(4)),
        "both": closed_form(np.array([1, 2, 2.3, 1]), shift=0),
        "without m2": closed_form(w=SE**-2 * [1, 1, 0, 1]),
        "seed=5": closed_form(seed=5),
    }
    table = pd.read_csv(sweep.directory / "sweep.csv")
    assert list(table)[:8] == ["cell", "status", "loss", "evaluations", "a", "b", "shift", "target.m0"]
    assert list(table) == list(sweep.table) and table["cell"][0] == "baseline"
    table = table.set_index("cell")
    for cell, theta in expected.items():
        row = table.loc[cell]
        assert row["status"] == "converged" and not row["jumped"], cell
        assert row[["a", "b"]].tolist() == pytest.approx(theta, abs=1e-6), cell
        assert row["change.no shift.m0"] == pytest.approx(-row["shift"]), cell
        if cell not in ("baseline", "a=1", "gain=2.0", "seed=5"):  # the model is linear, so first order is exact
            assert row[["predicted.a", "predicted.b"]].tolist() == pytest.approx(theta, abs=1e-5), cell
    assert table.loc["m2=3", "target.m2"] == 3 and np.isnan(table.loc["without m2", "target.m2"])
    assert table.loc["shift=99", "status"] == "failed" and "the shift is too large" in table.loc["shift=99", "reason"]
    lost = table.loc["without m1"]
    assert lost["status"] == "unidentified" and "identify b." in lost["reason"] and np.isnan(lost["b"])
    assert lost["a"] == pytest.approx(closed_form()[0], abs=1e-6)
    journal = project.lines(sweep.directory / "journal.jsonl")
    assert table["evaluations"].sum() == sum(b'"values"' in line and b'"repeat"' not in line for line in journal)


def test_a_grid_takes_every_combination(project):
    axes = {"targets": {"m0": [1, 2], "m3": [0, 1, 2]}, "combine": "grid"}
    table = estimation.sweep(linear, sweep=axes, **LINEAR).table[1:]
    assert table["cell"].tolist() == [f"m0={i}, m3={j}" for i in (1, 2) for j in (0, 1, 2)]
    for _, row in table.iterrows():
        assert row[["a", "b"]].tolist() == pytest.approx(
            closed_form(row.filter(like="target.").to_numpy(float)), abs=1e-6
        )


def test_a_model_with_nothing_to_estimate_is_evaluated_in_each_cell(project):
    sweep = estimation.sweep(linear, {"a": 1, "b": 0, "shift": 0}, sweep={"parameters": {"a": [2, 3]}}, **HERE)
    assert sweep.table["moment.m2"].tolist() == [2, 4, 6]


def test_a_cell_whose_best_basin_is_another_is_found_and_named(project):
    def wells(params):
        return {"square": params["x"] ** 2, "tilt": 0.1 * params["x"]}

    axes = {"targets": {"tilt": {"values": [0.06, -0.05]}}}
    sweep = estimation.sweep(
        wells, {"x": (-2, 2)}, {"square": 1, "tilt": 0.05}, weighting="identity", sweep=axes, **HERE
    )
    assert sweep.table["jumped"].tolist() == [False, False, True]
    assert sweep.table["x"][2] == pytest.approx(-sweep.estimates["x"], abs=1e-6)
    assert any("another basin" in warning and "tilt=-0.05" in warning for warning in sweep.warnings)


def roots(params):
    return {"square": params["x"] ** 2 + params["b"], "b": np.exp(params["b"]), "sign": params["x"]}


ROOTS = {"parameters": {"x": (-3, 3), "b": (-1, 1)}, **HERE}
EITHER_SIGN = {"square": {"value": 1.7, "se": 0.01}, "b": {"value": 1.1, "se": 0.1}}


def test_a_cell_with_two_roots_keeps_the_baselines_and_names_the_other(project):
    sweep = estimation.sweep(roots, targets=EITHER_SIGN | {"sign": {"value": 1, "se": 1}}, leave_one_out=True, **ROOTS)
    cell = sweep.cells["without sign"]
    assert cell["estimates"]["x"] == pytest.approx((1.7 - np.log(1.1)) ** 0.5) and not cell["jumped"]
    assert "equally well, with x at -1.267" in cell["reason"] and any("equally well in 1" in w for w in sweep.warnings)


def test_rounding_does_not_send_cells_or_draws_to_a_twin_of_the_baseline(project):
    axes = {"targets": {"square": [1.5, 1.6, 1.8, 1.9]}}
    sweep = estimation.sweep(roots, targets=EITHER_SIGN, sweep=axes, inference={"bootstrap": 20}, **ROOTS)
    assert len(sweep.minima) == 2 and not sweep.table["jumped"].any()
    assert len(set(np.sign([*sweep.table["x"], *sweep.bootstrap["estimates"]["x"]]))) == 1


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"targets": {"m00": [1]}}, r"no target 'm00' to sweep. Did you mean 'm0'\?"),
        ({"parameters": {"shif": [1]}}, r"Did you mean 'shift'\?"),
        ({"options": {"gains": [1]}}, r"Did you mean 'gain'\?"),
        ({"weighting": ["identiy"]}, r"Did you mean 'identity'\?"),
        ({"targets": {"m0": {"scales": [1]}}}, r"Did you mean 'scale'\?"),
        ({"targets": {name: list(range(20)) for name in NAMES}, "combine": "grid"}, r"160,000 cells.*limit is 10,000"),
        ({}, "nothing to sweep"),
    ],
)
def test_a_bad_axis_is_refused_before_anything_runs(project, axes, message):
    with pytest.raises(InputError, match=message):
        estimation.sweep(linear, sweep=axes, **LINEAR)
    assert not list(project.path.iterdir())


def test_cells_are_the_same_on_ray(project, shared_ray):
    spec = project.curve("counterfactuals: {high: {parameters: {a: 0.9}}}")
    here, there = (estimation.sweep(spec, targets="10%", leave_one_out=True, workers=n, tracking="off") for n in (0, 3))
    assert len(here.table) == 10
    assert (here.directory / "sweep.csv").read_bytes() == (there.directory / "sweep.csv").read_bytes()


def test_a_finished_run_is_a_baseline_for_free_and_stays_as_it_was(project, monkeypatch):
    run = estimation.run(project.curve(), **HERE)
    before = {file: file.read_bytes() for file in run.directory.rglob("*") if file.is_file()}
    monkeypatch.setenv("CALLS", str(project.path / "calls"))
    sweep = estimation.sweep(run, targets="1se", **HERE)
    assert sweep.estimates == run.estimates
    assert len(project.lines("calls")) == sweep.table["evaluations"][1:].sum() + RECHECKED
    assert all(file.read_bytes() == content for file, content in before.items())


@pytest.mark.slow
def test_cells_of_the_employment_model_equal_fresh_runs_for_a_tenth_of_their_evaluations(project):
    moved = {"find_rate_1m": 0.302, "share_employed_2": 0.035}
    axes = {"targets": {name: {"scale": [1.05]} for name in moved}}
    sweep = estimation.sweep(REPOSITORY / "experiments" / "employment", sweep=axes, **HERE)
    for name, value in moved.items():
        fresh = estimation.run("employment", set={f"targets.{name}": 1.05 * value}, inference="off", **HERE)
        cell = sweep.cells[f"{name}*1.05"]
        assert cell["estimates"] == pytest.approx(fresh.estimates, rel=1e-3)
        assert cell["evaluations"] <= fresh.evaluations / 10


def test_reuse_gives_a_new_run_a_head_start_and_the_same_answer(project):
    spec = project.curve("inference: off")
    first = estimation.run(spec, **HERE)
    fresh, reusing = (estimation.run(spec, set={"targets.sum": 1.9}, reuse=reuse, **HERE) for reuse in (None, first))
    assert reusing.estimates == pytest.approx(fresh.estimates, rel=1e-5) and reusing.evaluations < fresh.evaluations / 2
    assert not any("Other weights" in warning for warning in reusing.warnings)


@pytest.mark.parametrize(
    "change",
    [
        {"weighting": "relative"},
        {"set": {"targets.sum.se": 0.01}},
        {"set": {"targets.sum.weight": 9}},
        {"constraints": ["a < b"]},
    ],
)
def test_reuse_under_a_loss_of_another_shape_says_that_a_basin_may_be_missed(project, change):
    spec = project.curve("inference: off\nsearch: least_squares")
    reusing = estimation.run(spec, reuse=estimation.run(spec, **HERE), **change, **HERE)
    assert any("Other weights" in warning for warning in reusing.warnings)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 4}, "its seed differs"),
        ({"options": {"gain": 2}}, "its options differ"),
        ({"set": {"parameters.shift": 0.5}}, "the fixed parameter 'shift' differs"),
    ],
)
def test_stored_moments_of_another_setting_are_not_reused_and_the_run_says_why(project, change, reason):
    first = estimation.estimate(linear, **LINEAR)
    fresh, second = (estimation.estimate(linear, reuse=reuse, **LINEAR, **change) for reuse in (None, first))
    assert second.estimates == pytest.approx(fresh.estimates) and second.evaluations < fresh.evaluations
    assert all(any(words in warning for warning in second.warnings) for words in (reason, "not searched again"))


def plane(params):
    x, y = params["x"], params["y"]
    return {"x": x, "x again": x, "sum": x + params["k"] * y}


PLANE = {"parameters": {"x": (0, 4), "y": (0, 4), "k": 1}, "targets": {"x": 1, "x again": 1.2, "sum": 3}, **HERE}


@pytest.mark.parametrize("inference", ["on", "off"])
def test_a_cell_that_loses_identification_says_so_however_it_was_lost(project, inference):
    axes = {"tables": {"short": {"x": 1}}, "parameters": {"k": np.array([0.0, 2.0])}, "leave_one_out": True}
    cells = estimation.sweep(plane, sweep=axes, inference=inference, **PLANE).cells
    assert {name for name, cell in cells.items() if cell["status"] == "unidentified"} == {
        "table=short",
        "k=0",
        "without sum",
    }


@pytest.mark.parametrize("limit", [{"parameters": {"x": (0, 4), "y": (0, 1), "k": 1}}, {"constraints": ["x + y <= 2"]}])
def test_a_limit_that_held_the_baseline_does_not_identify_a_cell(project, limit):
    cells = estimation.sweep(plane, leave_one_out=True, **PLANE | limit).cells
    assert [name for name, cell in cells.items() if cell["status"] == "unidentified"] == ["without sum"]
    assert cells["without sum"]["estimates"] == {"x": pytest.approx(66 / 61), "y": None}


def test_a_cell_that_drives_a_share_to_zero_loses_that_types_parameter(project):
    def types(params):
        return {"share": params["share"] + 1, "output": params["share"] * params["skill"] + 1}

    axes = {"cases": {"none": {"targets": {"share": 0.9, "output": 0.9}}}}
    sweep = estimation.sweep(
        types, {"share": (0, 1), "skill": (1, 3)}, {"share": 1.2, "output": 1.4}, sweep=axes, **HERE
    )
    cell = sweep.cells["none"]
    assert cell["status"] == "unidentified" and cell["estimates"]["skill"] is None and not cell["jumped"]


def test_a_change_that_cannot_reach_the_loss_does_not_pass_for_robustness(project):
    axes = {"targets": {"x": {"scale": [1.1], "values": [0.5]}, "sum": {"scale": [1.1]}}, "seeds": [0, 1]}
    zero = {"targets": {"x": 0, "x again": 1.2, "sum": 3}, "weighting": "identity"}
    sweep = estimation.sweep(plane, sweep=axes, **PLANE | zero)
    assert [name for name, cell in sweep.cells.items() if "tests nothing" in cell["reason"]] == ["x*1.1", "seed=1"]
    assert any("to no effect" in warning and "x*1.1; seed=1" in warning for warning in sweep.warnings)
    assert not estimation.sweep(linear, sweep={"seeds": [1]}, **LINEAR).cells["seed=1"]["reason"]


def test_replications_of_a_model_that_ignores_the_seed_are_warned_of(project):
    thrice = {"evaluation": {"replications": 3}, "search": "least_squares"}
    ignoring, using = estimation.estimate(plane, **PLANE, **thrice), estimation.estimate(linear, **LINEAR, **thrice)
    assert [any("same moments" in w for w in result.warnings) for result in (ignoring, using)] == [True, False]


def test_fixing_a_parameter_can_keep_the_others_identified(project):
    axes = {"parameters": {"y": [0.5]}, "tables": {"sum only": {"sum": 3}}, "combine": "grid"}
    cell = estimation.sweep(plane, sweep=axes, **PLANE).cells["y=0.5, table=sum only"]
    assert cell["status"] == "converged" and cell["estimates"] == pytest.approx({"x": 2.5})


def test_a_cell_keeps_the_baselines_weights_and_kind_of_weighting(project):
    targets = {"x": {"value": 1, "weight": 100, "se": 1}, "x again": {"value": 2, "se": 1}, "sum": 3}
    axes = {"tables": {"same": {"x": 1, "x again": 2, "sum": 3}, "typo": {"x": 1, "summ": 3}}, "leave_one_out": True}
    sweep = estimation.sweep(plane, sweep=axes, **PLANE | {"targets": targets})
    for name in ("table=same", "without sum"):
        assert sweep.cells[name]["estimates"]["x"] == pytest.approx(sweep.estimates["x"])
    assert "Did you mean 'sum'?" in sweep.cells["table=typo"]["reason"] and not sweep.cells["table=typo"]["evaluations"]


def test_another_table_keeps_the_order_of_an_unlabelled_covariance_function(project):
    tables = {"reversed": dict(zip(NAMES[::-1], Y[::-1], strict=True)), "short": {"m3": 0.4, "m1": 2.0, "m0": 1.0}}
    stepwise = {"weighting": "iterated", "covariance": lambda params: np.diag(SE**2), "sweep": {"tables": tables}}
    sweep = estimation.sweep(linear, **LINEAR, **stepwise)
    for name, w in (("reversed", SE**-2), ("short", SE**-2 * [1, 1, 0, 1])):
        assert list(sweep.cells[f"table={name}"]["estimates"].values()) == pytest.approx(closed_form(w=w), abs=1e-6)
    assert sweep.cells["table=short"]["targets"]["m2"] is None
    assert not any("one local search" in warning for warning in sweep.warnings)


@pytest.mark.slow
def test_a_model_that_explodes_in_most_of_its_box_makes_no_false_tie(project):
    def wells(params):
        return {"square": np.exp(params["x"] ** 2 - 1) - 1, "tilt": 0.1 * params["x"]}

    axes = {"sweep": {"targets": {"tilt": [-0.05]}}, "weighting": "identity"}
    sweep = estimation.sweep(wells, {"x": (-9, 9)}, {"square": 0, "tilt": 0.05}, **axes, **HERE)
    assert sweep.table["x"][1] == pytest.approx(-sweep.estimates["x"], abs=1e-6) and sweep.table["jumped"][1]


def test_the_result_of_a_live_function_is_swept_and_the_flag_adds_to_an_axis(project):
    baseline = estimation.estimate(plane, **PLANE)
    sweep = estimation.sweep(baseline, targets="10%", sweep={"targets": {"sum": [4, 0]}}, **HERE)
    assert [name for name in sweep.cells if "sum" in name] == ["sum*0.9", "sum*1.1", "sum=4", "sum=0"]
    assert sweep.cells["sum=0"]["status"] == "failed" and sweep.cells["sum=0"]["targets"] == {}


def test_a_sweep_that_is_given_a_larger_budget_ends_as_an_unbroken_one(project):
    spec = project.curve()
    whole = estimation.sweep(spec, targets="10%", **HERE)
    estimation.sweep(spec, targets="10%", search={"max_evaluations": 40}, out="run", **HERE)
    assert estimation.sweep(spec, targets="10%", out="run", **HERE).cells == whole.cells
