"""The errors under bounds, a false model, an estimated covariance, a simulation and shared data. All is synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import estimation
from estimation import InputError, Rows
from tests.inference.cases import array, by_name, estimate_fixture, frame, names, warned, with_se  # noqa: F401

AGE = np.arange(1.0, 7.0)
X = np.column_stack([np.ones(6), AGE])
Z95 = stats.norm.ppf(0.975)


def line(p, late=0.0):
    return by_name(X @ [p["level"], p["growth"]]) | {"old": late * p["growth"]}


def test_an_estimate_on_a_bound_keeps_the_errors_of_unconstrained_least_squares(estimate):
    parameters, policy = {"level": (0, 1), "growth": (0, 0.1)}, {"later": {"options": {"late": 10.0}}}
    result = estimate(line, parameters, with_se(0.2 - 0.001 * AGE, [0.01] * 6), counterfactuals=policy)
    se = 0.01 * np.sqrt(np.diag(np.linalg.inv(X.T @ X)))
    assert result.identification["on_bound"] == {"growth": "lower"}
    assert array(result.standard_errors) == pytest.approx(se, rel=1e-6)
    assert result.confidence_intervals["growth"] == pytest.approx([0, Z95 * se[1]], rel=1e-6)
    assert result.counterfactuals["later"]["old"]["change_se"] == pytest.approx(10 * se[1], rel=1e-6)
    assert not array(result.sensitivity)[1].any()  # a small change in a target leaves it there
    assert "cut at the bounds" in result.interval_note


@pytest.mark.parametrize(("gap", "se"), [(0.1, 0.1), (1.0, 0.1 / 2**0.5)])
def test_a_constraint_counts_as_an_equality_only_if_it_binds_firmly(estimate, gap, se):
    box, targets = {"a": (-5, 5), "b": (-5, 5)}, with_se([1 + gap, 1], [0.1, 0.1])
    result = estimate(lambda p: by_name([p["a"], p["b"]]), box, targets, constraints="a <= b")
    assert array(result.standard_errors) == pytest.approx([se, se], rel=1e-6)


def test_a_log_scale_parameter_has_a_positive_interval(estimate):
    parameters = {"rate": {"bounds": [1e-4, 10], "scale": "log"}}
    result = estimate(lambda p: {"m0": p["rate"]}, parameters, with_se([0.05], [0.1]))
    assert result.confidence_intervals["rate"] == pytest.approx([1e-4, 0.05 + Z95 * 0.1])


def test_the_curvature_under_a_misfit_pins_down_what_the_slopes_do_not(estimate):
    result = estimate(lambda p: by_name([0.1 * p["x"], p["x"] ** 2]), {"x": (-3, 3)}, with_se([0, -5], [1, 1]))
    assert result.standard_errors["x"] == pytest.approx(0.1 / 10.01, rel=1e-3)
    assert result.uncorrected_standard_errors["x"] == pytest.approx(10, rel=1e-3)
    assert result.confidence_intervals["x"] == pytest.approx([-0.0196, 0.0196], abs=1e-4)
    assert warned(result, "J test rejects")
    assert "Hall-Inoue" in result.interval_note


def bent(p):
    a, b, c = p["a"], p["b"], p["c"]
    return by_name([a * b, np.exp(a * c) + b, b**2 / c, a + c * b**3, np.sin(a) * c])


@pytest.mark.parametrize(
    ("se", "spec"),
    [(0.01, {}), (0.01, {"weighting": "relative"}), (None, {}), (0.01, {"constraints": "m4 <= 0.5"}), (0.2, {})],
)
def test_sensitivities_are_what_estimating_again_gives(estimate, se, spec):
    targets = np.array([0.9, 2.5, 1.2, 1.5, 0.8])

    def run(values, c=1.1, **more):
        given = by_name(values) if se is None else with_se(values, [se] * 5)
        return estimate(bent, {"a": (0.1, 2), "b": (0.1, 2), "c": c}, given, **spec, **more)

    result, step, way = run(targets), 1e-3, np.array([1.0, -2.0, 0.5, 1.0, -1.0])
    up, down = (array(run(targets + h * way, inference="off").estimates) for h in (step, -step))
    assert array(result.sensitivity) @ way == pytest.approx((up - down) / (2 * step), rel=0.01, abs=1e-3)
    if se == 0.01:
        up, down = (array(run(targets, 1.1 + h, inference="off").estimates) for h in (step, -step))
        assert array(result.fixed_sensitivity)[:, 0] == pytest.approx((up - down) / (2 * step), rel=0.01, abs=1e-3)


def test_an_estimated_covariance_gives_hotellings_exact_answer(estimate):
    """The figures are statsmodels': OLS of a column on a constant and the differences from it, and `test_mvmean`."""
    rows, box = np.random.default_rng(0).standard_normal((30, 8)) + 1, {"mean": (-5, 5)}
    targets, covariance = estimation.moments_from_data(pd.DataFrame(rows, columns=names(8)), lambda data: data)

    def model(p):
        return by_name([p["mean"]] * 8)

    brought = estimate(model, box, targets, covariance=covariance, weighting="optimal")
    stated = estimate(model, box, targets, covariance=covariance.to_numpy(), covariance_dof=29, weighting="optimal")
    of_rows = estimate(lambda p: Rows({"z": rows - p["mean"]}), box, {"z": np.zeros(8)})
    for result in (brought, stated, of_rows):
        assert result.estimates["mean"] == pytest.approx(1.000188, abs=1e-6)
        assert result.standard_errors["mean"] == pytest.approx(0.0821877, abs=1e-7)
        assert result.j_test["p_value"] == pytest.approx(0.496849, abs=1e-6)
        assert np.ptp(result.confidence_intervals["mean"]) == pytest.approx(2 * stats.t.ppf(0.975, 22) * 0.0821877)
        assert result.test("mean == 0.8")["p_value"] == pytest.approx(
            2 * stats.t.sf(0.200188 / 0.0821877, 22), rel=1e-4
        )
        assert warned(result, "weighting: diagonal")
    assert "covariance_dof: 29" in (brought.directory / "spec.yaml").read_text()
    with pytest.raises(InputError, match="rank 8"):
        estimate(model, box, targets, covariance=covariance, covariance_dof=5)


