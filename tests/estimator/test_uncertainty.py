"""Inference through the public API, against closed forms and brute force."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm

import estimation
from tests.inference.cases import (  # noqa: F401
    Linear,
    array,
    by_name,
    estimate_fixture,
    frame,
    linear,
    names,
    positive_definite,
    warned,
    with_se,
)

G, V, W, L = Linear.G, Linear.V, Linear.W, Linear.L
SE = np.sqrt(np.diag(V))
AB = {"a": (-5, 5), "b": (-5, 5)}


def estimate_linear(estimate, parameters=Linear.parameters, **spec):
    return estimate(
        linear, parameters, by_name(Linear.targets), **{"covariance": frame(V), "weighting": frame(W), **spec}
    )


def column(result, key):
    return array({name: row[key] for name, row in result.moment_fit.items()})


@pytest.mark.parametrize(("ratio", "factor"), [(None, 1), (4, 1.25)])
def test_every_statistic_matches_the_linear_closed_form(estimate, ratio, factor):
    result = estimate_linear(estimate, simulation_ratio=ratio, inference={"level": 0.9})
    x, covariance, M = L @ (Linear.targets - 2 * Linear.D), factor * L @ V @ L.T, np.eye(5) - G @ L
    se, g = np.sqrt(np.diag(covariance)), G @ x + 2 * Linear.D - Linear.targets
    J = g @ np.linalg.pinv(factor * M @ V @ M.T, rcond=1e-10) @ g
    assert array(result.estimate_covariance) == pytest.approx(covariance)
    assert array(result.standard_errors) == pytest.approx(se)
    assert array(result.correlations) == pytest.approx(covariance / np.outer(se, se))
    assert array(result.confidence_intervals) == pytest.approx(np.transpose(norm.interval(0.9, x, se)))
    assert array(result.worst_case_standard_errors) == pytest.approx(np.abs(L) @ SE * factor**0.5)
    assert result.j_test == pytest.approx({"statistic": J, "dof": 3, "p_value": chi2.sf(J, 3)})
    assert array(result.sensitivity) == pytest.approx(L)
    assert array(result.elasticities) == pytest.approx(L * Linear.targets / x[:, None])
    assert array(result.fixed_sensitivity)[:, 0] == pytest.approx(-L @ Linear.D)
    assert array(result.fixed_elasticities)[:, 0] == pytest.approx(-L @ Linear.D * 2 / x)
    assert column(result, "se") == pytest.approx(np.sqrt(np.diag(G @ covariance @ G.T)))
    assert column(result, "misfit_se") == pytest.approx(np.sqrt(factor * np.diag(M @ V @ M.T)))
    assert column(result, "loss_share") == pytest.approx(g * (W @ g) / (g @ W @ g), abs=1e-6)
    assert result.warnings == []


def test_informativeness_equals_recomputing_the_variance(estimate):
    def variance(W=W, V=V):
        L = np.linalg.solve(G.T @ W @ G, G.T @ W)
        return np.diag(L @ V @ L.T)

    found, best = estimate_linear(estimate).informativeness, variance(np.linalg.inv(V))
    for k, only in enumerate(map(np.diag, np.eye(5))):
        rest, noisier = np.eye(5) - only, V * (1 + 1e-7 * only)
        expected = {
            "noise": (variance(V=noisier) / variance() - 1) / 1e-7,
            "noise_if_optimal": (variance(np.linalg.inv(noisier), noisier) / best - 1) / 1e-7,
            "removal": variance(rest @ W @ rest) / variance() - 1,
            "removal_if_optimal": variance(np.linalg.pinv(rest @ V @ rest)) / best - 1,
            "weight": (variance(W * (1 + 1e-7 * only)) / variance() - 1) / 1e-7,
        }
        for measure, values in expected.items():
            assert array(found[measure])[:, k] == pytest.approx(values, abs=1e-5), measure


def test_removing_an_indispensable_moment_is_null_only_for_its_parameter(estimate):
    result = estimate(lambda p: by_name([p["a"], p["a"], p["b"]]), AB, with_se([1, 1.1, 2], [0.1] * 3))
    for measure in ("removal", "removal_if_optimal"):
        assert array(result.informativeness[measure]) == pytest.approx(
            np.array([[1, 1, 0], [0, 0, np.nan]]), nan_ok=True, abs=1e-9
        )


def curved(p):
    a, b, c = p["a"], p["b"], p.get("c", 1.5)
    return np.array([np.exp(a) * c, a * b, b**2 + c, np.sin(a + b), a / (b + c)])


CURVED = {"a": {"bounds": (0, 2), "start": 0.6}, "b": {"bounds": (0.5, 3), "start": 1.0}, "c": 1.5}
AT_TRUTH = curved({"a": 0.5, "b": 1.2})


def test_sensitivity_predicts_re_estimation(estimate):
    def run(targets=AT_TRUTH, c=1.5):
        return estimate(lambda p: by_name(curved(p)), CURVED | {"c": c}, with_se(targets, SE))

    base = run()
    for k, step in enumerate(1e-3 * np.eye(5)):
        slope = (array(run(AT_TRUTH + step).estimates) - array(run(AT_TRUTH - step).estimates)) / 2e-3
        assert array(base.sensitivity)[:, k] == pytest.approx(slope, rel=1e-3, abs=1e-5)
    slope = (array(run(c=1.501).estimates) - array(run(c=1.499).estimates)) / 2e-3
    assert array(base.fixed_sensitivity)[:, 0] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("weighting", ["relative", "diagonal", "optimal"])
def test_the_order_and_units_of_the_moments_change_nothing(estimate, weighting):
    def invariants(units, order):
        listed = [names(5)[k] for k in order]
        targets = by_name((AT_TRUTH + SE * [1, -1, 0.5, 0, 0.3]) * units)
        result = estimate(
            lambda p: dict(reversed(by_name(curved(p) * units).items())),
            CURVED,
            {name: targets[name] for name in listed},
            covariance=frame(V * np.outer(units, units)).loc[listed[::-1], listed],
            weighting=weighting,
        )
        by_moment = [result.elasticities, *result.informativeness.values()]
        found = [result.estimates, result.standard_errors, result.worst_case_standard_errors, result.j_test]
        found += [{name: row[name] for name in names(5)} for table in by_moment for row in table.values()]
        in_any_units = [re.sub(r"is \S+ against a target of [\d.e+-]+", "is missed", text) for text in result.warnings]
        return np.concatenate([*map(array, found), array(result.fixed_sensitivity).ravel()]), in_any_units

    plain, warnings = invariants(np.ones(5), range(5))
    for units in ([1e-6] * 5, [1e6] * 5, [1e-6, 1, 1e6, 1e6, 1e-6]):
        found, other_warnings = invariants(np.array(units), [3, 0, 4, 2, 1])
        assert found == pytest.approx(plain, rel=1e-5, abs=1e-6)
        assert other_warnings == warnings


def test_units_do_not_hide_identification_under_identity_weights(estimate):
    parameters = {"a": {"bounds": (-5, 5), "start": 1}, "b": {"bounds": (-5, 5), "start": 1}}

    def model(p):
        return by_name([1e-6 * (p["a"] - p["b"]), 1e6 * (p["a"] + p["b"])])

    result = estimate(model, parameters, with_se([0, 2e6], [1e-7, 1e5]), weighting="identity")
    assert array(result.standard_errors) == pytest.approx([0.1 / 2**0.5] * 2)


def test_default_inference_takes_four_rounds_and_eight_evaluations_a_parameter(estimate):
    spec = lambda p: by_name(curved(p)), CURVED, with_se(AT_TRUTH + 0.01, SE)
    on, off = estimate(*spec), estimate(*spec, inference={"enabled": False})
    assert (on.evaluations - off.evaluations, on.rounds - off.rounds) == (8 * 2 + 2, 4)
    assert on.estimates == off.estimates
    assert off.standard_errors is None
    assert estimate(*spec, inference={"fixed_parameters": False}).evaluations == on.evaluations - 2


def test_assumptions_and_gaps_are_stated(estimate):
    assert warned(estimate(linear, Linear.parameters, with_se(Linear.targets, SE)), "assume", "independent")

    bare = estimate(linear, Linear.parameters, by_name(Linear.targets), weighting=frame(W))
    assert (bare.standard_errors, bare.worst_case_standard_errors, bare.j_test) == (None, None, None)
    assert warned(bare, "no standard errors")
    assert array(bare.sensitivity) == pytest.approx(L)

    partly = estimate(linear, Linear.parameters, with_se(Linear.targets, SE) | {"m3": 1.0}, weighting="identity")
    assert partly.standard_errors is None
    assert warned(partly, "'m3'", "no standard errors")

    exact = estimate(linear, Linear.parameters, with_se(Linear.targets[:2], SE[:2]))
    assert exact.j_test is None
    assert warned(exact, "no J test")
    assert exact.moment_fit["m0"]["misfit_se"] == 0
    slopes = G[4] @ np.linalg.inv(G[:2])
    assert exact.moment_fit["m4"]["se"] == pytest.approx(np.linalg.norm(slopes * SE[:2]))


def test_an_untargeted_moment_needs_no_error_and_no_value(estimate):
    targets = with_se(Linear.targets, SE) | {"m3": {"value": 1.0, "weight": 0}, "m4": {"value": 1.0, "weight": 0}}
    result = estimate(lambda p: linear(p) | {"m4": np.nan}, Linear.parameters, targets)
    alone = estimate(linear, Linear.parameters, with_se(Linear.targets[:3], SE[:3]))
    assert result.standard_errors == pytest.approx(alone.standard_errors)
    assert result.j_test == pytest.approx(alone.j_test)
    assert result.moment_fit["m3"]["se"] == pytest.approx(alone.moment_fit["m3"]["se"])
    assert result.moment_fit["m3"]["misfit_se"] is None


def test_unidentified_parameters_are_named_and_the_others_keep_their_errors(estimate):
    def model(p):
        product = p["a"] * p["b"]
        return by_name([product, product**2 + p["d"], p["d"], product + p["d"]]) | {
            "of_a": p["a"],
            "of_ab": 2 * product,
        }

    targets = with_se([2, 5.1, 1, 2.9], [0.1] * 4)
    result = estimate(model, dict.fromkeys(["a", "b", "idle", "d"], (0.5, 3)), targets)
    reduced = estimate(model, {"a": (0.5, 3), "b": 1, "idle": 1, "d": (0.5, 3)}, targets)
    assert result.identification["unidentified"] == ["a", "b", "idle"]
    along = pytest.approx({"a": 1, "b": -result.estimates["b"] / result.estimates["a"]})
    assert sorted(result.identification["flat_directions"], key=len) == [{"idle": 1}, along]
    assert warned(result, "Not identified", "'idle'")
    assert warned(result, "Not identified separately", "'a'", "'b'")
    assert result.standard_errors == {
        "a": None,
        "b": None,
        "idle": None,
        "d": pytest.approx(reduced.standard_errors["d"]),
    }
    assert result.j_test == pytest.approx(reduced.j_test)
    assert result.moment_fit["of_a"]["se"] is None
    assert result.moment_fit["of_ab"]["se"] == pytest.approx(2 * reduced.standard_errors["a"])


def test_a_bound_reached_along_a_flat_direction_identifies_nothing(estimate):
    parameters = {name: {"bounds": (0, 1), "start": start} for name, start in {"a": 1, "b": 0.5, "idle": 0}.items()}
    spec = {"model": lambda p: by_name([p["a"] + p["b"]] * 2), "parameters": parameters}
    drifted = estimate(**spec, targets=with_se([1.4, 1.6], [0.1] * 2), search={"max_evaluations": 1})
    assert drifted.identification["unidentified"] == ["a", "b", "idle"]
    cornered = estimate(**spec, targets=with_se([2.4, 2.6], [0.1] * 2))
    assert cornered.identification["on_bound"] == {"a": "upper", "b": "upper"}


def test_a_variance_at_zero_is_on_its_bound(estimate):
    parameters = {"mean": (0, 2), "sd": (0, 1)}

    def model(p):
        return by_name([p["mean"], p["mean"] ** 2 + p["sd"] ** 2])

    result = estimate(model, parameters, with_se([1, 0.8], [0.1] * 2))
    assert result.standard_errors["sd"] is None
    assert result.standard_errors["mean"] == pytest.approx(0.1 / np.hypot(1, 2 * result.estimates["mean"]))


def test_fewer_moments_than_parameters_identify_nothing(estimate):
    result = estimate(lambda p: {"m0": p["a"] + p["b"]}, AB, with_se([1], [0.1]))
    assert result.standard_errors == {"a": None, "b": None}


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_simulated_slopes_does_not_pass_for_identification(estimate, seed):
    shocks = np.sort(np.random.default_rng(seed).normal(size=5000))

    def model(p):
        index = p["a"] + 2 * p["b"] + p["d"] * np.array([-1, -0.3, 0.2, 1])
        return by_name(np.searchsorted(shocks, index) / len(shocks))

    parameters = {"a": (-1, 1), "b": (-1, 1), "d": (0.1, 2)}
    result = estimate(model, parameters, with_se([0.25, 0.5, 0.7, 0.9], [0.01] * 4), search={"max_evaluations": 300})
    assert result.identification["unidentified"] == ["a", "b"]
    assert result.standard_errors["d"] > 0
    assert warned(result, "simulation_ratio")


@pytest.mark.parametrize("method", ["least_squares", "nelder_mead"])
def test_an_estimate_on_a_bound_is_flagged_and_all_keep_their_errors(estimate, method):
    result = estimate_linear(estimate, Linear.parameters | {"a": (-5, 0.5)}, search={"method": method})
    free = estimate_linear(estimate, Linear.parameters)
    assert result.identification["on_bound"] == {"a": "upper"}
    assert warned(result, "'a'", "upper bound")
    assert result.standard_errors == pytest.approx(free.standard_errors)
    assert result.j_test["dof"] == 4
    assert not array(result.sensitivity)[0].any()


def test_a_small_estimate_near_its_bound_is_not_on_it(estimate):
    result = estimate(lambda p: {"m0": 1e5 * p["a"]}, {"a": (0, 1)}, with_se([1], [0.1]))
    assert result.standard_errors["a"] == pytest.approx(1e-6)


def test_a_binding_constraint_is_taken_as_an_equality(estimate):
    result = estimate_linear(estimate, constraints=["a <= b"])
    tied = estimate(
        lambda p: linear(p | {"b": p["a"]}),
        {"a": (-5, 5), "c": 2},
        by_name(Linear.targets),
        covariance=frame(V),
        weighting=frame(W),
    )
    assert result.identification["on_constraint"] == ["a", "b"]
    assert array(result.standard_errors) == pytest.approx([tied.standard_errors["a"]] * 2)
    assert result.j_test == pytest.approx(tied.j_test, rel=1e-5)


@pytest.mark.parametrize("weighting", ["relative", "optimal"])
@pytest.mark.parametrize("digits", [6, 17])
def test_shares_that_sum_to_one_test_as_if_one_were_dropped(estimate, tmp_path, weighting, digits):
    def model(p):
        odds = np.exp(p["a"] * np.arange(5) + p["b"] * np.arange(5) ** 2)
        return by_name(odds / odds.sum())

    shares = np.array([0.12, 0.25, 0.27, 0.24, 0.12])
    covariance = (np.diag(shares) - np.outer(shares, shares)) / 977
    frame(covariance).to_csv(tmp_path / "v.csv", float_format=f"%.{digits}g")
    box = {"a": (-2, 2), "b": (-1, 1)}
    result = estimate(model, box, by_name(shares), covariance=tmp_path / "v.csv", weighting=weighting)
    g, slopes = column(result, "misfit")[:4], array(result.jacobian["slopes"])[:4]
    N = np.linalg.svd(slopes)[0][:, 2:]
    assert result.j_test["dof"] == 2
    J = g @ N @ np.linalg.solve(N.T @ covariance[:4, :4] @ N, N.T @ g)
    assert result.j_test["statistic"] == pytest.approx(J, rel=1e-4)


def test_exactly_known_targets_take_their_part_in_the_j_test(estimate):
    known = V * np.outer([0, 1, 1, 1, 1], [0, 1, 1, 1, 1])
    result = estimate_linear(estimate, covariance=frame(known))
    M, g = np.eye(5) - G @ L, column(result, "misfit")
    assert result.j_test["dof"] == 3
    assert result.j_test["statistic"] == pytest.approx(g @ np.linalg.pinv(M @ known @ M.T, rcond=1e-10) @ g)
    assert array(result.standard_errors) == pytest.approx(np.sqrt(np.diag(L @ known @ L.T)))


def test_a_model_that_fails_off_the_estimate_does_not_lose_it(estimate):
    def model(p):
        if (p["a"], p["b"], p["c"]) != (1, 2, 2):
            raise ZeroDivisionError
        return linear(p)

    parameters = {"a": {"bounds": (-5, 5), "start": 1}, "b": {"bounds": (-5, 5), "start": 2}, "c": 2}
    result = estimate(model, parameters, with_se(Linear.targets, SE), search={"max_evaluations": 5})
    assert result.estimates == {"a": 1, "b": 2}
    assert result.standard_errors == {"a": None, "b": None}
    assert warned(result, "No slope", "'a', 'b'")
    assert warned(result, "fixed 'c'")
    json.loads((result.directory / "result.json").read_text(), parse_constant=pytest.fail)


def test_a_failing_covariance_function_does_not_lose_the_estimate(estimate):
    result = estimate_linear(estimate, covariance=lambda p: 1 / 0)
    assert array(result.estimates) == pytest.approx(L @ (Linear.targets - 2 * Linear.D))
    assert result.standard_errors is None
    assert warned(result, "ZeroDivisionError")


def test_an_unfinished_search_is_not_taken_for_a_minimum(estimate):
    assert warned(estimate_linear(estimate, search={"max_evaluations": 1}), "more than a standard error away")


def test_an_earlier_stages_errors_carry_over_as_in_joint_estimation(estimate):
    first = estimate(lambda p: {"first": p["c"]}, {"c": (0, 5)}, {"first": {"value": 2.0, "se": 0.3}})
    later = estimate_linear(estimate, AB, after=first.directory)
    B, M = -L @ Linear.D, np.eye(5) - G @ L
    joint = np.block([[L @ V @ L.T + 0.09 * np.outer(B, B), 0.09 * B[:, None]], [0.09 * B, 0.09]])
    assert pd.DataFrame(later.estimate_covariance).loc[[*"abc"], [*"abc"]].to_numpy() == pytest.approx(joint)
    assert array(later.worst_case_standard_errors) == pytest.approx(np.abs(L) @ SE + 0.3 * np.abs(B))
    g, spread = column(later, "misfit"), M @ (V + 0.09 * np.outer(Linear.D, Linear.D)) @ M.T
    assert later.j_test["statistic"] == pytest.approx(g @ np.linalg.pinv(spread, rcond=1e-10) @ g, rel=1e-5)
    assert column(later, "misfit_se") == pytest.approx(np.sqrt(np.diag(spread)))

    last = estimate(
        lambda p: {"m0": p["e"] - p["a"] - p["c"]}, {"e": (-9, 9)}, with_se([0], [0.1]), after=later.directory
    )
    assert last.standard_errors["e"] == pytest.approx(np.sqrt(0.01 + joint[0, 0] + joint[2, 2] + 2 * joint[0, 2]))


def test_a_stage_without_errors_is_said_not_to_be_carried(estimate):
    first = estimate(lambda p: {"first": p["c"]}, {"c": (0, 5)}, {"first": 2.0})
    later = estimate_linear(estimate, AB, after=first.directory)
    assert array(later.standard_errors) == pytest.approx(np.sqrt(np.diag(L @ V @ L.T)))
    assert warned(later, "'c'", "not carried")


def test_a_covariance_whose_rank_is_in_doubt_is_pointed_out(estimate):
    nearly = np.eye(5)
    nearly[0, 1] = nearly[1, 0] = 1 - 1e-7
    assert warned(estimate_linear(estimate, covariance=frame(nearly)), "nearly singular", "'m0', 'm1'")


def test_a_model_that_refuses_a_moved_fixed_parameter_keeps_its_estimate(estimate):
    def model(p):
        if p["c"] != 2:
            raise estimation.InputError("c must be a whole number")
        return linear(p)

    result = estimate(model, Linear.parameters, with_se(Linear.targets, SE))
    assert np.isfinite(array(result.standard_errors)).all()
    assert result.fixed_sensitivity == {"a": {"c": None}, "b": {"c": None}}


def test_informativeness_counts_the_earlier_stages_part_of_the_variance(estimate):
    def variance(W=None, V=V):
        total = 1.5 * V + 0.09 * np.outer(Linear.D, Linear.D)
        W = np.linalg.inv(total) if W is None else W
        L = np.linalg.solve(G.T @ W @ G, G.T @ W)
        return np.diag(L @ total @ L.T)

    first = estimate(lambda p: {"first": p["c"]}, {"c": (0, 5)}, {"first": {"value": 2.0, "se": 0.3}})
    later = estimate_linear(estimate, AB, after=first.directory, simulation_ratio=2)
    assert array(later.standard_errors) ** 2 == pytest.approx(variance(W))
    for k, only in enumerate(map(np.diag, np.eye(5))):
        rest, noisier = np.eye(5) - only, V * (1 + 1e-7 * only)
        expected = {
            "noise": (variance(W, noisier) / variance(W) - 1) / 1e-7,
            "noise_if_optimal": (variance(V=noisier) / variance() - 1) / 1e-7,
            "removal": variance(rest @ W @ rest) / variance(W) - 1,
            "weight": (variance(W * (1 + 1e-7 * only)) / variance(W) - 1) / 1e-7,
        }
        for measure, values in expected.items():
            assert array(later.informativeness[measure])[:, k] == pytest.approx(values, rel=1e-4, abs=1e-6), measure


@pytest.mark.parametrize("constraint", ["a <= b + c / 4", "c * a < 1", "4 * a <= c <= 2"])
def test_a_fixed_parameter_moves_the_estimate_through_a_binding_constraint(estimate, constraint):
    here, there = (estimate_linear(estimate, AB | {"c": c}, constraints=[constraint]) for c in (2, 1.999))
    assert "a" in here.identification["on_constraint"]
    change = (array(here.estimates) - array(there.estimates)) / 0.001
    assert array(here.fixed_sensitivity)[:, 0] == pytest.approx(change, rel=2e-3)


def test_a_limit_that_an_earlier_stage_sets_is_said_to_be_taken_as_known(estimate):
    first = estimate(lambda p: {"first": p["c"]}, {"c": (0, 5)}, {"first": {"value": 2.0, "se": 0.3}})
    binding = estimate_linear(estimate, AB, after=first, constraints=["8 * a < c"], inference={"bootstrap": 10})
    assert warned(binding, "'c'", "limit as known") and binding.bootstrap["standard_errors"]["a"] > 0.01
    assert not warned(estimate_linear(estimate, AB, after=first, constraints=["a < c"]), "limit as known")


def test_the_targets_errors_are_those_of_the_covariance_function_at_the_estimate(estimate):
    result = estimate_linear(estimate, covariance=lambda p: V * p["a"] ** 2)
    assert array(result.target_standard_errors) == pytest.approx(SE * abs(result.estimates["a"]))


@pytest.mark.parametrize("asked", [{"weighting": "optimal"}, {"sweep": {"weighting": ["optimal"]}}])
def test_optimal_weights_from_a_covariance_function_are_refused_and_not_made_diagonal(estimate, asked):
    with pytest.raises(estimation.InputError, match="Choose two_step"):
        estimate(linear, Linear.parameters, with_se(Linear.targets, SE), covariance=lambda p: V, **asked)


@pytest.mark.parametrize(("ratio", "is_rival"), [(None, False), (1, True)])
def test_a_second_minimum_is_a_rival_if_sampling_and_simulation_error_could_explain_the_gap(estimate, ratio, is_rival):
    """The minimum near -1 has a loss L of about 22.7, whose error is 2√L. That is 2.4 errors, or 1.7 if S is 1."""
    targets = with_se([1, 1], [0.01, 0.42])
    result = estimate(
        lambda p: by_name([p["a"] ** 2, p["a"]]), {"a": (-2, 2)}, targets, search="auto", simulation_ratio=ratio
    )
    assert len(result.minima) == 2 and warned(result, "second minimum") == is_rival


def test_losses_that_explode_in_most_of_the_box_do_not_make_a_far_worse_minimum_a_rival(estimate):
    def model(p):
        return by_name([np.expm1(p["a"] ** 2 - 1), p["a"]])

    result = estimate(model, {"a": (-9, 9)}, with_se([0, 1], [0.001, 0.1]), search="auto")
    assert [minimum["loss"] for minimum in result.minima] == pytest.approx([0, 400], abs=0.1)
    assert not warned(result, "second minimum")


@pytest.mark.parametrize("is_simulated", [False, True])
def test_the_sensitivity_to_a_fixed_parameter_is_said_to_be_rough_if_people_are_counted(estimate, is_simulated):
    tastes = np.random.default_rng(0).standard_normal(2000)

    def model(p):
        return by_name([(tastes < p["a"] + p["c"]).mean() if is_simulated else norm.cdf(p["a"] + p["c"])])

    result = estimate(model, {"a": (-3, 3), "c": 1.0}, with_se([0.6], [0.01]))
    assert result.fixed_sensitivity["a"]["c"] == pytest.approx(-1, rel=0.3 if is_simulated else 1e-6)
    assert warned(result, "fixed 'c' rests on one move") == is_simulated
