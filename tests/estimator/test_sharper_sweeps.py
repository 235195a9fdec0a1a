"""Errors in every cell, families of targets and breakdown points, against closed forms and separate runs."""

import numpy as np
import pytest
from scipy import optimize, stats

import estimation
from estimation.problem.target_families import families, members
from estimation.record.mirror_content import result_metrics
from tests.helpers import HERE
from tests.inference.cases import Linear, array, by_name, frame, linear, warned, with_se


@pytest.fixture
def sweep(tmp_path):
    runs = iter(range(100))

    def run(model, parameters, targets, **spec):
        spec = {"model": model, "parameters": parameters, "targets": targets, "search": "least_squares", **spec}
        return estimation.sweep(spec, out=tmp_path / f"{next(runs)}", **HERE)

    return run


def profile(p):
    return {"wealth": {age: np.exp(p["a"] * age / 30) for age in (30, 40)}, "hours": [p["a"], p["a"] ** 2], "y": p["a"]}


PROFILE = {"wealth[30]": 2.7, "wealth[40]": 3.9, "hours[0]": 1.05, "hours[1]": 0.9, "y": 1.1}


def test_families_move_together_and_each_cell_has_its_own_errors_and_j(sweep):
    targets = {name: {"value": value, "se": 0.05 * value} for name, value in PROFILE.items()}
    axes = {"inference": True, "leave_one_out": "families", "targets": {"wealth[*]": {"scale": 1.2, "se": -1}}}
    result = sweep(profile, {"a": (0, 3)}, targets, sweep=axes)
    table, data = result.table.set_index("cell"), np.array(list(PROFILE.values()))
    factors = {
        "baseline": [1, 1, 1, 1, 1],
        "wealth[*]*1.2": [1.2, 1.2, 1, 1, 1],
        "wealth[*]-1se": [0.95, 0.95, 1, 1, 1],
        "without wealth[*]": [0, 0, 1, 1, 1],
        "without hours[*]": [1, 1, 0, 0, 1],
        "without y": [1, 1, 1, 1, 0],
    }
    assert list(table.index) == list(factors)
    for cell, own in factors.items():
        weights = np.sign(own) / (0.05 * data)

        def residuals(x, own=own, weights=weights):
            return weights * (np.array([np.exp(x[0]), np.exp(4 / 3 * x[0]), x[0], x[0] ** 2, x[0]]) - data * own)

        outside = optimize.least_squares(residuals, [1.0], "3-point", ftol=1e-14, xtol=1e-14)
        p_value = stats.chi2.sf(2 * outside.cost, np.count_nonzero(own) - 1)
        a, slope = outside.x[0], np.linalg.norm(outside.jac)
        bend = outside.fun @ (weights * [np.exp(a), 16 / 9 * np.exp(4 / 3 * a), 0, 2, 0])  # it counts if J rejects
        expected = [a, slope / (slope**2 + bend * (p_value < 0.05)), p_value]
        assert table.loc[cell, ["a", "se.a", "j_p_value"]].tolist() == pytest.approx(expected, rel=1e-4)
    assert "p-value of J" in str(result) and "p-value" in (result.directory / "tables/robustness.tex").read_text()
    assert result_metrics(result.cells["without y"])["se.a"] == table.loc["without y", "se.a"]


def test_what_a_pattern_stands_for():
    names = ["w[30,low]", "w[30,high]", "w[40,high]", "w", "ww[1]", "odd[*]", "odd[1]"]
    assert members("w[*]", names) == tuple(names[:3])
    assert members("w[*, high]", names) == tuple(names[1:3])
    assert members("odd[*]", names) == ("odd[*]",)
    assert members("w[50,*]", names) == members("w[30]", names) == ()
    assert list(families(names)) == ["w[*]", "w", "ww[*]", "odd[*]"]


