"""Moments of observations, against linear instrumental variables in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import estimation
from estimation import InputError, Rows, RunError
from estimation.model.rows import reduced
from tests.helpers import HERE
from tests.inference.cases import array, estimate_fixture, warned  # noqa: F401

N, RNG = 300, np.random.default_rng(5)
Z = np.column_stack([np.ones(N), RNG.normal(size=(N, 3))])
NOISE = RNG.normal(size=N) * (1 + np.abs(Z[:, 1]))
X = np.column_stack([np.ones(N), Z[:, 1:] @ [1, 0.5, 0.5] + 0.5 * NOISE])
Y, GROUP = X @ [1, 2] + NOISE, RNG.integers(0, 25, N)
B, ZEROS, G = {"b": {"size": 2, "bounds": [-9, 9]}}, {"z": [0, 0, 0, 0]}, Z.T @ X / N


def rows(b):
    return Z * (Y - X @ b)[:, None]


def iv(p, clustered=False, lags=None):
    return Rows({"z": rows(p["b"])}, cluster=GROUP if clustered else None, lags=lags)


def covariance(b, clustered=False, lags=None):
    """By a double sum over the pairs of observations."""
    h, apart = rows(b) - rows(b).mean(axis=0), np.abs(np.arange(N)[:, None] - np.arange(N))
    kernel = GROUP[:, None] == GROUP if clustered else np.maximum(1 - apart / ((lags or 0) + 1), 0)
    return h.T @ kernel @ h / N**2


def loadings(W):
    return np.linalg.solve(G.T @ W @ G, G.T @ W)


def check(result, b, W, V):
    assert array(result.estimates) == pytest.approx(b, abs=2e-6)
    se = np.sqrt(np.diag(loadings(W) @ V @ loadings(W).T))
    assert array(result.uncorrected_standard_errors) == pytest.approx(se, rel=1e-5)
    assert array(result.target_standard_errors) == pytest.approx(np.sqrt(np.diag(V)), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"clustered": True}, {"lags": 4}], ids=str)
@pytest.mark.parametrize("weighting", ["identity", None, "two_step", "iterated"])
def test_each_number_of_steps_gives_its_closed_form(estimate, weighting, options):
    result, W = estimate(iv, B, ZEROS, weighting=weighting, options=options), np.eye(4)
    for _ in range({"identity": 0, "iterated": 60}.get(weighting, 1)):
        W = np.linalg.inv(covariance(loadings(W) @ Z.T @ Y / N, **options))
    b = loadings(W) @ Z.T @ Y / N
    check(result, b, W, covariance(b, **options))
    assert result.weighting == (weighting or "two_step") and result.j_test["dof"] == 2
    if weighting != "identity":
        assert result.j_test["statistic"] == pytest.approx(rows(b).mean(axis=0) @ W @ rows(b).mean(axis=0), rel=1e-4)
    assert not warned(result, "target")


def test_targets_that_are_not_zero_get_two_steps_by_default_too_and_so_do_a_sweeps_cells(project):
    def model(p):
        return Rows({"z": rows(p["b"]) + 1})

    spec = {"search": "least_squares", **HERE}
    swept = estimation.sweep(model, B, {"z": [1, 1, 1, 1]}, leave_one_out=True, **spec)
    without = estimation.estimate(iv, B, {"z": {"value": [0, 0, 0, 0], "weight": [1, 1, 1, 0]}}, **spec)
    assert swept.weighting == "two_step" and swept.cells["without z[3]"]["estimates"] == pytest.approx(
        without.estimates
    )


def continuously_updated():
    def loss(b):
        return rows(b).mean(axis=0) @ np.linalg.solve(covariance(b), rows(b).mean(axis=0))

    return optimize.minimize(loss, [1, 2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})


def plain(p):
    return {"z": rows(p["b"]).mean(axis=0)}


@pytest.mark.parametrize(
    ("model", "spec"),
    [
        (iv, {"weighting": "cue", "search": "auto"}),
        (iv, {"weighting": "cue", "search": "nelder_mead"}),
        (plain, {"weighting": "cue", "covariance": lambda p: covariance(p["b"])}),
        (iv, {"weighting": lambda p: np.linalg.inv(covariance(p["b"]))}),
    ],
    ids=["rows", "nelder_mead", "covariance function", "weighting function"],
)
def test_weights_that_follow_the_parameters_are_updated_at_every_point(estimate, model, spec):
    result, best = estimate(model, B, ZEROS, **spec), continuously_updated()
    check(result, best.x, np.linalg.inv(covariance(best.x)), covariance(best.x))
    assert result.loss == pytest.approx(best.fun, rel=1e-9) and not warned(result, "stopped short")
    assert result.j_test["statistic"] == pytest.approx(best.fun, rel=1e-9 if spec["weighting"] == "cue" else 0.01)


@pytest.mark.slow
def test_cue_works_with_a_constraint_a_bootstrap_and_reuse(estimate):
    spec = {"weighting": "cue", "constraints": "z[1] == 0", "inference": {"bootstrap": 10}}
    result = estimate(iv, B, ZEROS, **spec)
    assert abs(result.moments["z[1]"]) < 1e-10 and result.bootstrap["draws"] == 10
    assert estimate(iv, B, ZEROS, reuse=result, **spec).estimates == pytest.approx(result.estimates, abs=1e-6)


def test_the_journal_does_not_grow_with_the_observations_and_a_resume_replays_it(project):
    def model(p, count):
        return Rows({"m": np.linspace(0, 1, count) - p["a"], "v": np.linspace(0, 1, count) ** 2 - p["a"] * 2 / 3})

    def run(count):
        spec = {"options": {"count": count}, "search": "least_squares", "weighting": "cue", "out": str(count), **HERE}
        result = estimation.estimate(model, {"a": (0, 1)}, {"m": 0, "v": 0}, **spec)
        return result, project.lines(f"{count}/journal.jsonl")

    result, journal = run(200_000)
    assert max(map(len, journal)) < 400
    again, replayed = run(200_000)
    assert (again.estimates, again.standard_errors, replayed) == (result.estimates, result.standard_errors, journal)


def test_rows_may_be_arrays_lists_series_or_a_frame_and_their_order_does_not_matter():
    h, order = rows(np.array([1, 2]))[:, :2], RNG.permutation(N)
    _, means, V, dof = reduced(Rows(h, cluster=GROUP))
    assert dof == len(set(GROUP)) - 1
    assert reduced(Rows(h))[0] == ("moment[0]", "moment[1]")
    for values in (
        {"a": h[order, 0].tolist(), "b": pd.Series(h[order, 1])},
        pd.DataFrame(h[order], columns=["a", "b"]),
    ):
        found = reduced(Rows(values, cluster=[f"town {g}" for g in GROUP[order]]))
        assert found[0] == ("a", "b") and found[1] == pytest.approx(means) and found[2] == pytest.approx(V)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (Rows({"z": Y, "w": Y[1:]}), "unequal length: 'z' has 300 and 'w' has 299"),
        (Rows({"z": pd.Series(Y), "w": pd.Series(Y).sort_values()}), "same index in another order"),
        (Rows({"z": 1.0}), "a number for each observation"),
        (Rows({"z": Z.T}), "observations down the rows"),
        (Rows({"z": ["a", "b"]}), "not an array of real numbers"),
        (Rows({"z": Y}, cluster=GROUP[1:]), "one label each"),
        (Rows({"z": Y}, cluster=np.ones(N)), "one cluster"),
        (Rows({"z": Y}, cluster=np.where(GROUP > 0, GROUP, np.nan)), "labels of `cluster` are missing"),
        (Rows({"z": Y}, lags=N), "whole number from 0 to 299"),
        (Rows({"z": Y}, cluster=GROUP, lags=2), "and not both"),
    ],
)
def test_rows_that_cannot_be_used_are_refused_with_the_cure(estimate, given, message):
    with pytest.raises(InputError, match=message):
        estimate(lambda p: given, {"a": (0, 1)}, {"z": 0})


def test_a_spec_that_needs_rows_is_refused_if_none_come(estimate):
    with pytest.raises(InputError, match="cue weighting needs a model that returns Rows"):
        estimate(plain, B, ZEROS, weighting="cue")
    with pytest.raises(InputError, match=r"Target 'z\[0\]' is 0"):
        estimate(plain, B, ZEROS)


def test_cue_on_a_redundant_moment_names_the_cure(estimate):
    with pytest.raises(RunError, match="follow from the others, give them weight 0"):
        estimate(
            lambda p: Rows({"z": Y - p["a"], "w": 2 * (Y - p["a"])}), {"a": (0, 1)}, {"z": 0, "w": 0}, weighting="cue"
        )


def test_an_equilibrium_condition_carries_the_noise_of_its_rows_as_an_exact_target_does(estimate):
    held = estimate(iv, B, {"z": {"value": [0, 0, 0, 0], "exact": [True, False, False, False]}}, weighting="identity")
    cleared = estimate(iv, B, {f"z[{i}]": 0 for i in (1, 2, 3)}, equilibrium={"b[0]": "z[0]"}, weighting="identity")
    assert array(cleared.estimate_covariance) == pytest.approx(array(held.estimate_covariance), rel=1e-5)
    assert cleared.j_test == pytest.approx(held.j_test, rel=1e-5)


def test_cue_is_never_weighted_by_the_rounding_in_shares_that_sum_to_one(estimate):
    def model(p):
        return Rows({"s": np.eye(3)[GROUP % 3] - [p["q"], 0.3, 0.7 - p["q"]]})

    with pytest.raises(RunError, match="give them weight 0"):
        estimate(model, {"q": (0, 0.7)}, {"s": [0, 0, 0]}, weighting="cue")