def test_many_moments_get_more_draws_and_optimal_weights_on_them_a_warning(estimate):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 44)), columns=names(44))
    found = estimation.moments_from_data(data[:200], lambda d: by_name(d.to_numpy().mean(axis=0)))
    assert "1,100 draws" in found.method
    assert found.covariance_dof == 199
    arguments = lambda p: by_name([p["mean"]] * 44), {"mean": (-1, 1)}, data.mean()
    V = data.cov() / len(data)
    assert warned(estimate(*arguments, covariance=V, weighting="optimal"), "covariance_dof")
    assert not warned(estimate(*arguments, covariance=V, weighting="optimal", covariance_dof=np.inf), "can bias")
    assert not warned(estimate(*arguments, covariance=V), "can bias")


def simulated(p, seed, people=400, bonus=0.0):
    """Three means of `people` each, and a gain with draws of its own."""
    means = np.random.default_rng(seed).standard_normal(4) / people**0.5
    return by_name(p["mu"] + means[:3]) | {
        "gain": bonus * (p["mu"] + 3 * means[3]),
        "again": p["mu"] + means[:3].mean(),
    }


def simulation(estimate, **spec):
    spec = {"inference": {"seeds": 400}, "counterfactuals": {"bonus": {"options": {"bonus": 1.0}}}} | spec
    return estimate(simulated, {"mu": (-1, 1)}, with_se([0.1, 0.12, 0.08], [0.05] * 3), **spec)