def test_a_linear_breakdown_point_allows_for_the_targets_correlations(sweep):
    def model(p, on=False):
        return linear(p) | {"gain": on * (p["a"] + p["b"] - level), "safe": on * (100 + p["a"])}

    loadings = Linear.L.sum(axis=0)
    spread = np.sqrt(loadings @ Linear.V @ loadings)
    level = loadings @ (Linear.targets - 2 * Linear.D) - 2.5 * spread
    spec = {"covariance": frame(Linear.V), "weighting": frame(Linear.W), "simulation_ratio": 1}
    spec |= {
        "counterfactuals": {"on": {"options": {"on": True}}},
        "sweep": {"breakdown": {"on": ["gain", "safe", "gian"]}},
    }
    result = sweep(model, Linear.parameters, by_name(Linear.targets), **spec)
    found, safe, slip = result.breakdown["on"].values()
    moves = -2.5 * Linear.V @ loadings / spread / np.sqrt(np.diag(Linear.V))
    assert 2.5 < found["distance"] < 2.5 * 1.002 and found["change_there"] < 0 < found["change"]
    assert found["moves"] == pytest.approx(by_name(moves), rel=0.002)
    assert list(found["moves"]) == [f"m{i}" for i in np.argsort(-np.abs(moves))]
    assert array(found["estimates"]) == pytest.approx(Linear.L @ (array(found["targets"]) - 2 * Linear.D), abs=1e-6)
    assert (safe["status"], safe["distance"], slip["status"]) == ("none", None, "failed")
    assert warned(result, "no breakdown point", "Did you mean 'gain'?")
    for text in (
        str(result),
        *((result.directory / name).read_text() for name in ("report.html", "tables/breakdown.tex")),
    ):
        assert "none within 5" in text and "2.50" in text
    assert result_metrics(result._record)["breakdown.on.gain"] == found["distance"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "distance"),
    [
        (lambda a, b: 3 - a - 0.3 * (b + 1) ** 2, None),  # the first ray is not the shortest
        (lambda a, b: 1 - 0.25 * b**2 - 0.01 * a, 1.9999),  # the slopes point the wrong way
        (lambda a, b: (a - 2) ** 2, np.inf),  # it touches zero and rises again
    ],
)
def test_a_curved_breakdown_point_is_the_nearest(sweep, gain, distance):
    def model(p, on=False):
        return {"m0": p["a"], "m1": p["b"], "gain": on * gain(p["a"], p["b"])}

    if distance is None:
        b = np.linspace(-5, 5, 100_001)
        distance = np.hypot(gain(0, b), b).min()
    spec = {"counterfactuals": {"on": {"options": {"on": True}}}, "sweep": {"breakdown": {"on": "gain"}}}
    found = sweep(model, {"a": (-9, 9), "b": (-9, 9)}, with_se([0, 0], [1, 1]), **spec).breakdown["on"]["gain"]
    assert (found["distance"] or np.inf) == pytest.approx(distance, rel=0.005)


def test_a_change_that_is_rounding_or_not_identified_has_no_breakdown_point(sweep):
    def model(p, on=False):
        total = p["a"] + p["b"]
        return {"m0": total, "m1": total, "same": 1 + on * 1e-15, "open": on * p["a"], "known": p["a"] + on * total}

    spec = {
        "counterfactuals": {"on": {"options": {"on": True}}},
        "sweep": {"breakdown": {"on": ["same", "open", "known"]}},
    }
    result = sweep(model, {"a": (-9, 19), "b": (-9, 9)}, with_se([1, 1], [1, 1]), **spec)
    assert [each["distance"] for each in result.breakdown["on"].values()] == [None, None, pytest.approx(2**0.5, 0.005)]
    assert warned(result, "'same'", "no change") and warned(result, "'open'", "do not identify")


def test_failures_in_a_cells_counterfactual_or_on_the_way_to_a_breakdown_are_warned_of(sweep):
    def model(p, on=False):
        if on and p["a"] > 2:
            raise ValueError("no solution")
        return {"m0": p["a"], "gain": on * (3 - p["a"])}

    axes = {"targets": {"m0": [1.5, 2.5]}, "breakdown": {"on": "gain"}}
    result = sweep(
        model, {"a": (0, 9)}, with_se([1], [1]), counterfactuals={"on": {"options": {"on": True}}}, sweep=axes
    )
    assert warned(result, "are missing in 1 of the sweep's cells: m0=2.5")
    assert result.breakdown["on"]["gain"]["status"] == "none" and warned(result, "breakdown of 'gain'", "in doubt")


