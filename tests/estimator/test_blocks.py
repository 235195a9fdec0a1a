"""Vectors, orders, simplexes, covariances and open bounds: what the model sees, and what the user is told."""

import json
from itertools import islice

import numpy as np
import pytest
from scipy.stats import beta, kstest

import estimation
from estimation import InputError
from estimation.problem import correlations
from estimation.search.region import Region
from estimation.workflows.opening import open_problem
from tests.helpers import HERE
from tests.inference.cases import array, estimate_fixture, positive_definite, warned  # noqa: F401

SHOCK = np.array([[1.0, 0.3, -0.2], [0.3, 0.5, 0.1], [-0.2, 0.1, 0.8]])
UPPER = np.triu_indices(3)
ALL = {
    "age": {"size": 3, "bounds": [0, 2], "order": "increasing"},
    "wage": {"names": ["low", "high"], "bounds": [0, 9], "order": "decreasing"},
    "share": {"size": 3, "simplex": True},
    "shock": {"size": 2, "covariance": True, "bounds": [0.01, 2]},
    "nodes": {"value": [0.3, 0.7]},
    "gamma": {"bounds": [0, np.inf], "start": 2},
}
TRUE = {
    "age": [0.2, 0.9, 1.1],
    "wage": {"low": 4, "high": 3},
    "share": [0.5, 0.2, 0.3],
    "shock": [1, 0.3, 0.5],
    "gamma": 70,
}


def keeps_the_rules(p):
    return (
        (np.diff(p["age"]) > 0).all()
        and list(p["wage"]) == ["low", "high"]
        and p["wage"]["low"] > p["wage"]["high"]
        and (p["share"] >= 0).all()
        and abs(p["share"].sum() - 1) < 1e-12
        and (p["shock"] == p["shock"].T).all()
        and np.linalg.eigvalsh(p["shock"]).min() > 0
        and p["nodes"].shape == (2,)
    )


def everything(p):
    if not keeps_the_rules(p):
        raise SystemExit(f"a rule is broken: {p}")
    return {**{name: p[name] for name in TRUE}, "shock": p["shock"][np.triu_indices(2)], "mean": p["nodes"].mean()}


def measured(values, se=0.05):
    return {name: {"value": value, "se": se} for name, value in values.items()}


@pytest.mark.parametrize(
    "search",
    [
        "least_squares",
        {"starts": 3},
        {"method": "optuna", "trials": 40},
        {"method": "nelder_mead", "max_evaluations": 300},
    ],
    ids=str,
)
def test_the_model_never_sees_a_broken_rule_and_estimates_are_in_the_users_units(estimate, search):
    result = estimate(everything, ALL, measured(TRUE), search=search)
    assert not result.failures
    entries = (
        "age[0] age[1] age[2] wage[low] wage[high] share[0] share[1] share[2] shock[0,0] shock[0,1] shock[1,1] gamma"
    )
    assert list(result.estimates) == entries.split() and result.fixed == {"nodes[0]": 0.3, "nodes[1]": 0.7}
    if result.status == "converged":
        assert array(result.estimates) == pytest.approx(array(result.targets), rel=1e-6)
        expected = np.full(12, 0.05) * np.where(
            [name.startswith("share") for name in result.estimates], (2 / 3) ** 0.5, 1
        )
        assert array(result.standard_errors) == pytest.approx(expected, rel=1e-5)
        assert result.j_test["dof"] == 1 and result.bounds["gamma"] == [0, None]
    assert (result.status == "converged") == ("max_evaluations" not in search)


def test_a_covariances_errors_slopes_and_sensitivities_are_those_of_its_entries(estimate):
    rng = np.random.default_rng(1)
    G = rng.normal(size=(8, 6))
    targets = G @ SHOCK[UPPER] + rng.normal(size=8) / 100
    block = {"shock": {"size": 3, "covariance": True, "bounds": [0.05, 3]}}
    result = estimate(lambda p: G @ p["shock"][UPPER], block, {"moment": {"value": targets, "se": 0.01}})
    L = np.linalg.pinv(G)
    assert array(result.estimates) == pytest.approx(L @ targets, abs=1e-7)
    assert array(result.estimate_covariance) == pytest.approx(1e-4 * L @ L.T, rel=1e-5)
    assert array(result.sensitivity) == pytest.approx(L, abs=1e-6)
    assert array(result.jacobian["slopes"]) == pytest.approx(G, abs=1e-6)