def test_the_seeds_measure_the_noise_of_estimates_moments_and_counterfactuals(estimate):
    result, data = simulation(estimate), 0.05**2 / 3
    assert result.simulation_ratio == pytest.approx(1, rel=0.15)
    assert result.standard_errors["mu"] == pytest.approx((2 * data) ** 0.5, rel=0.06)
    assert result.uncorrected_standard_errors["mu"] == pytest.approx(data**0.5)
    assert result.moment_fit["again"]["se"] == pytest.approx(data**0.5)  # its noise is the estimate's, and cancels
    assert result.counterfactuals["bonus"]["gain"]["change_se"] == pytest.approx((2 * data + 0.15**2) ** 0.5, rel=0.1)
    averaged = simulation(estimate, evaluation={"replications": 4}, counterfactuals={})
    assert averaged.simulation_ratio == pytest.approx(4, rel=0.15)


def test_a_stated_ratio_is_kept_unless_the_seeds_show_more_noise(estimate):
    right, hopeful, gloomy = (
        simulation(estimate, simulation_ratio=S, inference={}, counterfactuals={}) for S in (1, 50, 0.1)
    )
    assert right.standard_errors["mu"] == pytest.approx(0.05 * (2 / 3) ** 0.5)
    assert not warned(right, "simulation_ratio")
    assert hopeful.simulation_ratio < 3
    assert warned(hopeful, "simulation_ratio is 50", "measured")
    assert hopeful.degrees_of_freedom["mu"] > 8
    assert gloomy.simulation_ratio == 0.1
    assert warned(gloomy, "too large")
    assert simulation(estimate, inference={"seeds": 0}, counterfactuals={}).simulation_ratio is None


def test_seeds_at_which_the_model_fails_are_left_out_with_a_warning(estimate):
    def model(p, seed):
        if seed % 2:
            raise estimation.Infeasible("no equilibrium for these draws")
        return simulated(p, seed)

    result = estimate(model, {"mu": (-1, 1)}, with_se([0.1, 0.12, 0.08], [0.05] * 3), inference={"seeds": 20})
    assert warned(result, "fails for", "of 20 other seeds")
    assert result.standard_errors["mu"] > result.uncorrected_standard_errors["mu"]


@pytest.mark.parametrize("is_identified", [False, True])
def test_a_direction_that_only_the_draws_identify_is_flagged(estimate, is_identified):
    def model(p, seed):
        y = np.array([p["a"], p["b"]]) @ np.random.default_rng(seed).standard_normal((2, 2000))
        return by_name([np.mean(y**2), np.mean(np.cos(y)), np.mean(np.cos(2 * y)) + is_identified * (p["a"] - 0.8)])

    targets = with_se([1, np.exp(-0.5), np.exp(-2)], [0.045, 0.014, 0.022])
    result = estimate(model, {"a": (0.1, 1.5), "b": (0.1, 1.5)}, targets)
    assert warned(result, "own draws") != is_identified
    assert is_identified or np.ptp(result.confidence_intervals["a"]) > 0.7


def test_stages_on_the_same_data_give_the_errors_of_one_estimation(estimate, tmp_path):
    joint = pd.DataFrame([[1, -0.8], [-0.8, 1]], ["wage", "pay"], ["wage", "pay"]) / 1000
    both = estimate(
        lambda p: {"wage": p["w"] ** 2, "pay": p["w"] + p["h"]},
        {"w": (0, 3), "h": (0, 5)},
        {"wage": 1.0, "pay": 3.0},
        covariance=joint,
    )
    first = estimate(lambda p: {"wage": p["w"] ** 2}, {"w": (0, 3)}, {"wage": 1.0}, covariance=joint)
    (tmp_path / "model.py").write_text("def moments(p): return {'pay': p['w'] + p['h']}")
    second = [str(tmp_path / "model.py"), {"h": (0, 5)}, {"pay": 3.0}]
    result = estimate(*second, covariance=joint, after=first, inference={"bootstrap": 100})
    for a, b in (("h", "h"), ("h", "w")):
        assert result.estimate_covariance[a][b] == pytest.approx(both.estimate_covariance[a][b], rel=1e-6)
    assert result.bootstrap["standard_errors"]["h"] == pytest.approx(both.standard_errors["h"], rel=0.15)
    assert not warned(result, "independent of")
    again = estimation.run(
        result.directory / "spec.yaml", out=tmp_path / "again", workers=0, tracking="off", inference="on"
    )
    assert again.standard_errors == pytest.approx(result.standard_errors)
    apart = estimate(*second, covariance=joint.loc[["pay"], ["pay"]], after=first)
    assert apart.standard_errors["h"] == pytest.approx((1.25 / 1000) ** 0.5, rel=1e-6)
    assert warned(apart, "independent of")


