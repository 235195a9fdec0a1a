"""Part A: the demand estimator, against an independent implementation and against brute force."""

import numpy as np
import pytest

from amenities import gmm_moments, monte_carlo
from amenities.estimator import FIRST_STAGES, first_stage, fit_logit, second_stage, simulate
from amenities.households import P_TENURE, high_tenure
from amenities.simulation import BETA, TABLE_3, Economy, J, T, draw_panel, true_log_probabilities
from estimation import InputError


def check_economy(fe):
    """The endogenous design, with sines in place of random numbers."""
    t, j = np.arange(1, T + 1)[:, None], np.arange(1, J + 1)
    u, v = 0.05 * np.sin(j * t + 1), 0.05 * np.cos(2 * j * t)
    amenities = [1.5 + 0.5 * np.sin((3 + s) * j * t + s) for s in (1, 2)]
    log_z = np.stack([0.5 + 0.1 * np.sin(3 * j * t + 2), *amenities], axis=2)
    D = np.exp(1 + 0.5 * np.sin(j[:, None] * (2 * j + 1)))
    effects = 0.1 * np.sin(j) * (j < J) + 0.1 * np.cos(t) * (fe == "two_way")
    log_x = np.log(0.75 * np.exp(log_z) + 0.25 * v[:, :, None])
    return Economy(log_x, log_z, u + v + effects, D.T @ D * (1 - np.eye(J)))


def expected_counts(P, households):
    up, present, counts = high_tenure(J + 1), np.full((J + 1, 2), households / 50), []
    for P_t in P:
        counts.append(present[:, :, None] * P_t)
        present = np.column_stack([(counts[-1] * chance).sum(axis=(0, 1)) for chance in (1 - up, up)])
    return np.array(counts)


def test_choice_probabilities_in_the_check_economy():
    economy = check_economy("two_way")
    assert economy.dist[0, 1] == pytest.approx(201.179252, abs=1e-6)
    P = np.exp(true_log_probabilities(economy, TABLE_3))
    assert P[0, 1, 0, :3] == pytest.approx([0.029133, 0.073193, 0.040830], abs=1e-6)
    assert P.sum(axis=3) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("fe", "ccp", "expected"),
    [
        ("two_way", "true", [-0.046904, 0.080920, 0.093007, -0.002500, -0.00250000, -0.500000, 0.100000]),
        ("two_way", "frequency", [-0.046904, 0.080920, 0.093007, -0.002500, -0.00250000, -0.500000, 0.100000]),
        ("two_way", "logit", [-0.046862, 0.080914, 0.093006, -0.039188, -0.00250027, -0.536739, 0.000024]),
        ("location", "true", [-0.030236, 0.083325, 0.095283, 0.000917, -0.00249889, -0.500000, 0.100000]),
        ("location", "logit", [-0.030200, 0.083317, 0.095281, -0.035777, -0.00249914, -0.536880, 0.000022]),
    ],
)
def test_estimates_in_the_check_economy(fe, ccp, expected):
    economy = check_economy(fe)
    log_P = true_log_probabilities(economy, TABLE_3)
    counts = expected_counts(np.exp(log_P), 50_000)
    theta = np.linalg.solve(*second_stage(economy, first_stage(ccp, log_P, counts), fe))
    assert theta == pytest.approx(expected, abs=1e-6)
    assert theta[4] == pytest.approx(expected[4], abs=1e-8)