def test_one_entry_of_a_covariance_can_be_held_in_the_spec_in_a_cell_and_along_a_profile(project):
    def model(p):
        return {"v": p["shock"][np.triu_indices(2)], "sum": p["shock"].sum()}

    block = {"shock": {"size": 2, "covariance": True, "bounds": [0.1, 2]}}
    targets, spec = measured({"v": [1, 0.3, 0.5], "sum": 2.1}), {"search": "least_squares", **HERE}
    held = estimation.estimate(model, block | {"shock[0,1]": 0.0}, targets, out="held", **spec)
    assert held.estimates == pytest.approx({"shock[0,0]": 1.2, "shock[0,1]": 0, "shock[1,1]": 0.7}, abs=1e-6)
    spec |= {"sweep": {"parameters": {"shock[0,1]": [0.0]}}, "inference": {"profiles": ["shock[0,1]"]}}
    swept = estimation.sweep(model, block, targets, out="swept", **spec)
    assert swept.cells["shock[0,1]=0"]["estimates"] == pytest.approx(held.estimates, abs=1e-6)
    values, losses = map(np.array, swept.profiles["shock[0,1]"].values())
    assert losses == pytest.approx(((values - 0.3) / swept.standard_errors["shock[0,1]"]) ** 2, abs=1e-5)


@pytest.mark.parametrize("empty", range(3))
def test_whichever_share_is_zero_is_on_its_bound_and_all_keep_their_errors(estimate, empty):
    targets = np.insert([0.7, 0.5], empty, -0.2)
    result = estimate(lambda p: {"s": p["share"]}, {"share": {"size": 3, "simplex": True}}, measured({"s": targets}))
    assert array(result.estimates) == pytest.approx(np.insert([0.6, 0.4], empty, 0), abs=1e-8)
    assert result.identification["on_bound"] == {f"share[{empty}]": "lower"}
    assert array(result.standard_errors) == pytest.approx([0.05 * (2 / 3) ** 0.5] * 3)
    assert not result.identification["on_constraint"]


def test_targets_out_of_order_are_pooled_and_the_order_still_holds_strictly(estimate):
    block = {"age": {"size": 3, "bounds": [0, 2], "order": "increasing"}}
    result = estimate(lambda p: {"a": p["age"]}, block, measured({"a": [0.2, 1.2, 0.8]}))
    assert array(result.estimates) == pytest.approx([0.2, 1, 1], abs=1e-8) and not result.failures
    assert result.estimates["age[1]"] < result.estimates["age[2]"]


def starts(block, count=1024):
    parameters = open_problem({"model": everything, "parameters": {"p": block}, "targets": {"m": 1}}).parameters
    points = np.array(list(islice(Region(parameters.space).sobol(np.random.default_rng(0)), count)))
    return parameters.values(parameters.space.from_unit(points))


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 6])
def test_starts_cover_each_block_evenly(size):
    shares, ordered = (
        starts({"size": size, "simplex": True}),
        starts({"size": size, "bounds": [0, 1], "order": "increasing"}),
    )
    matrices = estimation.arrays.symmetric(starts({"size": size, "covariance": True, "bounds": [1, 3]}), size)
    sd = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    rows, columns = np.triu_indices(size, 1)
    fits = [(share, beta(1, size - 1)) for share in shares.T] + [(each, beta(1, 1, 1, 2)) for each in sd.T]
    fits += [(each, beta(i + 1, size - i)) for i, each in enumerate(ordered.T)]
    fits += [
        (each, beta(size / 2, size / 2, -1, 2))
        for each in (matrices[:, rows, columns] / sd[:, rows] / sd[:, columns]).T
    ]
    assert max(kstest(sample, law.cdf).statistic for sample, law in fits) < 0.06


@pytest.mark.parametrize("size", range(1, 9))
def test_any_coordinates_give_a_positive_definite_matrix_that_gives_them_back(size):
    rng, (rows, columns) = np.random.default_rng(size), np.triu_indices(size)
    inside = np.where(rows == columns, rng.uniform(0.1, 9, (50, len(rows))), rng.uniform(-0.9, 0.9, (50, len(rows))))
    corners = np.where(rows == columns, inside, np.sign(inside) * correlations.strongest(size))
    assert correlations.coordinates(size, correlations.entries(size, inside)) == pytest.approx(inside, abs=1e-9)
    assert np.isfinite(np.linalg.cholesky(estimation.arrays.symmetric(correlations.entries(size, corners), size))).all()
    matrix = positive_definite(rng, size)[rows, columns]
    assert correlations.entries(size, correlations.coordinates(size, matrix)) == pytest.approx(matrix)