@pytest.mark.parametrize("seed", range(3))
def test_the_worst_case_holds_for_any_correlations(estimate, seed):
    rng = np.random.default_rng(seed)
    G, se, targets = rng.normal(size=(6, 2)), rng.uniform(0.5, 2, 6), rng.normal(size=6)
    result = estimate(lambda p: by_name(G @ [p["a"], p["b"]]), {"a": (-20, 20), "b": (-20, 20)}, with_se(targets, se))
    left = np.eye(6) - (G / se[:, None]) @ np.linalg.pinv(G / se[:, None])
    largest = result.loss / result.worst_case_j_test["statistic"]
    signs = rng.choice([-1.0, 1.0], (200, 6))
    assert np.sum(signs @ left * signs, axis=1).max() - 1e-6 <= largest <= 6 + 1e-6
    pairs = [[i, j] for i in range(6) for j in range(i)]
    least = np.min([np.abs(np.linalg.inv(G[pair])) @ se[pair] for pair in pairs], axis=0)
    assert [each["se"] for each in result.efficient_selection.values()] == pytest.approx(least, rel=1e-6)


def test_a_well_behaved_problem_keeps_its_numbers_and_pays_little(estimate):
    rng, n = np.random.default_rng(1), 6
    A, free = rng.normal(size=(12, n)) / 3, [f"p{i}" for i in range(n)]

    def model(p, seed):
        return by_name(np.exp(A @ [p[name] for name in free]) + 0.003 * np.random.default_rng(seed).standard_normal(12))

    arguments = model, dict.fromkeys(free, (-1, 1)), by_name(1 + 0.01 * rng.standard_normal(12))
    spec = {"covariance": frame(1e-4 * np.eye(12)), "simulation_ratio": 11}
    result, bare = estimate(*arguments, **spec), estimate(*arguments, **spec, inference="off")
    assert result.standard_errors == result.uncorrected_standard_errors
    assert (result.warnings, result.confidence_sets) == ([], None)
    assert set(result.interval_methods.values()) == {"wald"}
    assert result.evaluations - bare.evaluations <= 6 * n + 3 * n + 10
    assert result.rounds - bare.rounds <= 2 + 2


def test_the_bootstrap_carries_counterfactuals_and_their_prices(estimate):
    def model(p, tax=0.0):
        return {"m0": p["a"], "excess": p["price"] - p["a"] * (1 + tax), "revenue": tax * p["price"] ** 2}

    spec = {"equilibrium": {"price": "excess"}, "counterfactuals": {"taxed": {"options": {"tax": 0.5}}}}
    result = estimate(model, {"a": (0, 3), "price": (0, 9)}, with_se([1], [0.1]), inference={"bootstrap": 12}, **spec)
    a = np.array(result.bootstrap["estimates"]["a"])
    revenue, price = 0.5 * (1.5 * a) ** 2, result.bootstrap["counterfactual_parameters"]["taxed"]["price"]
    found = result.bootstrap["counterfactuals"]["taxed"]["revenue"]
    assert found["change_interval"] == pytest.approx(np.quantile(revenue, [0.025, 0.975]), rel=1e-5)
    assert [price["se"], price["change_se"]] == pytest.approx(a.std(ddof=1) * np.array([1.5, 0.5]), rel=1e-5)
    assert "Bootstrap s.e." in (result.directory / "report.html").read_text()