@pytest.mark.parametrize("fe", ["two_way", "location"])
def test_averaging_over_renewal_moves_equals_the_regression_on_every_row(fe):
    economy, true_log_P, counts = simulate(TABLE_3, 1, fe, "endogenous", 50_000)
    log_P = first_stage("frequency", true_log_P, counts)
    t, j, o, tau, r = (x.ravel() for x in np.mgrid[: T - 1, 1 : J + 1, : J + 1, :2, 1 : J + 1])
    t, j, o, tau, r = (x[r != j] for x in (t, j, o, tau, r))
    assert len(t) == 248_400

    def up(d):
        return np.where(d == o, np.where(tau == 1, 1, P_TENURE), 0)

    def L(d):
        return (1 - up(d)) * log_P[t + 1, d, 0, r] + up(d) * log_P[t + 1, d, 1, r]

    y = log_P[t, o, tau, j] - log_P[t, o, tau, 0] + BETA * (L(j) - L(0))
    moved = (o != 0) & (o != j)
    distance = moved * economy.dist[o - 1, j - 1] + BETA * economy.dist[j - 1, r - 1]
    common = [moved + BETA, distance, np.where(o == 0, 1, -1) - BETA, up(j) - up(0)]
    X, Z = (np.column_stack([prices[t, j - 1], *common]) for prices in (economy.log_x, economy.log_z))
    dummies = j[:, None] == np.arange(1, J)
    if fe == "two_way":
        dummies = np.hstack([dummies, t[:, None] == np.arange(T - 1)])
    H = dummies.astype(float)
    Z -= H @ np.linalg.solve(H.T @ H, H.T @ Z)
    A, b = second_stage(economy, log_P, fe)
    np.testing.assert_allclose(A, Z.T @ X / len(y), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(b, Z.T @ y / len(y), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("fe", ["two_way", "location"])
def test_true_probabilities_and_no_unobservables_recover_any_parameters_exactly(fe):
    theta = dict(zip(TABLE_3, [-0.3, 0.2, -0.1, -0.4, -0.001, -1.0, 0.5], strict=True))
    estimates = monte_carlo(theta, seed=3, fe=fe, xi="zero")
    assert {name: estimates[f"true_{name}"] for name in theta} == pytest.approx(theta, abs=1e-9)


def test_the_panel_keeps_its_households_and_follows_the_expected_flows():
    P = np.exp(true_log_probabilities(check_economy("two_way"), TABLE_3))
    counts = draw_panel(np.random.default_rng(0), P, 10**9)
    assert (counts.sum(axis=(1, 2, 3)) == 10**9).all()
    expected = expected_counts(P, 10**9)
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 5


def test_the_logit_meets_its_first_order_conditions_and_has_no_interactions():
    _, _, counts = simulate(TABLE_3, 0, "two_way", "zero", 50_000)
    P = fit_logit(counts)
    for axes in [(0, 1), (0, 2), (1, 2)]:
        assert (P * counts.sum(axis=3, keepdims=True)).sum(axis=axes) == pytest.approx(counts.sum(axis=axes), rel=1e-7)
    odds = np.log(P / P[..., :1])
    for first, second in [(0, 1), (0, 2), (1, 2)]:
        assert np.abs(np.diff(np.diff(odds, axis=first), axis=second)).max() < 1e-10


@pytest.mark.parametrize("ccp", FIRST_STAGES)
def test_the_gmm_moments_vanish_at_the_monte_carlo_estimate_of_the_same_seed(ccp):
    estimate = {name: monte_carlo({}, seed=5)[f"{ccp}_{name}"] for name in TABLE_3}
    m = gmm_moments(estimate, seed=5, ccp=ccp)
    assert [m[f"gmm_{name}"] for name in TABLE_3] == pytest.approx([0] * 7, abs=1e-11)
    assert {name: m[f"closed_form_{name}"] for name in TABLE_3} == estimate
    assert abs(gmm_moments({}, seed=5, ccp=ccp)["gmm_rent_coef"]) > 1e-6


def test_seeds_give_different_panels():
    assert monte_carlo({}, seed=1) == monte_carlo({}, seed=1) != monte_carlo({}, seed=2)


@pytest.mark.parametrize(
    ("options", "cure"),
    [({"fe": "twoway"}, "'two_way'"), ({"xi": "exog"}, "'exogenous'"), ({"households": 1234}, "multiple of 50")],
)
def test_an_unknown_design_is_refused(options, cure):
    with pytest.raises(InputError, match=cure):
        monte_carlo({}, **options)