@pytest.mark.parametrize(
    ("bounds", "start", "truth", "more"),
    [
        ([0, np.inf], 2, 3e4, {}),
        ([0, np.inf], 500, 2e-3, {}),
        ([-np.inf, np.inf], 0, -250.0, {}),
        ([-np.inf, 1], -1, 0.25, {}),
        ([1e-6, np.inf], 1, 4e3, {"scale": "log"}),
    ],
)
def test_an_open_side_is_searched_far_from_the_start(estimate, bounds, start, truth, more):
    parameters = {"g": {"bounds": bounds, "start": start, **more}, "b": (0, 1)}
    targets = {"m": {"value": np.arcsinh(truth / abs(truth)), "se": 0.01}, "b": {"value": 0.3, "se": 1}}
    result = estimate(lambda p: {"m": np.arcsinh(p["g"] / abs(truth)), "b": p["b"]}, parameters, targets, search="auto")
    assert result.estimates["g"] == pytest.approx(truth, rel=1e-6)
    assert result.standard_errors["g"] == pytest.approx(0.01 * 2**0.5 * abs(truth), rel=1e-4)


def test_an_estimate_that_runs_off_an_open_side_says_so(estimate):
    result = estimate(
        lambda p: {"m": np.log1p(p["g"])}, {"g": {"bounds": [0, np.inf], "start": 1}}, measured({"m": 99})
    )
    assert warned(result, "'g' runs off towards infinity") and result.standard_errors["g"] is None


def test_a_later_stage_gets_whole_blocks_that_keep_their_rules_and_carries_their_errors(project):
    block = {"share": {"size": 3, "simplex": True}}
    first = estimation.estimate(lambda p: {"s": p["share"]}, block, measured({"s": [0.5, 0.2, 0.3]}), out="one", **HERE)

    def later(p):
        assert abs(p["share"].sum() - 1) < 1e-12
        return {"m": p["x"] + p["share"] @ [1, 2, 5]}

    second = estimation.estimate(
        later, {"x": (-9, 9)}, measured({"m": 3}), after=first, inference={"bootstrap": 10}, **HERE
    )
    carried = np.array([1, 2, 5]) @ array(first.estimate_covariance) @ [1, 2, 5]
    assert second.estimates["x"] == pytest.approx(0.6) and not second.failures and not warned(second, "not carried")
    assert second.standard_errors["x"] == pytest.approx((0.05**2 + carried) ** 0.5, rel=1e-5)


def test_a_counterfactual_changes_a_whole_block_or_one_entry_but_breaks_no_rule(estimate):
    policies = {"whole": {"parameters": {"nodes": [1, 2], "share": [0, 0, 1]}}, "one": {"parameters": {"age[0]": 1.5}}}
    result = estimate(everything, ALL, measured(TRUE), counterfactuals=policies)
    assert result.counterfactuals["whole"]["mean"]["value"] == 1.5
    assert result.counterfactuals["whole"]["share[2]"]["change_se"] == pytest.approx(0.05 * (2 / 3) ** 0.5, rel=1e-5)
    assert (
        warned(result, "'one' could not be evaluated", "not strictly increasing") and "crashed" not in result.failures
    )


TABLE = """\
parameter,lower,upper,start,value,se,size,simplex,prior_mean,prior_sd,label
age[0],0,1,0.5,,,,,,,Young
age[1],0,inf,3,,,,,,,Old
wage[low],0,9,,,,,,2,0.1,
wage[high],,,,3,0.2,,,,,
share,,,,,,2,true,,,Share
"""
MODEL = 'def moments(p):\n    return {"a": p["age"], "w": p["wage"]["low"] + p["wage"]["high"], "s": p["share"][0]}\n'