def test_a_simulated_market_passes_its_noise_to_the_price(estimate):
    def model(p, seed, tax=0.0):
        noise = 0.2 * np.random.default_rng(seed).standard_normal()
        return {"m0": p["a"], "excess": p["price"] - (p["a"] + noise) * (1 + tax)}

    spec = {"equilibrium": {"price": "excess"}, "counterfactuals": {"taxed": {"options": {"tax": 0.5}}}}
    result = estimate(model, {"a": (0, 3), "price": (0, 9)}, with_se([1], [0.1]), inference={"seeds": 300}, **spec)
    se, after = result.standard_errors["price"], result.counterfactual_parameters["taxed"]["price"]
    assert se == pytest.approx(np.hypot(0.1, 0.2), rel=0.1)
    assert [after["se"], after["change_se"]] == pytest.approx([1.5 * se, 0.5 * se], rel=1e-5)


def test_noise_in_one_target_neither_blunts_j_nor_spreads_to_the_other_draws(estimate):
    def model(p, seed):
        noise = np.random.default_rng(seed).standard_normal()
        return by_name([p["a"] + noise, p["a"], p["b"], p["b"]])

    box, se = {"a": (-5, 5), "b": (-5, 5)}, [0.01, 0.01, 0.1, 0.1]
    result = estimate(model, box, with_se([1, 1, 0, 1], se), inference={"bootstrap": 30, "sets": False})
    assert 50 <= result.j_test["statistic"] < 60
    assert result.bootstrap["standard_errors"]["b"] == pytest.approx(0.1 / 2**0.5, rel=0.35)


def test_estimated_variances_alone_leave_j_its_power(estimate):
    targets = with_se(np.linspace(-4, 4, 31), np.ones(31))
    result = estimate(lambda p: by_name([p["a"]] * 31), {"a": (-5, 5)}, targets, covariance_dof=39)
    assert result.j_test["p_value"] == pytest.approx(stats.f.sf(result.loss / 30, 30, 39))


def test_what_rests_on_a_bound_parameter_without_an_error_has_none_and_not_zero(estimate):
    def model(p, t=1.0):
        return by_name([p["a"] + p["s"] ** 2, p["s"] ** 2]) | {"w": 1 + t * p["s"] ** 2}

    spec = {"counterfactuals": {"more": {"options": {"t": 2.0}}}}
    result = estimate(model, {"a": (-3, 3), "s": (0, 3)}, with_se([1, -0.02], [0.01, 0.1]), **spec)
    assert result.moment_fit["w"]["se"] is None
    assert result.counterfactuals["more"]["w"]["change_se"] is None
    assert result.confidence_intervals["s"] == pytest.approx(
        [0, ((0.02**2 + (Z95 * 0.1) ** 2) ** 0.5 - 0.02) ** 0.5], abs=2e-3
    )


def test_an_earlier_estimate_on_its_bound_is_still_correlated_with_the_later_targets(estimate, tmp_path):
    (tmp_path / "one.py").write_text("def moments(p): return {'u': p['g']}")
    (tmp_path / "two.py").write_text("def moments(p): return {'m': p['a'] + p['g']}")
    (tmp_path / "first.yaml").write_text("model: one.py\nparameters: {g: [1.01, 5]}\ntargets: {u: {value: 1, se: 0.1}}")
    joint = pd.DataFrame([[0.01, -0.008], [-0.008, 0.01]], ["u", "m"], ["u", "m"])
    second = [str(tmp_path / "two.py"), {"a": (-5, 5)}, {"m": 3.0}]
    result = estimate(*second, covariance=joint, after=tmp_path / "first.yaml")
    assert result.standard_errors["a"] == pytest.approx(0.036**0.5)
    assert warned(estimate(*second, covariance=joint, after=result.directory / "after"), "name that stage's spec")