def test_breakdown_takes_an_estimate_off_its_bound(sweep):
    def model(p, on=False):
        return {"m0": p["a"], "m1": p["b"], "gain": on * (1 - p["a"])}

    spec = {"counterfactuals": {"on": {"options": {"on": True}}}, "sweep": {"breakdown": {"on": "gain"}}}
    found = sweep(model, {"a": (0, 9), "b": (-9, 9)}, with_se([-2, 0], [1, 1]), **spec).breakdown["on"]["gain"]
    assert found["distance"] == pytest.approx(3, rel=0.005)
    assert found["moves"]["m1"] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_cells_and_breakdown_follow_a_best_policy_through_two_stages(project):
    """The best tax is 1 / (1 + e), and e = elasticity / unit. It falls to the baseline's 0.6 where e = 2/3."""
    project.write(
        "model.py",
        """
        def first(p):
            return {"unit": p["unit"]}

        def second(p):
            return {"elasticity": p["e"] * p["unit"], "revenue": p["tax"] * (1 - p["tax"]) ** p["e"]}
        """,
    )
    project.write(
        "first.yaml", "{model: 'model.py:first', parameters: {unit: [1, 3]}, targets: {unit: {value: 2, se: 0.2}}}"
    )
    spec = project.write(
        "second.yaml",
        """
        after: first.yaml
        model: model.py:second
        search: least_squares
        parameters: {e: [0.1, 2], tax: 0.6}
        targets: {elasticity: {value: 1, se: 0.1}}
        counterfactuals: {top: {maximize: revenue, over: {tax: [0, 0.99]}}, more: {parameters: {e: {scale: [2]}}}}
        sweep: {inference: true, targets: {unit: [2.5]}, breakdown: {top: tax}}
        """,
    )
    result = estimation.sweep(spec, out="run", **HERE)
    row = result.table.set_index("cell").loc["unit=2.5"]
    assert row["counterfactual.top.parameter.tax"] == pytest.approx(1 / 1.4, rel=1e-5)
    assert row["counterfactual.more[0].revenue"] == pytest.approx(0.6 * 0.4**0.8)
    assert [row["se.unit"], row["se.e"]] == pytest.approx([0.2, 0.4 * np.hypot(0.1, 0.08)], rel=1e-5)
    found = result.breakdown["top"]["tax"]
    assert found["distance"] == pytest.approx(1 / np.hypot(0.3, 0.4), rel=0.003)
    assert found["moves"] == pytest.approx({"unit": -1.6, "elasticity": 1.2}, rel=0.05)
    calls = len(project.lines("run/journal.jsonl"))
    assert estimation.sweep(spec, out="run", **HERE).breakdown == result.breakdown
    assert len(project.lines("run/journal.jsonl")) < calls + 30  # stored points that are checked again


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"targets": {"welth[*]": {"scale": 2}}}, r"Did you mean 'wealth\[\*\]'"),
        ({"targets": {"wealth[*]": [1, 2]}}, "one value"),
        ({"targets": {"wealth[*]": {"se": 1}}}, r"'wealth\[30\]' has no standard error"),
        ({"leave_one_out": "family"}, "true, false or families"),
        ({"breakdown": {"moer": "y"}}, "Did you mean 'more'"),
    ],
)
def test_a_sweep_that_cannot_be_made_is_refused_before_the_run(sweep, axes, message):
    with pytest.raises(estimation.InputError, match=message):
        sweep(profile, {"a": (0, 3)}, PROFILE, sweep=axes, counterfactuals={"more": {"parameters": {"a": 2}}})


def test_breakdown_is_refused_where_no_target_has_an_error(project):
    spec = project.curve("counterfactuals: {more: {parameters: {a: 0.5}}}\nsweep: {breakdown: {more: sum}}")
    spec.write_text(spec.read_text().replace(", se: 0.1", ""))
    with pytest.raises(estimation.InputError, match="by their standard errors"):
        estimation.sweep(spec, **HERE)