def test_a_table_of_parameters_reads_as_the_spec_would_and_its_run_resumes_without_it(project):
    project.write("model.py", MODEL)
    table = project.write("params.csv", TABLE)
    spec = {"model": "model.py", "targets": measured({"a": [0.4, 7], "w": 5, "s": 0.25}), "search": "least_squares"}
    project.write("spec.yaml", json.dumps(spec | {"parameters": "params.csv"}))
    result = estimation.run("spec.yaml", out="run", set={"parameters.age[0].start": 0.1}, **HERE)
    expected = {"age[0]": 0.4, "age[1]": 7, "wage[low]": 2, "share[0]": 0.25, "share[1]": 0.75}
    assert result.estimates == pytest.approx(expected) and result.history["age[0]"][0] == 0.1
    assert result.parameter_labels == {
        "age[0]": "Young",
        "age[1]": "Old",
        "share[0]": "Share [0]",
        "share[1]": "Share [1]",
    }
    assert result.inherited_errors["wage[high]"]["se"] == pytest.approx(0.2) and list(result.priors) == ["wage[low]"]
    table.unlink()
    journal = project.lines("run/journal.jsonl")
    project.smm("resume", "run", "--workers", "0", "--tracking", "off")
    assert project.result("run")["estimates"] == result.estimates and project.lines("run/journal.jsonl") == journal


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("parameter,lower,upper\na,0,1\nb,2,1\n", "params.csv, line 3: .*lower bound 2"),
        ("parameter,lower,upper\na,0,1\na,0,2\n", "line 3: 'a' has a row already"),
        ("parameter,lower,upper\na,0,\n", "line 2: give both"),
        ("name,min,max\na,0,1\n", "rename the column 'min' to 'lower'"),
        ("parameter,lower,upper,guess\na,0,1,0.5\n", "rename the column 'guess' to 'start'"),
    ],
)
def test_a_bad_table_of_parameters_is_refused_with_its_line(project, text, message):
    with pytest.raises(InputError, match=message):
        open_problem({"model": everything, "parameters": project.write("params.csv", text), "targets": {"m": 1}})


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("{size: 3, simplex: true, start: [0.5, 0.2, 0.2]}", "start sums to 0.9, and not to 1"),
        ("{size: 2, bounds: [0, 1], order: increasing, start: [0.6, 0.4]}", "start is not strictly increasing"),
        ("{size: 2, covariance: true, bounds: [0.1, 2], start: [[1, 2], [2, 1]]}", "start is not positive definite"),
        ("{size: 2, covariance: true, bounds: [0.1, 2], start: [[9, 0], [0, 1]]}", r"start 9 of p\[0,0\] is outside"),
        ("{size: 2, covariance: true, bounds: [0, 2]}", "lower one must be above 0"),
        ("{size: 2, bounds: [0, 1], start: [0.5]}", "start must be 2 numbers"),
        ("{size: 2, bounds: [0, 1], start: [0.5, 3]}", r"start 3 of p\[1\] is outside"),
        ("{bounds: [0, 1], start: [0.5, 0.5]}", "as in {size: 2}"),
        ("{bounds: [0, .inf]}", "infinite bound needs a `start`"),
        ("{simplex: true}", "say how many entries"),
        ("{size: 3, simplex: true, bounds: [0.4, 1]}", "the simplex 'p' leaves no room"),
        ("{size: 2, simplex: true, order: increasing}", "one rule"),
        ("{names: [a, a], bounds: [0, 1]}", "a word of its own"),
        ("{value: [0.5, 0.6], simplex: true}", "value sums to 1.1"),
        ("{value: [[1], [2, 3]]}", "a list of numbers"),
        ("{value: 1, prior: {mean: 0, sd: 1}}", "has no prior"),
        ("{bounds: [0, 1], se: 1}", "belongs to a fixed value"),
        ("{bounds: [0, 1], prior: {mean: 0, sd: 0}}", "sd must be above 0"),
        ("{size: 900, covariance: true, bounds: [1, 2]}", "past the limit"),
    ],
)
def test_a_block_that_cannot_work_is_refused_with_its_line_and_the_cure(project, block, message):
    project.write("model.py", MODEL)
    project.write("spec.yaml", f"model: model.py\ntargets: {{m: 1}}\nparameters:\n  x: [0, 1]\n  p: {block}\n")
    with pytest.raises(InputError, match=f"^spec.yaml, line 5: .*{message}"):
        open_problem("spec.yaml")


def test_starts_that_break_an_equality_and_equalities_that_clash_are_refused(estimate):
    started = {name: {"bounds": [0, 1], "start": 0.3} for name in "ab"}
    with pytest.raises(InputError, match=r"start 0\.3 of 'b' is outside the constraints, which make it 0\.7"):
        estimate(everything, started, {"m": 1}, constraints="a + b == 1")
    with pytest.raises(InputError, match=r"'a \+ b == 1' and '2\*a \+ 2\*b == 1' cannot hold together"):
        estimate(everything, dict.fromkeys("ab", (0, 1)), {"m": 1}, constraints=["a + b == 1", "2*a + 2*b == 1"])
